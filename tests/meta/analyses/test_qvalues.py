"""The q-values of `--by`, against SciPy's."""

import numpy as np
import pandas as pd
import pytest
from common import (
    random_studies,
)
from scipy import stats

import hola


def test_qvalues_are_benjamini_and_hochbergs(command, tmp_path):
    data = random_studies(2, 40, 5)
    table = pd.DataFrame(
        {"gene": np.repeat(range(40), 5), "yi": data["y"].ravel(), "vi": data["v"].ravel()}
    )
    table[4:].to_csv(tmp_path / "in.csv", index=False)  # the first gene has one study, and no test
    _, printed, _ = command(
        "meta", tmp_path / "in.csv", "--by", "gene", "--output", tmp_path / "out.csv"
    )
    found = pd.read_csv(tmp_path / "out.csv")
    assert "q-value" in printed and np.isnan(found.qvalue[0]) and found.method.nunique() == 5
    for _, rows in found.groupby("method"):
        assert rows.qvalue.to_numpy() == pytest.approx(stats.false_discovery_control(rows.pvalue))
    last = hola.meta.analyse_groups(table[4:], "gene").to_dict()["groups"]["39"]["methods"]["rstar"]
    assert last["qvalue"] == pytest.approx(found.qvalue.iloc[-1])
