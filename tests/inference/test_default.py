"""The default's choice of a method, against exact answers and a formula by hand."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import REGRESSION, SAME
from scipy import optimize, stats

import hola
from benchmarks.analysis import ANALYSES
from hola import Status
from studies import levels
from studies.designs import drawn

PAIRS = np.c_[np.tile([0.0, 1.0], 5), np.eye(5).repeat(2, axis=0)]
Y = np.array([10, 11.9, 12, 12.2, 9, 11.4, 14, 14.1, 11, 12.6])
BETA = {"beta": hola.real(6)}


def quietly(work):
    with warnings.catch_warnings(action="ignore", category=hola.HolaWarning):
        return work()


def one_sample_rstar(t, n):
    """For the mean of n normal values, from its t statistic."""
    x = 1 + t * t / (n - 1)
    r, u = np.sqrt(n * np.log(x)), np.sqrt(n * (x - 1)) / x
    return r + np.log(u / r) / r


def normal(spread, limits):
    law = lambda p, d: hola.Normal(PAIRS @ p["beta"], var=spread(p["s"]))
    return hola.Model(BETA | {"s": limits}, distribution=law)


BY_SIMULATION = hola.Model(
    BETA | {"s": hola.real()},
    loglik=lambda p, d: -(((d["y"] - PAIRS @ p["beta"]) / jnp.exp(p["s"])) ** 2) / 2 - p["s"],
    simulate=lambda key, p, d: {
        "y": PAIRS @ p["beta"] + jnp.exp(p["s"]) * jax.random.normal(key, (10,))
    },
)
SCALES = {
    "variance": normal(lambda s: s, hola.positive()),
    "deviation": normal(lambda s: s * s, hola.positive()),
    "precision": normal(lambda s: 1 / s, hola.positive()),
    "simulated": BY_SIMULATION,
}


@pytest.mark.parametrize("scale", SCALES)
def test_pairs_get_the_rstar_of_their_differences(scale):
    test = SCALES[scale].fit({"y": Y}).test("beta[0]")
    expected = one_sample_rstar(stats.ttest_rel(Y[1::2], Y[::2]).statistic, 5)
    # By simulation its Monte Carlo error is 0.01.
    assert test.statistic == pytest.approx(expected, abs=0.03 if scale == "simulated" else 1e-6)
    assert test.method == "restricted" and test.status == Status.OK


def test_its_test_interval_profile_and_batch_agree():
    model = SCALES["variance"]
    fit = model.fit({"y": Y})
    ends = [*fit.confint("beta[0]")]
    profile = fit.profile("beta[0]", ends)
    assert profile.rstar == pytest.approx(stats.norm.ppf([0.975, 0.025]), **SAME)
    assert profile.r == pytest.approx(fit.profile("beta[0]", ends, method="r").r, **SAME)
    many = model.fit_many({"y": Y * np.linspace(1, 2, 300)[:, None]}).test("beta[0]")
    assert many.pvalue == pytest.approx(np.full(300, fit.test("beta[0]").pvalue), rel=1e-6)


def test_a_meta_regression_follows_the_exact_penalty():
    """hola fits a form to the penalty, so the two differ in the third digit."""
    rng = np.random.default_rng(3)
    X, v = np.c_[rng.normal(size=(8, 3)), np.ones(8)], np.linspace(0.05, 0.5, 8)
    y = 0.9 * X[:, 0] + rng.normal(size=8)
    logdet = lambda m: np.linalg.slogdet(m)[1]
    penalty = lambda t: -logdet(X[:, 1:].T / (v + t) @ X[:, 1:]) / 2
    loglik = lambda x: stats.norm.logpdf(y, X @ x[:4], np.sqrt(v + x[4])).sum() + penalty(x[4])

    def fitted(first):
        at = lambda t, w: np.r_[
            np.zeros(first), np.linalg.solve(X.T[first:] * w @ X[:, first:], X.T[first:] * w @ y), t
        ]
        best = optimize.minimize_scalar(lambda t: -loglik(at(t, 1 / (v + t))), bounds=(0, 30))
        return at(best.x, 1 / (v + best.x))

    def information(x, h=1e-3):
        steps = h * np.eye(5)
        bend = lambda a, b: sum(s * t * loglik(x + s * a + t * b) for s in (1, -1) for t in (1, -1))
        return -np.array([[bend(a, b) for a in steps] for b in steps]) / (4 * h * h)

    hat, tilde = fitted(0), fitted(1)
    a, b, gap = 1 / (v + hat[4]), 1 / (v + tilde[4]), X @ (hat - tilde)[:4]
    S = np.block([[X.T * b @ X, (X.T @ (b * b * gap))[:, None]], [np.zeros(4), b @ b / 2]])
    S[:, 0] = np.r_[X.T @ (b * gap), (b - a).sum() / 2]
    log_u = (
        logdet(S) - logdet(X.T * a @ X) - np.log(a @ a / 2) - penalty(hat[4]) + penalty(tilde[4])
    )
    log_u += (logdet(information(hat)) - logdet(information(tilde)[1:, 1:])) / 2
    r = np.sqrt(2 * (loglik(hat) - loglik(tilde)))
    test = REGRESSION.fit({"y": y, "v": v, "X": X}).test("beta[0]")
    assert test.statistic == pytest.approx(r + (log_u - np.log(r)) / r, abs=0.005)


@pytest.mark.parametrize(
    ("rows", "size", "method"),
    [(19, 2, "restricted"), (20, 2, "rstar"), (23, 5, "restricted"), (24, 5, "rstar")],
)
def test_rstar_stands_in_where_nuisance_coefficients_are_few(rows, size, method):
    rng = np.random.default_rng(0)
    data = {"X": rng.normal(size=(rows, size)), "y": rng.normal(size=rows), "v": np.full(rows, 0.1)}
    fit = REGRESSION.fit(data)
    assert fit.test("beta[0]").method == method
    # So little is lost by it: a hundredth of the interval's length.
    ends = np.array([[*fit.confint("beta[0]", method=x)] for x in ("rstar", "restricted")])
    assert ends[0] == pytest.approx(ends[1], abs=0.01 * np.ptp(ends))


def test_heavy_tails_with_many_coefficients_go_to_the_bootstrap():
    law = lambda p, d: hola.StudentT(4, PAIRS @ p["beta"], p["s"])
    start = lambda d: {"beta": jnp.linalg.lstsq(PAIRS, d["y"])[0], "s": 1.0}
    fit = hola.Model(BETA | {"s": hola.positive()}, distribution=law, start=start).fit({"y": Y})
    assert fit.test("beta[0]").method == "bootstrap"


# The bootstrap's limit has a Monte Carlo error of 1.2% with 19,999 replicates.
def test_after_no_events_the_limit_is_the_exact_one():
    law = lambda p, d: hola.Poisson(p["rate"] * d["t"])
    model = hola.Model({"rate": hola.nonnegative()}, distribution=law)
    found = model.fit({"y": [0, 0, 0, 0], "t": [0.25] * 4}).confint("rate")
    assert (found.lower, found.upper) == (0, pytest.approx(-np.log(0.025), rel=0.03))
    assert found.method == "bootstrap" and found.status.sound
    arms = {"arm": list("abc"), "e": [0, 4, 8], "n": [12] * 3}
    with pytest.warns(hola.HolaWarning, match="Intercept"):
        fit = hola.regress("cbind(e, n - e) ~ arm", arms, "binomial")
    means = fit.means("arm")
    assert means.upper[0] == pytest.approx(1 - 0.025 ** (1 / 12), rel=0.03)
    assert list(means.methods) == ["bootstrap", "rstar", "rstar"]


def test_no_events_in_one_arm_has_the_p_value_of_all_the_tables():
    arms = {"arm": list("ab"), "e": [0, 5], "n": [10, 10]}
    fit = quietly(lambda: hola.regress("cbind(e, n - e) ~ arm", arms, "binomial"))
    test = fit.test("arm[T.b]")
    a, b = np.indices((11, 11))
    gain = lambda e, p: stats.binom.logpmf(e, 10, e / 10) - stats.binom.logpmf(e, 10, p)
    w = np.sign(b - a) * (gain(a, (a + b) / 20) + gain(b, (a + b) / 20))
    chances = stats.binom.pmf(a, 10, 0.25) * stats.binom.pmf(b, 10, 0.25)
    exact = 2 * chances[w >= w[0, 5] - 1e-9].sum()  # 0.009, where Barnard's test has 0.013
    assert test.pvalue == pytest.approx(exact, abs=3 * test.mc_error) and test.mc_error < 0.002


def test_overwhelming_evidence_is_not_capped_by_the_replicates():
    arms = {"arm": list("ab"), "e": [0, 30]}
    fit = quietly(lambda: hola.regress("e ~ arm", arms, "poisson"))
    exact = 2 * np.exp(-15) * stats.poisson.sf(29, 15)  # what little more is as extreme is left out
    assert exact < fit.test("arm[T.b]").pvalue < 1e-5
    assert fit.test("arm[T.b]", method="bootstrap").pvalue == 2 / 2000


def test_separated_predictions_have_one_finite_end():
    data = {"x": list(range(1, 11)), "y": [0] * 5 + [1] * 5}
    band = quietly(lambda: hola.regress("y ~ x", data, "binomial")).predict({"x": [2, 9]})
    assert list(band.estimate) == [0, 1] == [band.lower[0], band.upper[1]]
    assert 0.2 < band.upper[0] == pytest.approx(1 - band.lower[1], abs=0.03)  # by symmetry


@pytest.mark.parametrize("shift", [0, 1])
def test_a_variance_of_zero_has_the_one_sided_p_value_of_the_f_test(shift):
    y = np.array(
        [9.1, 10.0, 11.2, 8.7, 10.4, 10.9, 9.4, 9.8, 11.5, 8.9, 10.6, 10.3, 9.0, 11.1, 10.1]
    )
    y += shift * np.repeat([0, 1.6, -0.9, 1.3, -0.5], 3)
    data = {"g": list("aaabbbcccdddeee"), "y": y}
    large, small = hola.regress("y ~ 1 + (1 | g)", data), hola.regress("y ~ 1", data)
    test = large.test("var(g)")
    assert (test.method, test.alternative) == ("bootstrap", "greater")
    exact = stats.f_oneway(*y.reshape(5, 3)).pvalue
    assert test.pvalue == pytest.approx(exact, abs=0.02)  # three Monte Carlo errors
    assert large.compare(small).pvalue == large.variances().pvalue[0] == test.pvalue


@pytest.mark.parametrize("empty", "ae")
def test_a_level_of_zeros_takes_nothing_from_the_rest(empty):
    others = [12, 25, 30, 41, 5, 2, 9, 6, 50, 31, 44, 95, 18, 9, 12, 33]
    sites = [empty, *(x for x in "abcde" if x != empty)]
    data = {"site": np.repeat(sites, 4), "trt": list("uuvv") * 5, "y": [0] * 4 + others}
    with pytest.warns(hola.HolaWarning, match="do not settle"):
        whole = hola.regress("y ~ site + trt", data, "negative_binomial")
    rest = hola.regress("y ~ site + trt", data, "negative_binomial", subset=f"site != '{empty}'")
    assert whole.unidentified == ((whole.labels[:5] if empty == "a" else ("site[T.e]",)),)
    found, expected = (x.confint("trt[T.v]") for x in (whole, rest))
    assert [*found] == pytest.approx([*expected], rel=1e-5)  # the level's mean is 1e-11, and not 0
    assert found.status == Status.HELD and found.status.sound and not rest.unidentified
    assert whole.se["beta"][-1] == pytest.approx(rest.se["beta"][-1], rel=1e-5)


@pytest.mark.long
def test_two_parameters_that_enter_as_a_ratio_leave_a_third_its_interval():
    data = {"t": np.arange(8.0), "y": [10.3, 7.1, 5.6, 3.7, 3.1, 1.8, 1.7, 0.8]}
    law = lambda p, d: hola.Normal(p["F"] / p["V"] * jnp.exp(-p["k"] * d["t"]), var=p["var"])
    ranges = {name: hola.positive() for name in ("k", "V", "F", "var")}
    model = hola.Model(ranges, distribution=law, start=lambda d: {"k": 0.3, "V": 0.5, "F": 0.9})
    with pytest.warns(hola.HolaWarning, match="'V', 'F'"):
        fit = model.fit(data)
    fixed = model.fit(data, fixed={"F": 1.0})
    assert fit.unidentified == (("V", "F"),) and np.isnan(fit.se["V"])
    for interest in "k", lambda p: p["V"] / p["F"]:
        assert [*fit.confint(interest)] == pytest.approx([*fixed.confint(interest)], rel=1e-6)
    assert not quietly(lambda: fit.confint("V")).status.sound


def test_a_support_that_moves_gets_the_tangent_rstar():
    y = stats.genpareto.ppf((np.arange(30) + 0.5) / 30, -0.1)
    ranges = {"scale": hola.positive(), "shape": hola.real()}
    fit = hola.Model(ranges, distribution=lambda p, d: hola.GeneralisedPareto(**p)).fit({"y": y})
    test = fit.test("shape", 0.4)
    assert test.method == "tem" and test.pvalue == fit.test("shape", 0.4, "tem").pvalue


@pytest.mark.long
@pytest.mark.parametrize("number", [0, 2, 6, 27, 33])
def test_drawn_designs_hold_their_level(number):
    found = quietly(lambda: list(levels.measured(drawn(0, number), 2000)))
    assert found and not [str(x) for x in found if x.is_out]


@pytest.mark.long
def test_a_term_of_four_coefficients_in_eight_unequal_trials_holds_its_level():
    """Its variance is often estimated at 0. The limits are four Monte Carlo errors from 5%."""
    rng, v = np.random.default_rng(0), np.array([0.5, 0.01, 0.1, 0.01, 0.01, 0.04, 0.4, 0.03])
    data = {"X": np.c_[rng.normal(size=(8, 4)), np.ones(8)], "v": v}
    fits = REGRESSION.fit_many(data | {"y": rng.normal(size=(4000, 8)) * np.sqrt(v + 1)})
    test = quietly(lambda: fits.test([f"beta[{k}]" for k in range(4)]))
    assert 0.036 < np.mean(test.pvalue <= 0.05) < 0.064


@pytest.mark.long
def test_a_spike_of_the_joint_statistic_goes_to_the_bootstrap():
    """The free fit has 1.2 degrees of freedom and the held one has normal errors. W is only 0.6."""
    design = drawn(3, 62)
    fit = design.model.fit(design.data | {"y": design.draw(1000)[135]}, draws=100)
    formula = quietly(lambda: fit.test(design.tests["term"][0], 0.0, "rstar"))
    default = quietly(lambda: fit.test(design.tests["term"][0], replicates=99))
    assert formula.pvalue < 1e-3 and formula.status & Status.LARGE_ADJUSTMENT
    assert default.method == "bootstrap" and default.pvalue > 0.2


@pytest.mark.long
def test_a_correlation_of_one_keeps_rstar_for_the_variances():
    fit = quietly(lambda: hola.regress(ANALYSES["ham"].formula, ANALYSES["ham"].file))
    interval = quietly(lambda: fit.confint(fit.labels[5]))
    assert interval.method == "rstar" and interval.status & Status.OWN_BOUND


def test_a_screen_holds_a_level_that_one_response_lacks():
    samples, y = {"g": list("aaabbbccc")}, np.r_[-0.5, 1.4, np.nan, -0.1, -0.3, [np.nan] * 4]
    found = hola.screen("~ g", samples, y[:, None], term="g[T.b]")
    right = stats.ttest_ind(y[3:5], y[:2])
    assert found.pvalue[0] == pytest.approx(right.pvalue, rel=1e-8)
    assert found.se[0] == pytest.approx(found.estimate[0] / right.statistic, rel=1e-8)


@pytest.mark.parametrize(("spread", "method"), [(0.4, "restricted"), (2.0, "bootstrap")])
def test_pairs_of_very_skewed_values_get_the_bootstrap(spread, method):
    """The pairs' log ratios have the same shape in both. The statistic is a normal score."""
    y = np.exp(spread * np.array([0, 0.3, 0, 2.1, 0, -0.8, 0, 1.4, 0, 0.9]))
    table = {"y": y, "arm": list("ab" * 5), "pair": np.repeat(list("abcde"), 2)}
    test = hola.regress("y ~ arm + pair", table, "gamma", link="log").test("arm[T.b]")
    assert test.method == method
    assert test.pvalue == pytest.approx(2 * stats.norm.sf(test.statistic), rel=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(("seed", "number"), [(7, 44), (76, 67)], ids=["glm", "with a dispersion"])
def test_several_slopes_in_sparse_counts(seed, number):
    """Drawn at the plain constrained fit, the test rejected 9.1% and 7.1%. The error is 0.7."""
    design = drawn(seed, number)
    with warnings.catch_warnings(action="ignore", category=hola.HolaWarning):
        fits = design.model.fit_many(design.data | {"y": design.draw(1000)})
        assert 0.035 < np.mean(fits.test(*design.tests["term"]).pvalue <= 0.05) < 0.07


@pytest.mark.long
@pytest.mark.parametrize(("size", "method"), [(2, "restricted"), (10, "rstar"), (11, "wald")])
def test_a_long_summary_is_by_wald_only_with_ten_rows_for_each_parameter(size, method):
    """There are 32 parameters. In pairs, Wald's test rejects about 17% for 5%."""
    block, arm = np.divmod(np.arange(30 * size), size)
    table = {"y": np.random.default_rng(0).gamma(4, size=len(arm)), "arm": arm % 2, "block": block}
    fit = hola.regress("y ~ arm + factor(block)", table, "gamma", link="log")
    row = fit.summary().to_frame().set_index("parameter").loc["arm"]
    assert row.method == method
    assert row.pvalue == pytest.approx(fit.test("arm", method=method).pvalue, rel=1e-6)


@pytest.mark.long
def test_a_weibull_shape_in_three_groups_of_three():
    """The restricted r* alone rejects 7.5%. The Monte Carlo error is 0.35."""
    design = drawn(13, 55)
    fits = design.model.fit_many(design.data | {"y": design.draw(4000)})
    assert 0.04 < np.mean(quietly(lambda: fits.test("shape", 1.0)).pvalue <= 0.05) < 0.064


@pytest.mark.long
def test_a_t_regression_whose_constrained_fit_has_normal_errors():
    """Its r* rejected 1.9% at the level 1%. The Monte Carlo error is 0.2."""
    design = drawn(38, 62)
    fits = quietly(lambda: design.model.fit_many(design.data | {"y": design.draw(3000)}))
    assert np.mean(quietly(lambda: fits.test("beta[1]")).pvalue <= 0.01) < 0.017


@pytest.mark.long
def test_an_infinite_precision_in_five_pairs():
    """Under the design's true chances its p-value is 0.12. Draws at the fitted ones gave 0.03."""
    design = drawn(38, 72)
    y = np.array([3.0, 3, 8, 6, 1, 1, 2, 3, 2, 4])
    test = quietly(lambda: design.model.fit(design.data | {"y": y}).test("precision", 5.0))
    assert test.method == "bootstrap" and 0.06 < test.pvalue < 0.15
