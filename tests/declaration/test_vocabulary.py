"""Ranges, weights, censoring, fixed values, bands and nested fits, against exact theory."""

import dataclasses
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import LINEAR, META, SAME, linear_data, simulated
from gallery import EXAMPLES
from scipy import optimize, stats

import hola
from hola import Status
from hola._execution import engine

BARRIER = {"abs": 1e-6}  # a region's search stops about 1e-8 standard errors short
PAIRS = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 2]], 12)
SAMPLE = hola.Model(
    {"mean": hola.real(2), "S": hola.covariance(2)},
    distribution=lambda p, d: hola.MultivariateNormal(p["mean"], p["S"] + d["noise"] * np.eye(2)),
)


def correlation(p):
    return p["S"][0, 1] / jnp.sqrt(p["S"][0, 0] * p["S"][1, 1])


@pytest.mark.slow
def test_a_covariance_matrix_against_normal_theory():
    fit, S = SAMPLE.fit({"y": PAIRS, "noise": 0.0}), np.cov(PAIRS.T, ddof=0)
    assert fit.params["S"] == pytest.approx(S, **BARRIER)
    assert fit.se["S"] == pytest.approx(
        np.sqrt((S**2 + np.outer(*[np.diag(S)] * 2)) / 12), **BARRIER
    )
    exact = 12 * S[1, 1] / stats.chi2.ppf([0.975, 0.025], 11)
    for method, error in ("rstar", 0.01), (None, 0.015):  # third order; the default fits P too
        assert tuple(fit.confint("S[1,1]", method=method)) == pytest.approx(exact, rel=error)
    student = stats.pearsonr(*PAIRS.T).pvalue
    assert fit.test("S[0,1]").pvalue == pytest.approx(student, rel=0.1)  # likewise, far in the tail
    assert fit.test(correlation).pvalue == pytest.approx(fit.test("S[1,0]").pvalue, rel=1e-4)
    unbiased = SAMPLE.fit({"y": PAIRS, "noise": 0.0}, "mean").params["S"]
    assert unbiased == pytest.approx(np.cov(PAIRS.T), **BARRIER)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 1])
def test_a_singular_covariance_is_the_estimate_and_is_on_the_boundary(rank):
    """Beside known noise, the estimate keeps what each eigenvalue has above it."""
    sizes, axes = np.linalg.eigh(np.cov(PAIRS.T, ddof=0))
    noise = sizes.mean() if rank else 2 * sizes.max()
    fit = SAMPLE.fit({"y": PAIRS, "noise": noise})
    assert fit.params["S"] == pytest.approx(axes * (sizes - noise).clip(0) @ axes.T, **BARRIER)
    assert (np.linalg.matrix_rank(fit.params["S"]), fit.status) == (rank, Status.BOUNDARY)
    assert fit.test("mean[0]").status.sound
    if rank:
        assert abs(fit.confint(correlation, method="r").upper) == pytest.approx(1, abs=1e-5)


def test_a_simplex_and_its_last_weight():
    model = hola.Model({"w": hola.simplex(3)}, distribution=lambda p, d: hola.Categorical(p["w"]))
    fit = model.fit({"y": [0, 1, 2]}, weights=[5, 3, 4])
    shares = np.array([5, 3, 4]) / 12
    assert fit.se["w"] == pytest.approx(np.sqrt(shares * (1 - shares) / 12), **BARRIER)
    deviance = lambda w: 2 * (stats.binom.logpmf(4, 12, 1 / 3) - stats.binom.logpmf(4, 12, w))
    assert deviance(np.array([*fit.confint("w[2]", method="r")])) == pytest.approx(
        3.841459, abs=1e-5
    )
    empty = model.fit({"y": [0, 1, 2]}, weights=[5, 0, 4])
    assert (empty.params["w"][1], empty.status) == (0, Status.BOUNDARY)
    assert tuple(empty.confint("w[1]", method="r")) == pytest.approx(
        (0, 1 - np.exp(-3.841459 / 18)), **BARRIER
    )


@pytest.mark.slow
def test_ordered_means_are_isotonic_regression():
    model = hola.Model({"m": hola.ordered(5)}, distribution=lambda p, d: hola.Normal(p["m"], var=1))
    y = np.random.default_rng(0).normal(size=(40, 5)) + np.arange(5)
    fits = model.fit_many({"y": y})
    expected = np.array([optimize.isotonic_regression(row).x for row in y])
    assert fits.params["m"] == pytest.approx(expected, abs=1e-5)
    assert np.array_equal(fits.status == Status.BOUNDARY, (np.diff(y) < 0).any(axis=1))
    with jax.enable_x64(True):  # a tie moves as the mean of its members
        slopes = jax.jacfwd(lambda y: hola.pure.fit(model, {"y": y}).params["m"][0])(
            np.array([1.0, 0, 2, 3, 4])
        )
    assert np.asarray(slopes) == pytest.approx([0.5, 0.5, 0, 0, 0], abs=1e-5)


