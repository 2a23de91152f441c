"""The guard, an interest on its bound, the tangent model and the nearly optimal test."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import LINEAR, META, REGRESSION, SAME, linear_data, printed, simulated, studies
from scipy import integrate, stats

import hola
from hola import Status

ONE_LARGE = np.array([0.005, 0.1, 0.15, 0.2, 0.3])


def null_data(count, tau2):
    return np.random.default_rng(1).normal(size=(count, 5)) * np.sqrt(ONE_LARGE + tau2)


@pytest.fixture(scope="module")
def hard():
    return META.fit_many({"y": null_data(4000, 0.03), "v": ONE_LARGE})


@pytest.mark.filterwarnings("ignore::hola.HolaWarning")
def test_the_guard_removes_rejections_that_r_does_not_support(hard):
    small = np.abs(hard.test("beta", method="r").statistic) < 1.5
    guarded, formula = (hard.test("beta", method=name) for name in ("rstar", "rstar_unguarded"))
    assert (
        np.mean(small & (formula.pvalue < 0.05))
        > 0.01
        > 0.001
        > np.mean(small & (guarded.pvalue < 0.05))
    )
    acted = (guarded.status & Status.GUARDED) > 0
    assert guarded.statistic[~acted] == pytest.approx(formula.statistic[~acted], abs=1e-7)
    assert np.all(np.abs(guarded.statistic[acted]) < np.abs(formula.statistic[acted]))


def test_the_guarded_statistic_is_monotone_and_continuous_and_agrees_with_its_interval():
    fit = META.fit_many({"y": null_data(60, 0.03), "v": ONE_LARGE})
    along = fit.profile("beta", np.linspace(-1, 1, 201))
    fall, allowed = -np.diff(along.rstar), 3 * np.abs(np.diff(along.r))
    # The search is finite: docs/mathematics.md says how rarely it leaves a step.
    assert np.mean((fall < -0.02).any(axis=1) | (fall > allowed + 0.02).any(axis=1)) < 0.05
    for end in fit.confint("beta"):
        assert fit.test("beta", end).pvalue == pytest.approx(0.05, abs=1e-4)


def test_remembering_the_lattice_changes_nothing(monkeypatch):
    fit = META.fit_many({"y": null_data(20, 0.03), "v": ONE_LARGE})
    expected = fit.confint("beta").lower
    monkeypatch.setattr("hola._statistics.evaluation.Statistic.remembering", lambda self: self)
    assert fit.confint("beta").lower == pytest.approx(expected, **SAME)


SIGNAL = hola.Model(
    {"mu": hola.nonnegative()}, distribution=lambda p, d: hola.Poisson(d["b"] + p["mu"])
)


@pytest.mark.parametrize(
    ("count", "background"), [(3, 6.7), (1, 3.0), (1, 6.7), (5, 5.5), (20, 30.0)]
)
@pytest.mark.parametrize("signal", [0.0, 1.0, 3.0])
def test_a_signal_on_its_bound_gets_about_the_mid_p(count, background, signal):
    test = SIGNAL.fit({"y": [count], "b": background}).test("mu", signal, "rstar", "less")
    counts = stats.poisson(background + signal)
    assert test.pvalue == pytest.approx(counts.cdf(count) - counts.pmf(count) / 2, rel=0.25)


def test_limits_for_a_signal_on_its_bound():
    fit = SIGNAL.fit({"y": [3], "b": 6.7})
    counts = stats.poisson(6.7 + fit.confint("mu").upper)
    assert counts.cdf(3) - counts.pmf(3) / 2 == pytest.approx(0.025, rel=0.1)
    assert fit.test(lambda p: 2 * p["mu"], 2.0).pvalue == pytest.approx(fit.test("mu", 1.0).pvalue)
    assert fit.profile("mu", [1.0]).r == pytest.approx(fit.test("mu", 1.0, "r").statistic)
    with pytest.warns(hola.HolaWarning, match="all rejected"):
        assert SIGNAL.fit({"y": [1], "b": 6.7}).confint("mu").upper == 0
    nothing = SIGNAL.fit({"y": [0], "b": 6.7})
    with pytest.warns(hola.HolaWarning, match="own bound"):
        assert nothing.test("mu", 1.0, "rstar").statistic == nothing.test("mu", 1.0, "r").statistic
    assert nothing.test("mu", 1.0).method == "bootstrap"


def test_a_variance_on_its_bound():
    """With equal variances the likelihood goes on, and Q is exactly χ². Otherwise it may not."""
    y = np.array([0.2, -0.1, 0.3, 0.1, -0.2])
    test = META.fit({"y": y, "v": [0.1] * 5}).test("tau2", 0.1, alternative="less")
    assert test.pvalue == pytest.approx(stats.chi2.cdf(5 * y.var() / 0.2, 4), rel=0.1)
    fit = META.fit_many({"y": null_data(2000, 0.1), "v": ONE_LARGE})
    with pytest.warns(hola.HolaWarning, match="own bound"):
        sizes = [np.mean(fit.test("tau2", 0.1, m, "less").pvalue < 0.05) for m in ("rstar", "r")]
    assert sizes[0] < 0.05 < 0.25 < sizes[1]


@pytest.mark.parametrize(("pairs", "flagged"), [(10, False), (45, True)])
def test_a_large_adjustment_is_flagged_with_its_parts(pairs, flagged):
    model = hola.Model(
        {"var": hola.positive(), "mu": hola.real((pairs, 1))},
        distribution=lambda p, d: hola.Normal(p["mu"], var=p["var"]),
    )
    fit = model.fit({"y": np.tile([0.0, 2**0.5], (pairs, 1))})
    with hola.toolkit.collect_warnings() as said:
        test = fit.test("var", 1.0, "rstar")
    assert bool(said) == bool(test.status & Status.LARGE_ADJUSTMENT) == flagged
    r = fit.test("var", 1.0, "r").statistic
    assert test.nuisance_adjustment == pytest.approx(pairs / 2 * np.log(0.5) / r)  # by hand
    assert test.nuisance_adjustment + test.information_adjustment == pytest.approx(
        test.statistic - r
    )


LOCATION_SCALE = {"loc": hola.real(), "scale": hola.positive()}
STUDENT = hola.Model(LOCATION_SCALE, distribution=lambda p, d: hola.StudentT(3, **p))
MAXIMA = {"y": [3.1, 4.4, 2.6, 7.9, 3.8]}


def standardised(p, d):
    return (d["y"] - p["loc"]) / p["scale"]


def gumbel(pivot):
    loglik = lambda p, d: -(z := standardised(p, d)) - jnp.exp(-z) - jnp.log(p["scale"])
    return hola.Model(LOCATION_SCALE, loglik=loglik, pivot=pivot)


def conditional_pvalue(law, y, value):
    """Given the configuration, the chance is a posterior one under the prior 1 / scale."""
    loc, scale = np.linspace(-80, 80, 8001) + value, np.exp(np.linspace(-4, 6, 300))
    with np.errstate(over="ignore"):
        terms = law.logpdf((np.array(y)[:, None, None] - loc[:, None]) / scale) - np.log(scale)
        density = np.exp(terms.sum(axis=0)).sum(axis=1)
    return integrate.simpson(density[:4001]) / integrate.simpson(density)


@pytest.mark.parametrize(
    ("model", "law", "y", "value", "expected"),
    [
        (STUDENT, stats.t(3), [1.2, 2.9, 0.4, 1.9, 6.3, 2.2], 0.0, "2.374493"),
        (gumbel(standardised), stats.gumbel_r, MAXIMA["y"], 2.0, "1.659513"),
    ],
)
def test_the_tangent_model_is_near_the_exact_conditional_answer(model, law, y, value, expected):
    fit = model.fit({"y": y})
    test = fit.test("loc", value, "tem", "greater")
    assert (test.statistic, test.mc_error) == (printed(expected), 0)
    assert test.pvalue == pytest.approx(conditional_pvalue(law, y, value), rel=0.05)  # third order
    lower = fit.confint("loc", method="tem").lower
    assert conditional_pvalue(law, y, lower) == pytest.approx(0.025, rel=0.06)
    batch = model.fit_many({"y": [y, np.multiply(y, 2)]})
    assert batch.test("loc", [value, 2 * value], "tem").statistic == pytest.approx(
        test.statistic, **SAME
    )


def test_in_a_full_exponential_family_the_tangent_model_is_skovgaards():
    gamma = hola.Model(
        {"a": hola.positive(), "b": hola.positive()},
        distribution=lambda p, d: hola.Gamma(p["a"], p["b"]),
    )
    for fit, interest in (
        (gamma.fit(MAXIMA), lambda p: p["a"] / p["b"]),
        (LINEAR.fit(linear_data()), "var"),
    ):
        assert fit.test(interest, 3.0, "tem").statistic == pytest.approx(
            fit.test(interest, 3.0, "rstar").statistic, **SAME
        )


def test_a_pivot_may_link_the_observations():
    """A random walk's steps are a normal sample."""
    steps = lambda p, d: standardised(p, {"y": jnp.diff(d["y"], prepend=0.0)})
    walk = hola.Model(
        LOCATION_SCALE,
        loglik=lambda p, d: -(steps(p, d) ** 2) / 2 - jnp.log(p["scale"]),
        pivot=steps,
    )
    sample = LINEAR.fit(MAXIMA | {"X": np.ones((5, 1))}).test("beta", 2.0)
    assert walk.fit({"y": np.cumsum(MAXIMA["y"])}).test(
        "loc", 2.0, "tem"
    ).statistic == pytest.approx(sample.statistic, **SAME)


