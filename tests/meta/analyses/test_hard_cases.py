"""Small inputs on which other packages fail or mislead. Rare events are in test_models.py."""

import numpy as np
import pandas as pd
import pytest
from common import META, SAME, printed

import hola
from hola.meta import analyse
from hola.models import logistic_regression

PROPORTION = hola.Model(
    {"p": hola.between(0, 1)}, distribution=lambda p, d: hola.Binomial(10, probs=p["p"])
)
DETERMINISTIC = "fe,dl,eb,reml,hk,wald,r,rstar,bartlett,mean,median,permutation"


def test_scoring_does_not_converge():
    y = [1.3, 1.94, 0.7, 0.36, 1.31, 0.46, 1.24, 0.71, 0.35, 0.77]
    v = [0.64, 0.421, 0.992, 0.058, 0.756, 0.634, 0.79, 0.596, 0.457, 0.935]
    assert META.fit({"y": y, "v": v}).params["tau2"] == printed("0.0374777")
    assert META.fit({"y": y, "v": v}, "mean").params["tau2"] == printed("0.0819731")


def test_zero_is_only_a_local_maximum():
    data = {"y": [0.3, 0.3, -0.9, 1, 0, -0.5], "v": [0.01, 0.01, 0.13, 0.55, 1.26, 4.36]}
    assert META.fit(data, "mean").params["tau2"] == printed("0.2524507")
    assert META.fit(data).params["tau2"] == 0
    generic = hola.Model(META.params, distribution=META.distribution)
    assert generic.fit(data, "mean").params["tau2"] == printed("0.2524507")


def test_a_spike_in_rstar_is_removed_or_flagged():
    data = {
        "y": [-0.12, 0.84, -0.28, -0.1, 0.51, -0.09, -0.19, 0.69, -0.32],
        "v": [0.16, 0.12, 0.18, 0.3, 0.11, 0.015, 0.12, 0.69, 0.07],
    }
    with pytest.warns(hola.HolaWarning, match="erratic"):
        assert META.fit(data).test("beta", method="rstar_unguarded").pvalue < 0.001
    result = analyse(data, methods="r,rstar,bootstrap")
    r, rstar, bootstrap = result.methods.values()
    assert rstar.pvalue > 0.4 and min(r.pvalue, bootstrap.pvalue) > 0.8
    assert rstar.lower < 0 < rstar.upper and rstar.status & hola.Status.GUARDED
    assert result.recommended == "rstar"


def test_a_large_sound_adjustment_is_no_spike():
    """Neyman and Scott's pairs: ML halves the variance, so r* rejects the estimate itself."""
    pairs = hola.Model(
        {"mu": hola.real((20, 1)), "var": hola.positive()},
        distribution=lambda p, d: hola.Normal(p["mu"], var=p["var"]),
    )
    fit = pairs.fit({"y": np.random.default_rng(0).normal(size=(20, 2))})
    test = fit.test("var", fit.params["var"])
    assert test.statistic > 2 and test.status == hola.Status.OK


def test_a_constrained_fit_that_beats_the_free_one_is_reported():
    data = {"y": [0.3, 0.3, -0.9, 1, 0, -0.5], "v": [0.01, 0.01, 0.13, 0.55, 1.26, 4.36]}
    one_start = hola.Model(
        META.params, distribution=META.distribution, start=lambda d: {"beta": 0, "tau2": 0.2}
    )
    fit = one_start.fit(data)
    assert fit.params["tau2"] == printed("0.1303")
    with pytest.warns(hola.HolaWarning, match="local maximum"):
        assert fit.test("tau2", 0, "r").statistic == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("unit", "stretch", "origin"), [(1e6, 1, 0), (1e-6, 1, 0), (1, 1e6, 0), (1, 1, 1970)]
)
def test_units(unit, stretch, origin):
    found, x = hola.meta.studies("example:bcg"), hola.datasets.load("bcg").year - 1970

    def pvalues(unit, stretch, origin):
        data = {"y": found.y * unit, "v": found.v * unit**2, "x": x * stretch + origin}
        return [row.pvalue for row in analyse(data, "y ~ x", replicates=99).methods.values()]

    assert pvalues(unit, stretch, origin) == pytest.approx(
        pvalues(1, 1, 0), rel=1e-6
    )  # a year costs 5 digits


