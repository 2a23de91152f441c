"""Blocks, low ranks and sums over outcomes, each against the slow and obvious way; progress."""

import dataclasses
import time

import jax.numpy as jnp
import numpy as np
import pytest
from common import SAME
from scipy import stats

import hola
from hola._execution import progress
from hola._expectation.forms import MOST_OUTCOMES
from hola.models import multilevel, proportions

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(6), [1, 2, 5, 3, 5, 4])
X = np.c_[np.ones(20), RNG.normal(size=20)]
Y = X @ [1, 0.5] + np.sum(X * RNG.normal(size=(6, 2))[GROUP], axis=1) + RNG.normal(0, 0.5, 20)
PARAMS = {"beta": hola.real(2), "g": hola.nonnegative(2), "var": hola.positive()}


def covariance(p, X):
    return X * p["g"] @ X.mT


def dense(p, d):
    cov = covariance(p, d["X"]) * (d["group"][:, None] == d["group"]) + p["var"] * np.eye(20)
    return hola.MultivariateNormal(d["X"] @ p["beta"], cov)


def padded(p, d):
    cov = covariance(p, d["X"]) + p["var"] * np.eye(5)
    return hola.MultivariateNormal(d["X"] @ p["beta"], cov, present=d["present"])


def low_rank(p, d):
    return hola.LowRankNormal(
        d["X"] @ p["beta"],
        var=p["var"],
        cov=jnp.diag(p["g"]),
        loadings=d["X"],
        **multilevel.layout(d),
    )


def answers(distribution, data):
    model = hola.Model(PARAMS, distribution=distribution, start=lambda d: {"g": 1.0, "var": 1.0})
    fit = model.fit(data)
    return fit, [fit.loglik, *fit.params["g"], fit.test("beta[1]").statistic]


@pytest.fixture(scope="module")
def expected():
    fit, found = answers(dense, {"y": Y, "X": X, "group": GROUP})
    p = fit.params
    cov = covariance(p, X) * (GROUP[:, None] == GROUP) + p["var"] * np.eye(20)
    assert found[0] == pytest.approx(stats.multivariate_normal.logpdf(Y, X @ p["beta"], cov))
    return found


@pytest.mark.parametrize("distribution", [padded, low_rank])
def test_unequal_blocks_equal_the_dense_matrix(distribution, expected):
    fit, found = answers(distribution, hola.blocks(GROUP, {"y": Y, "X": X}))
    assert found == pytest.approx(expected, **SAME)
    p, drawn = fit.params, fit.simulate(20_000)["y"][:, 2]
    cov = covariance(p, X[GROUP == 2]) + p["var"] * np.eye(5)
    assert np.cov(drawn.T) == pytest.approx(cov, abs=0.04 * cov.max())  # four errors


def test_folded_blocks_equal_the_dense_matrix(expected, monkeypatch):
    monkeypatch.setattr("hola._families.blocks._cheapest_width", lambda sizes: 2)
    data = hola.blocks(GROUP, {"y": Y, "X": X, "group": GROUP}, fold=True)
    fit, found = answers(low_rank, data)
    assert data["y"].shape == (12, 2) and found == pytest.approx(expected, **SAME)
    p, drawn = fit.params, fit.simulate(20_000)["y"][:, data["group"] == 2]
    cov = covariance(p, X[GROUP == 2]) + p["var"] * np.eye(5)
    assert np.cov(drawn.T) == pytest.approx(cov, abs=0.04 * cov.max())  # four errors
    with pytest.raises(hola.HolaError, match="no pivot"):
        fit.test("beta[1]", method="tem")
    with pytest.raises(hola.HolaError, match="present"):
        answers(lambda p, d: hola.LowRankNormal(0.0, var=1.0, cov=1.0, present=d["present"]), data)


@pytest.mark.parametrize(
    ("sizes", "shape"),
    [
        ([100] + [2] * 18, (19, 100)),  # too small to matter
        ([100] + [2] * 19, (69, 2)),
        ([10] + [2] * 300, (301, 10)),  # it would save too little
        ([12] + [2] * 300, (306, 2)),
    ],
)
def test_blocks_are_folded_where_that_pays(sizes, shape):
    groups = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    data = hola.blocks(groups, {"y": groups}, fold=True)
    assert data["y"].shape == shape and ("present" in data) == (shape[0] == len(sizes))
    assert data["y"].sum() == groups.sum()


def test_blocks_refuses_a_missing_group():
    with pytest.raises(hola.HolaError, match="no missing one"):
        hola.blocks([1.0, np.nan], {"y": [1, 2]})


@pytest.mark.slow
def test_a_sum_over_outcomes_agrees_with_simulation_and_has_no_error():
    data = {"y": [3, 9, 1, 14, 6], "n": [12, 15, 9, 20, 25]}
    summed = proportions.model.fit(data).test("beta", 0.5)
    drawn = dataclasses.replace(proportions.model, outcomes=None).fit(data).test("beta", 0.5)
    assert summed.mc_error == 0 < drawn.mc_error
    assert summed.statistic == pytest.approx(drawn.statistic, abs=4 * drawn.mc_error)


def binomial(outcomes):
    family = lambda p, d: hola.Binomial(d["n"], logits=p["a"] + np.array([0, 1]))
    return hola.Model(
        {"a": hola.real()},
        loglik=lambda p, d: family(p, d).log_prob(d["y"]),
        simulate=lambda key, p, d: {"y": family(p, d).sample(key)},
        outcomes=outcomes,
    ), hola.Model({"a": hola.real()}, distribution=family)


@pytest.mark.parametrize("n", [MOST_OUTCOMES - 1, MOST_OUTCOMES])
def test_both_sides_of_the_most_outcomes(n):
    """In an exponential family, simulation is exact too."""
    listed, closed = binomial(lambda k, d: {"y": jnp.where(k <= d["n"], k, np.nan)})
    data = {"y": [3, 1200], "n": [9, n]}
    fit = listed.fit(data)
    assert fit._estimate.problem.simulated == (n == MOST_OUTCOMES)
    assert fit.test("a", -0.6).statistic == pytest.approx(
        closed.fit(data).test("a", -0.6).statistic, abs=1e-6
    )


def test_outcomes_that_leave_some_out_are_caught():
    short, _ = binomial(lambda k, d: {"y": jnp.where(k <= d["n"] / 2, k, np.nan)})
    with pytest.warns(hola.HolaWarning, match="mismatch"):
        short.fit({"y": [3, 6], "n": [9, 9]}).test("a")


@pytest.mark.parametrize("chosen", [True, False, None])
def test_progress_goes_to_stderr_when_wanted(chosen, capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    with hola.options(progress=chosen), progress.doing("fitting"), progress.doing("compiling"):
        time.sleep(0.7)
    out, errors = capsys.readouterr()
    assert out == "" and ("hola: compiling" in errors) == bool(chosen)