@pytest.mark.parametrize("method", ["rstar", "tem", "bartlett", "bootstrap"])
def test_weights_equal_rows_written_out(method):
    data, counts = linear_data(6, 2), [3, 1, 0, 2, 5, 1]
    long = LINEAR.fit({name: np.repeat(x, counts, axis=0) for name, x in data.items()})
    fit = LINEAR.fit(data | {"f": counts}, weights="f")
    assert fit.test("var", 0.3, method).pvalue == pytest.approx(
        long.test("var", 0.3, method).pvalue, **SAME
    )
    assert len(fit.simulate()["y"]) == 12


def test_weights_are_refused_where_rows_are_linked():
    centred = lambda p, d: hola.Normal(p["b"] * (d["x"] - d["x"].mean()), var=1)
    with pytest.raises(hola.HolaError, match="independent units"):
        hola.Model({"b": hola.real()}, distribution=centred).fit(
            {"y": [1, 3, 2], "x": [0, 1, 5]}, weights=[1, 4, 2]
        )


def test_weights_with_a_simulated_expectation():
    data, counts = {"y": [0.1, 1.9, -0.8], "v": [0.1, 0.3, 0.2]}, [3, 1, 2]
    drawn = simulated(META).fit(data, weights=counts).test("beta")
    assert drawn.statistic == pytest.approx(
        META.fit(data, weights=counts).test("beta").statistic, abs=4 * drawn.mc_error
    )


def test_censoring_on_both_sides():
    tobit = lambda p, d: hola.Censored(hola.Normal(p["mean"], var=p["var"]), lower=0, upper=2)
    y = np.random.default_rng(0).normal(1, 1, 30).clip(0, 2)
    fit = hola.Model({"mean": hola.real(), "var": hola.positive()}, distribution=tobit).fit(
        {"y": y}
    )
    censored = stats.CensoredData(y[(y > 0) & (y < 2)], left=y[y == 0], right=y[y == 2])
    assert (fit.params["mean"], fit.params["var"] ** 0.5) == pytest.approx(
        stats.norm.fit(censored), abs=1e-4
    )
    drawn, law = fit.simulate(1000)["y"], stats.norm(fit.params["mean"], fit.params["var"] ** 0.5)
    assert np.mean(drawn == 2) == pytest.approx(law.sf(2), abs=0.01) and drawn.min() == 0
    with pytest.raises(hola.HolaError, match="must not come from 'y'"):
        own = lambda p, d: hola.Censored(hola.Normal(p["m"], var=1), upper=d["y"])
        hola.Model({"m": hola.real()}, distribution=own).fit({"y": y})


def test_a_fixed_parameter_is_no_nuisance_parameter_and_compiles_once():
    data = linear_data()
    known = LINEAR.fit(data, fixed={"var": 2.0}, start={"beta[1]": 3.0})
    z = known.test("beta[1]", method="wald").statistic
    assert known.test("beta[1]").statistic == pytest.approx(z, **SAME)  # it is exactly normal
    assert (known.params["var"], known.se["var"]) == (2, 0) and "fixed" in known.summary()
    compiled = set(engine._runners)
    assert LINEAR.fit(data, fixed={"var": 8.0}).test("beta[1]").statistic == pytest.approx(z / 2)
    assert set(engine._runners) == compiled
    batch = LINEAR.fit_many(data | {"y": [data["y"]] * 2}, fixed={"var": [2.0, 8.0]})
    assert batch.test("beta[1]").statistic == pytest.approx([z, z / 2])


def test_a_start_finds_a_peak_that_the_model_misses():
    data = {"y": [0.3, 0.3, -0.9, 1, 0, -0.5], "v": [0.01, 0.01, 0.13, 0.55, 1.26, 4.36]}
    model = hola.Model(META.params, distribution=META.distribution, start=lambda d: {"tau2": 0.2})
    assert model.fit(data).params["tau2"] > 0.1 > model.fit(data, start={"tau2": 0}).params["tau2"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"fixed": {"vra": 1}}, "fixed: Unknown parameter 'vra'"),
        ({"fixed": {"var": -1}}, "outside the range of 'var'"),
        ({"start": {"beta": [1, 2]}}, r"'beta' must be numbers of shape \(3,\)"),
        ({"fixed": {"beta": 0, "var": 1}}, "no parameter to estimate"),
        ({"weights": [0.5] * 12}, "'weights', which must be a whole number"),
        ({"weights": [1, 2]}, "2 weights"),
    ],
)
def test_bad_values_are_named(given, message):
    with pytest.raises(hola.HolaError, match=message):
        LINEAR.fit(linear_data(), **given)


