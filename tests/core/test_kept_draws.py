"""A fit keeps its draws."""

import pickle

import numpy as np
from common import (
    LINEAR,
    counting,
    linear_data,
    simulated,
)

from hola._core import sampling


def test_draws_at_the_estimate_are_made_and_scored_once(monkeypatch):
    fit = simulated(LINEAR).fit(linear_data(), draws=2000)
    first = fit.test("beta[0]", 0, "rstar").statistic
    draws = counting(monkeypatch, sampling, "draw_blocks")
    scores = counting(monkeypatch, sampling, "scores_of_blocks")
    fit.confint("var", method="rstar"), fit.vcov("expected"), fit.test(["beta[1]"], 0.1, "rstar")
    assert fit.test("beta[0]", 0, "rstar").statistic == first and not draws
    assert scores and not any(np.array_equal(at, fit._theta) for *_, at in scores)
    assert pickle.loads(pickle.dumps(fit)).test("beta[0]", 0, "rstar").statistic == first