def test_hartung_knapp_narrower_than_wald_and_a_negative_moment_estimate():
    counts = {
        "ai": [1, 2, 1],
        "n1i": [11000, 6000, 20000],
        "ci": [0, 1, 0],
        "n2i": [11000, 6000, 20000],
    }
    result = analyse(counts, measure="rr", methods="dl,wald,hk,hk_truncated")
    dl, wald, hk, truncated = result.methods.values()
    assert [wald.estimate, wald.se, hk.se] == [*map(printed, ("0.9078", "0.8401", "0.1431"))]
    assert dl.tau2 == 0
    assert truncated.se == pytest.approx(wald.se, **SAME)
    assert any("truncated" in note for note in result.notes)


def test_two_studies():
    result = analyse({"y": [0.71, 1.83], "se": [0.43, 1.10]})
    wald, hk = result.methods["wald"], result.methods["hk"]
    assert [wald.tau2, wald.lower, wald.upper] == [0, printed("0.0735"), printed("1.6434")]
    assert [hk.lower, hk.upper] == [printed("-3.9671"), printed("5.6841")]
    assert any("Two studies" in note for note in result.notes)


def test_identical_studies():
    with pytest.warns(hola.HolaWarning, match="Hartung-Knapp"):
        result = analyse({"y": [0.5] * 4, "v": [0.1, 0.2, 0.3, 0.4]}, methods=DETERMINISTIC)
    assert np.isnan(result.methods["hk"].pvalue)
    assert 0 < result.methods["rstar"].pvalue < 1


@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        ({"y": [0.5], "v": [0.1]}, None, "cannot be estimated"),
        ({"y": [0.5, 1], "v": [0.1, 0.2], "x": [1, 2]}, "y ~ x", "cannot be estimated"),
        ({"y": [1, 2, 3, 4], "v": [0, 0.55, 0.12, 0.23]}, None, "Row 1, column 'v'"),
        ({"y": [1, 2, 3, 4], "se": [1, 0.5, -0.1, 0.2]}, None, "Row 3, column 'se'"),
        (
            {"y": [1, 2, 3, 5], "v": [1] * 4, "a": [1, 2, 4, 8], "b": [2, 4, 8, 16]},
            "y ~ a + b",
            "'a', 'b' are collinear",
        ),
        (
            {"y": range(6), "v": [1] * 6, "a": list("ppqqpp"), "b": list("ststss")},
            "y ~ a * b - 1 + I(a == 'z')",
            "collinear",
        ),
        (
            {"y": range(6), "v": [1] * 6, "a": list("ppqqpp"), "b": list("stsstt")},
            "y ~ a * b",
            r"a\[T.q\]:b\[T.t\]",
        ),
        (
            {"ai": [0, 0, 0], "n1i": [10, 20, 30], "ci": [0, 0, 0], "n2i": [10, 20, 31]},
            None,
            "no events",
        ),
    ],
)
def test_refusals(data, formula, message):
    with pytest.raises(hola.HolaError, match=message):
        analyse(pd.DataFrame(data), formula)


@pytest.mark.parametrize("hole", [None, np.nan, "NA", ""])
def test_missing_values(hole):
    result = analyse({"y": [0.1, hole, 0.5, 0.9], "v": [0.1, 0.1, 0.2, 0.3]}, methods="r")
    assert (
        result.methods == analyse({"y": [0.1, 0.5, 0.9], "v": [0.1, 0.2, 0.3]}, methods="r").methods
    )
    assert "row 2 has no value for 'y'" in result.notes[0]


