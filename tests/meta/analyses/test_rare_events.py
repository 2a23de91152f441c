"""Counts with zeros get the answer of their own likelihood."""

import json
from pathlib import Path

import numpy as np
import pytest

from hola.meta import analyse

pytestmark = pytest.mark.long
PEERS = json.loads((Path(__file__).parents[2] / "peers/reviewers.json").read_text())
TABLES = PEERS["tables"] | {"year": np.arange(1990, 2008)}  # the years are made up
RATES = dict(zip(["x1i", "t1i", "x2i", "t2i", "year"], TABLES.values(), strict=True))
EVENTS, SIZES = [0, 2, 0, 7, 1, 0, 9, 0], [40, 55, 31, 120, 64, 25, 88, 70]
PROPORTIONS = {"events": EVENTS, "n": SIZES, "x": [1, 4, 2, 5, 6, 3, 7, 4]}


def test_rare_proportions_are_pooled_by_their_counts():
    result = analyse(PROPORTIONS, methods="rstar")
    assert "Pooled proportion 0.0186" in result.headline[0]  # metafor's rma.glmm
    assert result.recommended == "counts"


@pytest.mark.parametrize(
    ("data", "formula", "measure", "right"),
    [
        (PROPORTIONS, "y ~ x", None, (0.60614, 0.07234)),
        ({"events": EVENTS, "time": SIZES}, None, None, (-3.96397, 1.09570)),
        (TABLES, None, "rr", (-1.30264, 0.60066)),
        (RATES, "y ~ year", None, (0.10212, 0.38448)),
    ],
)
def test_against_glmer(data, formula, measure, right):
    """It had 25 nodes, and stops at about 10⁻⁴. With ½, the log risk ratio is −0.92."""
    result = analyse(data, formula, measure=measure, methods="rstar")
    row = result.methods[result.recommended]
    assert (row.estimate, row.tau2) == pytest.approx(right, abs=2e-4)


@pytest.mark.parametrize(("size", "recommended"), [(21, "counts"), (19, "rstar")])
def test_a_risk_ratio_is_taken_from_the_counts_while_events_are_rare(size, recommended):
    events = {"ai": [0, 1, 3, 1], "ci": [2, 4, 2, 3]}
    result = analyse(events | {"n1i": [size] * 4, "n2i": [size] * 4}, measure="rr", methods="rstar")
    assert result.recommended == recommended
