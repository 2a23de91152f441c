"""Formulas, column types and comparisons that must mean what they do in R, or be refused."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from common import SAME
from scipy import optimize, stats

import hola

DATA = pd.DataFrame({"y": [1.2, 3.4, 2.2, 5.1, 4.3, 6.9], "k": [1, 2, 3] * 2}).assign(
    x=[0.15, 0.25, 0.35, 0.45, 0.55, 0.65],
    f=pd.Categorical(["none", "mid", "top"] * 2, ["none", "low", "mid", "top"]),
)


def columns(terms, data=DATA):
    return hola.design(f"y ~ {terms}", data)["X"]


@pytest.mark.parametrize(
    ("term", "in_r"),
    [
        ("cut(x, 3, labels=FALSE)", [1, 1, 2, 2, 3, 3]),
        ("as.numeric(f)", [1, 3, 4] * 2),
        ("relevel(f, 3)", [0, 0, 1] * 2),
        ("round(x, 1)", [0.1, 0.2, 0.3, 0.4, 0.6, 0.7]),
        ("I(2 * (k %in% c(1, 2)))", [2, 2, 0] * 2),
    ],
)
def test_the_last_column_is_rs(term, in_r):
    assert columns(term).iloc[:, -1].tolist() == in_r


def test_the_order_of_knots_does_not_matter():
    a, b = (columns(f"bs(x, degree=1, knots=c({x}))").to_numpy() for x in ("0.3, 0.5", "0.5, 0.3"))
    assert np.array_equal(a, b)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("I(x * k %in% c(1, 2))", "add brackets"),
        ("I(k %in% c(1, 2) * x)", "add brackets"),
        ("I(k == c(1, 2))", "%in%"),
        ("C(factor(k), contr.treatment(3))", "no number"),
        ("I(x - mean(x, 0.2))", "one argument"),
        ("I(x / var(x, k))", "one argument"),
        ("k - offset(x)", "taken away"),
        ("2:x", "no term"),
        ("x + y", "is a term too"),
    ],
)
def test_another_meaning_is_refused(terms, cause):
    with pytest.raises(hola.HolaError, match=cause):
        columns(terms)


def test_a_declared_type_holds_whatever_backs_it():
    arrow = pa.Table.from_pandas(DATA).to_pandas(types_mapper=pd.ArrowDtype)
    assert columns("f", arrow).equals(columns("f"))
    clock = pd.date_range("2021-10-30 23:00", periods=6, freq="3600500ms", tz="UTC")
    for t in clock.tz_convert("Europe/London"), clock - clock[0], (clock - clock[0]).to_numpy():
        seconds = columns("I((t - min(t)) * 86400)", DATA.assign(t=t)).iloc[:, 1]
        assert seconds.tolist() == pytest.approx(3600.5 * np.arange(6), abs=1e-6)
    assert columns("factor(id)", DATA.assign(id=2**60 + DATA.k)).shape[1] == 3
    assert hola.design("ordered(k, levels=3:1) ~ x", DATA)["y"].tolist() == [2, 1, 0] * 2


def test_a_covariate_with_two_values_is_averaged_over_both():
    data = DATA.assign(g=list("ab") * 3, dose=[10, 10, 10, 10, 20, 20])
    means = lambda term: hola.regress(f"y ~ g + {term}", data).means("g").estimate
    for term in "dose", "log(dose)":
        assert means(term) == pytest.approx(means("factor(dose)"), **SAME)


def test_a_covariates_origin_does_not_matter():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"g": list("abcd") * 10, "x": rng.uniform(0, 10, 40)})
    data["y"] = rng.normal(size=40)

    def answers(origin):
        moved = data.assign(x=data.x + origin)
        fit = hola.regress("y ~ g * x", moved)
        dunnett = fit.contrasts("g", adjust="dunnett").pvalue
        return np.r_[dunnett, fit.slopes("x", by="g").estimate, fit.predict(moved[:2]).lower]

    assert answers(1e6) == pytest.approx(answers(0), rel=1e-3)  # the information loses 11 digits
    with pytest.warns(hola.HolaWarning, match="measured from 1700000005"):
        assert answers(1.7e9) == pytest.approx(answers(0), abs=1e-6)  # to which x is rounded
    # Here a shift would be another model.
    through_zero = hola.regress("y ~ 0 + x", data.assign(x=data.x + 1.7e9))
    assert through_zero.params["beta"] == pytest.approx([data.y.mean() / 1.7e9], rel=1e-6)


@pytest.mark.long
def test_totals_of_millions_beside_a_random_intercept():
    e = [8, 6, 614258, 49026, 457333, 45817, 14, 12354, 3784, 407, 638, 16, 5540, 95, 415, 506, 471]
    n = [170, 150, 9e6, 5e6, 6e6, 2e5, 1600, 2.5e6, 5e5, 5e3, 15e3, 200, 9e4, 1800, 1e4, 14e3, 4e3]
    x = [-48, -40, 63, -82, 20, 46, -62, -89, -45, 31, 12, -70, -13, 34, -15, 27, 93]
    data = pd.DataFrame({"e": [*e, 0, 17, 45, 32969], "n": [*n, 100, 900, 1100, 24e4]})
    data = data.assign(x=np.r_[x, 37, -22, -63, -31] / 100, id=range(21))
    fit = hola.regress("cbind(e, n - e) ~ x + (1 | id)", data, "binomial")
    # From glmer's profile, which is by Laplace's method.
    assert tuple(fit.confint("x", method="r")) == pytest.approx((0.449, 1.999), abs=2e-3)
    lower, upper = fit.confint("x")
    assert 0.3 < lower < 0.449 and 1.999 < upper < 2.15  # t on 19 degrees of freedom adds 7%


def test_lack_of_fit():
    y = [2.1, 4.4, 5.0, 5.3, 1.7, 3.9, 5.6, 5.1, 2.6, 4.0, 4.8, 5.9]
    line, levels = (
        hola.regress(f"y ~ {x}", {"x": [1, 2, 3, 4] * 3, "y": y}) for x in ("x", "C(x)")
    )
    assert levels.compare(line).pvalue == pytest.approx(0.01924, abs=5e-6)  # as R's anova prints


@pytest.mark.long
def test_reml_fits_are_compared_as_ml_fits_are():
    data = DATA.assign(y=DATA.y + 3 * DATA.k)
    for how in ("reml", "ml"):
        full, null = (hola.regress(x, data, estimator=how) for x in ("y ~ x + (1 | k)", "y ~ x"))
        # The ratio is a pivot: 200,000 draws of it in NumPy give 0.180. Three Monte Carlo errors.
        assert full.compare(null).pvalue == pytest.approx(0.180, abs=0.026)
    # As R's anova prints for lme4's fit by ML, which came last.
    assert full.compare(null, method="r").statistic ** 2 == pytest.approx(1.2691, abs=5e-5)


@pytest.mark.long
def test_tukeys_test_beside_two_groups_of_zeros():
    counts = {"g": list("aaaabbbbccccdddd"), "y": [0] * 8 + [3, 5, 2, 7, 9, 14, 6, 11]}
    with pytest.warns(hola.HolaWarning):
        found = hola.regress("y ~ g", counts, "poisson").contrasts("g", adjust="tukey")
    assert np.isnan(found.estimate[0]) and found.estimate[-1] == pytest.approx(17 / 40)
    # From emmeans' z and R's ptukey for four means. The bootstrap's error is about 0.004.
    assert found.pvalue[-1] == pytest.approx(0.0165, abs=0.008)


def test_outliers_at_large_x_do_not_hide_the_highest_peak():
    x = [4.0, 4.2, 4.5, -1.3, 0.91, 0.45, -0.54, 0.58, 0.36, 0.29, 0.03, 0.55, -0.74, -0.16, -0.48]
    x += [0.6, 0.04, -0.29, -0.78, -0.26, 0.01, -0.28, 1.29, 1.01, -2.71, -1.89, -0.17, -0.42, 0.21]
    y = [-6.52, -5.26, -5.68, -2.15, 0.96, 1.55, -4.0, -1.02, -1.04, 0.96, -1.17, 5.46, 3.99, 0.43]
    y += [-0.66, 0.6, -0.62, -0.21, -1.37, -0.4, -0.21, -1.69, 0.82, 1.55, -3.56, -3.09, 0.31, 0.88]
    fit = hola.regress("y ~ x", {"x": [*x, 0.22], "y": [*y, -1.58, -0.65]}, "t")
    assert fit.loglik == pytest.approx(-67.07149, abs=1e-5)  # SciPy's, from a start on that peak


@pytest.mark.parametrize("seed", range(4))
def test_the_spike_of_a_plane_through_four_points_loses_to_a_peak(seed):
    """t's likelihood has no bound there. SciPy climbs with at least one degree of freedom."""
    rng = np.random.default_rng(seed)
    X, y = np.c_[np.ones(20), rng.normal(size=(20, 3))], rng.standard_t(3, 20)
    with warnings.catch_warnings(action="ignore", category=hola.HolaWarning):  # df may be infinite
        fit = hola.regress("y ~ a + b + c", dict(zip("abc", X.T[1:], strict=True), y=y), "t")
    loss = lambda t: -stats.t.logpdf(y, 1 / t[5], X @ t[:4], np.exp(t[4])).sum()
    peak = optimize.minimize(loss, [0, 0, 0, 0, 0, 0.1], bounds=[(None, None)] * 5 + [(1e-6, 1)])
    assert not fit.status & hola.Status.NOT_CONVERGED
    assert -peak.fun - 1e-4 < fit.loglik < -peak.fun + 3  # SciPy's peak, or one a little higher