@pytest.mark.parametrize(("y", "sign"), [(0, -1), (10, 1)])
def test_no_successes_or_no_failures(y, sign):
    fit = PROPORTION.fit({"y": [y]})
    for method in ("rstar", "bartlett"):
        with pytest.warns(hola.HolaWarning, match="no adjustment"):
            assert fit.test("p", 0.5, method).statistic == pytest.approx(
                sign * np.sqrt(20 * np.log(2))
            )
    with pytest.warns(hola.HolaWarning, match="singular"):
        assert np.isnan(fit.test("p", 0.5, "wald").pvalue)
    assert y / 10 in tuple(fit.confint("p", method="r"))
    assert PROPORTION.fit({"y": [y]}, "median").params["p"] == pytest.approx(
        (y + 1 / 6) / (10 + 1 / 3)
    )


def test_a_ratio_whose_denominator_may_be_zero_has_an_interval_without_ends():
    data = {"y": [0, 0, 1, 0, 0, 1, 1, 0, 1, 1], "X": np.c_[np.ones(10), range(10)]}
    fit = logistic_regression.model.fit(data)
    assert fit.test("beta[1]", method="r").pvalue > 0.05
    ends = fit.confint(lambda p: -p["beta"][0] / p["beta"][1], method="r")
    assert (*ends, ends.status) == (-np.inf, np.inf, hola.Status.UNBOUNDED)


def test_large_arms():
    g, v = hola.meta.effects.standardised_mean_difference(6.4, 2.0, 1028, 6.1, 2.0, 808)
    assert g == pytest.approx(0.15 * (1 - 3 / (4 * 1834 - 1)), rel=1e-7)  # Hedges's approximation
    assert v == pytest.approx(1 / 1028 + 1 / 808 + g**2 / 3672)


def test_rounded_limits():
    noted = lambda **row: any("ratio" in note for note in hola.meta.studies(row).notes)
    assert not noted(effect=[1.27], lower=[0.43], upper=[2.12])
    assert noted(effect=[1.27], lower=[0.53], upper=[3.04])


@pytest.mark.filterwarnings("ignore:.*infinite estimate")
@pytest.mark.parametrize(
    ("y", "x", "name", "side"),
    [([0, 0, 0, 1, 1, 1], range(1, 7), "beta[1]", 1), ([0, 0, 0, 0], [0, 1, 2, 2], "beta[0]", -1)],
)
def test_separation(y, x, name, side):
    data, model = {"y": y, "X": np.c_[np.ones(len(y)), x]}, logistic_regression.model
    with pytest.warns(hola.HolaWarning, match="infinite estimate"):
        fit = model.fit(data)
    for method in ("r", "rstar", "wald"):
        ends = fit.confint(name, method=method)
        assert ends.estimate == tuple(ends)[side > 0] == side * np.inf
    assert np.isfinite(tuple(fit.confint(name, method="r"))[side < 0])
    assert "inf" in fit.summary()
    for estimator in ("mean", "median"):
        assert np.isfinite(model.fit(data, estimator).params["beta"]).all()


@pytest.mark.filterwarnings("ignore::hola.HolaWarning")
def test_an_estimate_of_zero_stays_finite_beside_an_infinite_one():
    """Light tails send the degrees of freedom to infinity; the centre is 0 but for rounding."""
    params = {"df": hola.positive(), "m": hola.real(), "s": hola.positive()}
    model = hola.Model(params, distribution=lambda p, d: hola.StudentT(p["df"], p["m"], p["s"]))
    y = np.linspace(-1, 1, 25) * np.linspace(1, 2, 20)[:, None]
    fits = model.fit_many({"y": y})
    assert np.isinf(fits.params["df"]).all()
    assert np.abs(fits.params["m"]).max() < 1e-12  # rounding