def test_a_band_is_students():
    """r* is a third-order approximation to it."""
    data, grid = linear_data(), np.c_[np.ones(7), np.linspace(-2, 2, 7), np.zeros(7)]
    fit = LINEAR.fit(data)
    band = fit.confint(lambda p: grid @ p["beta"])
    variances = (
        fit.params["var"]
        * 12
        / 9
        * np.sum(grid @ np.linalg.inv(data["X"].T @ data["X"]) * grid, axis=1)
    )
    assert band.upper - band.estimate == pytest.approx(
        stats.t.ppf(0.975, 9) * variances**0.5, rel=0.02
    )
    assert fit.test(lambda p: grid @ p["beta"], band.lower).pvalue == pytest.approx(0.05)
    assert (
        list(band.to_frame().status) == ["ok"] * 7 and len(band.plot(grid[:, 1]).collections) == 1
    )
    assert LINEAR.fit_many(data | {"y": [data["y"]] * 2}).confint(
        lambda p: grid @ p["beta"]
    ).lower == pytest.approx(np.tile(band.lower, (2, 1)))


def test_nested_fits_against_the_f_test():
    data = linear_data(14, 4, seed=3)
    large, small = LINEAR.fit(data), LINEAR.fit(data | {"X": data["X"][:, [0, 1]]})
    exact = stats.f.sf((small.params["var"] / large.params["var"] - 1) * 5, 2, 10)
    assert large.compare(small, "r").statistic == pytest.approx(2 * (large.loglik - small.loglik))
    for method in "rstar", "bartlett", "bootstrap":
        assert small.compare(large, method).pvalue == pytest.approx(
            exact, abs=0.015
        )  # r is off by 0.04
    held = LINEAR.fit(data, fixed={"beta[2]": 0, "beta[3]": 0})
    assert large.compare(held).pvalue == pytest.approx(large.compare(small).pvalue)
    with pytest.raises(hola.HolaError, match="different data: they differ in 'y'"):
        LINEAR.fit(data | {"y": data["y"] + 1}).compare(small)

    merged = LINEAR.fit(data | {"X": np.c_[data["X"][:, 0], data["X"][:, 1:].sum(axis=1)]})
    exact = stats.f.sf((merged.params["var"] / large.params["var"] - 1) * 5, 2, 10)
    with pytest.warns(hola.HolaWarning, match="cannot confirm"):
        assert large.compare(merged, "bootstrap").pvalue == pytest.approx(exact, abs=0.04)


@pytest.mark.slow
def test_it_all_works_under_a_trace():
    data, counts = linear_data(6, 2), np.array([3.0, 1, 0, 2, 5, 1])
    curve = lambda p: p["beta"][0] + p["beta"][1] * np.arange(3)
    given = lambda var: {"fixed": {"var": var}, "weights": counts, "start": {"beta": 1.0}}
    expected = LINEAR.fit(data, **given(2.0)).confint(curve, method="r")
    with jax.enable_x64(True):
        upper = lambda var: hola.pure.confint(LINEAR, data, curve, method="r", **given(var)).upper
        found, slope = jax.jvp(upper, (2.0,), (1.0,))
        pairs = {"y": PAIRS, "noise": 0.0}
        tangent = hola.pure.test(SAMPLE, pairs, correlation, 0.1, "tem").statistic
    assert np.asarray(found) == pytest.approx(expected.upper, **SAME)
    assert np.asarray(slope) == pytest.approx((expected.upper - expected.estimate) / 4, rel=1e-6)
    assert float(tangent) == pytest.approx(
        SAMPLE.fit(pairs).test(correlation, 0.1, "tem").statistic, abs=1e-5
    )


def test_a_lone_start_near_a_covariances_wall_reaches_the_maximum():
    """Its means are far off. Moving them with the covariances would run into the wall."""
    example = runpy.run_path(str(EXAMPLES / "unbalanced.py"))
    start = lambda d: {"beta": 0.0, "T": np.diag([14.5, 0.54]), "var": 1452.0}
    fit = dataclasses.replace(example["model"], start=start).fit(example["data"])
    assert fit.status == hola.Status.OK
    assert fit.loglik == pytest.approx(-618.09699, abs=1e-5)  # lme4's, to its printed digits


def test_a_test_reports_a_weight_of_zero_as_the_fit_does():
    model = hola.Model({"w": hola.simplex(3)}, distribution=lambda p, d: hola.Categorical(p["w"]))
    fit = model.fit({"y": [0, 0, 1, 1, 1]})
    assert fit.params["w"][2] == 0
    assert abs(fit.test("w[2]", 0.3, "r").estimate) < 1e-15  # 1 less the others, rounded