@pytest.mark.parametrize(
    ("pivot", "message"),
    [
        (None, "needs a pivot"),
        (lambda p, d: standardised(p, d).sum(), "shape of 'y'"),
        (lambda p, d: d["y"] - p["loc"], "must change with 'scale'"),
        (lambda p, d: standardised(p, d) / p["scale"], "does not fit the likelihood"),
    ],
)
def test_bad_pivots(pivot, message):
    with pytest.raises(hola.HolaError, match=message):
        gumbel(pivot).fit(MAXIMA).test("loc", 2.0, "tem")


def test_counts_have_no_pivot():
    with pytest.raises(hola.HolaError, match="Poisson data are not"):
        SIGNAL.fit({"y": [9], "b": 6.7}).test("mu", 1.0, "tem")


def test_the_nearly_optimal_test_holds_its_size_and_gains_power():
    truths = [{"beta": 0.0, "tau2": tau2} for tau2 in (0.0, 0.13, 5.0, 1e5)]
    truths.append({"beta": 3 * np.sum(1 / ONE_LARGE) ** -0.5, "tau2": 0.0})
    study = hola.study(
        META,
        truths,
        {"v": ONE_LARGE},
        "beta",
        0.0,
        ["near_optimal", "rstar"],
        [],
        replicates=10_000,
    )
    rejected = {name: np.mean(p <= 0.05, axis=1) for name, p in study.pvalues.items()}
    assert rejected["near_optimal"][1:4] == pytest.approx(0.05, abs=0.008)  # 3.5 errors
    assert (
        rejected["near_optimal"][0] < 0.05
        and rejected["near_optimal"][4] > 0.2 > rejected["rstar"][4]
    )


@pytest.mark.slow
def test_the_nearly_optimal_interval_from_a_simulator_alone_and_in_the_table():
    data = studies("anaesthesia")
    row = hola.meta.analyse("example:anaesthesia", methods="near_optimal").methods["near_optimal"]
    assert META.fit(data).test("beta", row.upper, "near_optimal").pvalue == pytest.approx(0.05)
    own = simulated(META).fit(data).confint("beta", method="near_optimal")
    assert tuple(own) == pytest.approx((row.lower, row.upper), abs=0.1)  # 2% of its length
    assert "near_optimal" not in hola.meta.analyse("example:anaesthesia").methods


def test_the_nearly_optimal_test_says_when_it_does_not_apply():
    data = studies("bcg", lambda table: table.latitude)
    with pytest.raises(hola.HolaError, match="has 3 parameters"):
        REGRESSION.fit(data).test("beta[0]", method="near_optimal")
    curved = hola.Model(
        META.params,
        distribution=lambda p, d: hola.Normal(jnp.sinh(p["beta"]), var=d["v"] + p["tau2"]),
    )
    with pytest.raises(hola.HolaError, match="more than shift"):
        curved.fit(data).test("beta", method="near_optimal")
