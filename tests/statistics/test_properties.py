"""What must hold for any data, on seeded random batches that reach the boundary often."""

import numpy as np
import pytest
from common import CONTROL, META, SAME, member, random_studies

import hola

DATA = random_studies(3, 300, k=6)
OVER = ["y", "v"]
METHODS = ["wald", "score", "r", "rstar", "bartlett"]
# Near the estimate r* divides rounding error by r³.
CLOSE = {"rel": 1e-6, "abs": 1e-5}


def statistics(data, value):
    fit = META.fit_many(data, OVER)
    return np.array([fit.test("beta", value, method).statistic for method in METHODS])


def test_order_shifts_signs_and_units_change_nothing():
    y, v = DATA.values()
    plain = statistics(DATA, 0.1)
    assert statistics({"y": y[:, ::-1], "v": v[:, ::-1]}, 0.1) == pytest.approx(plain, **CLOSE)
    assert statistics({"y": y + 100, "v": v}, 100.1) == pytest.approx(plain, **CLOSE)
    assert statistics({"y": -y, "v": v}, -0.1) == pytest.approx(-plain, **CLOSE)
    for unit in (1e-6, 1e6):
        assert statistics({"y": y * unit, "v": v * unit**2}, 0.1 * unit) == pytest.approx(
            plain, **CLOSE
        )


@pytest.mark.filterwarnings("ignore:.*own bound:hola.HolaWarning")  # some have tau2 = 0
@pytest.mark.parametrize("name", ["beta", "tau2"])
@pytest.mark.parametrize("method", METHODS)
def test_intervals_nest_and_agree_with_their_tests(name, method):
    fit = META.fit_many(DATA, OVER)
    inner, outer = (fit.confint(name, level, method) for level in (0.8, 0.95))
    assert np.all(
        (outer.lower <= inner.lower) & (inner.lower <= inner.upper) & (inner.upper <= outer.upper)
    )
    for end, side in ((outer.lower, -1), (outer.upper, 1)):
        real = np.isfinite(end) & (end != 0)
        pvalue = lambda step, end=end, real=real, side=side: fit.test(
            name, np.where(real, end * (1 + side * step * np.sign(end)), 1), method
        ).pvalue[real]
        assert np.all(pvalue(-1e-6) >= 0.05 - 1e-9)
        for step in (1e-6, 0.03, 0.2):
            assert np.all(pvalue(step) <= 0.05 + 1e-9)


def test_one_sided_intervals_and_tests():
    fit = META.fit_many(DATA, OVER)
    ends = fit.confint("beta", 0.95, alternative="greater")
    assert ends.lower == pytest.approx(fit.confint("beta", 0.9).lower, **SAME)
    assert np.all(ends.upper == np.inf)
    less, greater = (fit.test("beta", alternative=side).pvalue for side in ("less", "greater"))
    assert less + greater == pytest.approx(1)


def test_a_ragged_batch_equals_its_members_fitted_alone():
    sizes = 2 + np.arange(300) % 5
    mask = np.arange(6) < sizes[:, None]
    fit = META.fit_many(
        {name: np.where(mask, x, np.nan) for name, x in DATA.items()}, OVER, mask=mask
    )
    test, ends = fit.test("beta"), fit.confint("beta")
    for k in range(20):
        alone = META.fit({name: x[: sizes[k]] for name, x in member(DATA, k).items()})
        found = [
            fit.params["tau2"][k],
            fit.se["beta"][k],
            test.statistic[k],
            ends.upper[k],
            fit[k].loglik,
        ]
        expected = [
            alone.params["tau2"],
            alone.se["beta"],
            alone.test("beta").statistic,
            alone.confint("beta").upper,
            alone.loglik,
        ]
        assert found == pytest.approx(expected, **CLOSE)


@pytest.mark.filterwarnings("ignore:.*invalid data")
@pytest.mark.filterwarnings("ignore:.*all rejected:hola.HolaWarning")  # one has no spread at all
def test_one_failure_neither_stops_nor_changes_the_others():
    y, v = (x.copy() for x in DATA.values())
    y[1, 0], v[2, 0], y[3, 0] = np.nan, -1, np.inf
    with pytest.warns(hola.HolaWarning, match="3 of 300"):
        fit = META.fit_many({"y": y, "v": v}, OVER)
    assert np.all(fit.status[1:4] == hola.Status.INVALID_DATA)
    whole, good = META.fit_many(DATA, OVER), np.r_[0, 4:300]
    for numbers in (
        lambda f: f.test("beta").pvalue,
        lambda f: f.confint("tau2").upper,
        lambda f: f.se["beta"],
        lambda f: f.profile("beta").rstar,
    ):
        assert np.isnan(numbers(fit)[1:4]).all()
        assert np.array_equal(numbers(fit)[good], numbers(whole)[good])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hola.HolaWarning")
def test_no_nan_comes_with_a_sound_status():
    rng = np.random.default_rng(0)
    v = 10 ** rng.uniform(-8, 4, (300, 3))
    wild = META.fit_many({"y": rng.standard_cauchy(v.shape) * np.sqrt(v), "v": v}, OVER)
    counts = hola.meta.log_risks(rng.poisson(4, (100, 5, 2)), rng.uniform(500, 900, (100, 5, 2)))
    sparse = CONTROL.fit_many(dict(zip(("y", "gamma"), counts, strict=True)), ["y", "gamma"])
    for fit, name in ((wild, "beta"), (wild, "tau2"), (sparse, "beta1")):
        results = [(fit.se[name], fit.status)]
        for method in ("wald", "r", "rstar"):
            test, ends = fit.test(name, 1.0, method), fit.confint(name, method=method)
            results += [
                (test.pvalue, test.status),
                (ends.lower, ends.lower_status),
                (ends.upper, ends.upper_status),
            ]
        for numbers, status in results:
            assert not any(hola.Status(int(s)).sound for s in status[np.isnan(numbers)])


def test_a_profile_equals_its_tests():
    fit = META.fit(member(DATA, 0))
    profile = fit.profile("beta")
    assert (
        profile.values[0]
        < fit.confint("beta").lower
        < fit.confint("beta").upper
        < profile.values[-1]
    )
    assert profile.rstar[::10] == pytest.approx(
        [fit.test("beta", x).statistic for x in profile.values[::10]], **SAME
    )
    assert list(profile.to_frame().columns[:5]) == [
        "value",
        "loglik",
        "modified_loglik",
        "r",
        "rstar",
    ]