def test_exact_tests_keep_their_digits_in_a_nearly_collinear_design():
    """X has the condition 10⁶. Measured from its middle the covariate gives the same last term."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 30))
    far, near = (hola.regress("y ~ x + I(x^2)", {"x": x + shift, "y": y}) for shift in (600, 0))
    ends = [[*fit.confint(fit.labels[2])] for fit in (far, near)]
    assert ends[0] == pytest.approx(ends[1], rel=1e-7)  # the normal equations are out by 10⁻⁴


@pytest.mark.long
def test_a_factor_nested_one_to_one_leaves_two_variances_unsettled():
    rng, group = np.random.default_rng(0), np.arange(8).repeat(4)
    data = {"y": 3 * rng.normal(size=8)[group] + rng.normal(size=32), "g": group, "h": group % 2}
    with pytest.warns(hola.HolaWarning, match="singular"):
        fit = hola.regress("y ~ (1 | g/h)", data)
        interval = fit.confint("var(g)")
    assert fit.unidentified == (("var(g)", "var(g:h)"),)
    alone = hola.regress("y ~ (1 | g)", data).confint("var(g)", method="r")
    assert (interval.method, interval.lower) == ("r", 0)
    assert interval.upper == pytest.approx(alone.upper, rel=1e-4)  # there the other is 0


def test_a_main_effect_is_tested_where_it_and_the_interaction_cancel():
    """Without the interaction, the estimate's other coefficients give a mean of e to the 3,000."""
    x = np.r_[np.arange(6) / 1000, np.arange(6.0)]
    data = {"x": x, "g": list("aaaaaabbbbbb"), "y": [1, 2, 5, 8, 17, 30, 4, 6, 3, 7, 5, 9]}
    fit, both, g = (hola.regress(f"y ~ {x}", data, "poisson") for x in ("x * g", "x + g", "g"))
    ratio = fit.anova("r").to_frame().likelihood_ratio.iloc[0]
    assert ratio == pytest.approx(2 * (both.loglik - g.loglik), **SAME)
