"""Models as a new user writes them, where a plausible wrong answer is close at hand.

The data are R's: mtcars, sleep, lh, DNase, survival's rats, and AER's PSID1976 (Mroz, 1987). So are
the figures, by lm, nls, nlminb and survreg, which hold to their last printed digit.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import ROOT, SAME, printed
from hard_models import LH, PEAKS, SERIES, TWO_PEAKS, given_the_last
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import hola
from hola import Status
from hola._inference.labels import label_coordinates
from hola._inference.posing import pose

FILES = ROOT / "tests" / "files"
CARS = pd.read_csv(FILES / "mtcars.csv").assign(Intercept=1.0)


def test_a_distribution_that_reads_y_cannot_draw():
    model = hola.Model(SERIES, distribution=given_the_last)
    fit = model.fit({"y": LH})
    for call in (
        lambda: fit.test("phi", 0.8, "rstar"),
        lambda: fit.test("phi", 0.8, "bootstrap"),
        lambda: fit.test("phi", 0.8, "bartlett"),
        lambda: fit.vcov("expected"),
        lambda: model.fit({"y": LH}, "mean"),
        fit.simulate,
    ):
        with pytest.raises(hola.HolaError, match="reads the values of 'y'.*simulate="):
            call()
    test = fit.test("phi", 0.8)
    assert (test.method, test.statistic) == ("r", fit.test("phi", 0.8, "r").statistic)
    assert "plain r" in str(test) and "plain r" in fit.summary()
    # Its pivot still holds. A bootstrap of 200,000 series in NumPy gives 0.304.
    assert fit.test("phi", 0.8, "tem").pvalue == pytest.approx(0.304, abs=0.15)


def test_the_shape_of_y_may_be_read():
    make = lambda p, d: hola.Normal(p["m"] * jnp.ones_like(d["y"]), var=1 / len(d["y"]))
    assert (
        hola.Model({"m": hola.real()}, distribution=make).fit({"y": LH}).test("m").method == "rstar"
    )


def labels_of(params, mean, var=lambda p, d: 1.0, **frames):
    model = hola.Model(params, distribution=lambda p, d: hola.Normal(mean(p, d), var=var(p, d)))
    data = {"y": CARS.mpg, "g": CARS.am} | {name: CARS[x] for name, x in frames.items()}
    problem = pose(model, data)
    return label_coordinates(problem.likelihood, data, None)


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        (lambda p, d: p["a"][d["g"]] + d["X"] @ p["b"], ("a[0]", "a[1]", "wt", "hp")),
        (lambda p, d: p["b"][d["g"]] + (d["X"] * p["a"]).sum(1), ("wt", "hp", "b[0]", "b[1]")),
        (
            lambda p, d: p["a"][0] + p["a"][1] * d["X"][:, 1] + p["b"][d["g"]],
            ("a[0]", "hp", "b[0]", "b[1]"),
        ),
        (lambda p, d: (d["X"] - d["X"].mean(0)) @ jnp.exp(p["b"]), ("a[0]", "a[1]", "wt", "hp")),
        (lambda p, d: jax.lax.map(lambda x: x @ p["b"], d["X"]), ("a[0]", "a[1]", "wt", "hp")),
        (lambda p, d: d["X"][d["g"]] @ p["b"], ("a[0]", "a[1]", "wt", "hp")),
        (lambda p, d: d["X"][:, ::-1] @ p["b"], ("a[0]", "a[1]", "b[0]", "b[1]")),  # in doubt
        (lambda p, d: (d["X"] @ p["b"] + p["a"][0]) * d["X"][:, 0], ("a[0]", "a[1]", "wt", "hp")),
        (lambda p, d: p["a"][d["g"]] * d["X"][:, 0], ("a[0]", "a[1]", "b[0]", "b[1]")),
    ],
    ids=range(9),
)
def test_names_go_to_the_parameter_that_multiplies_the_columns(mean, expected):
    params = {"a": hola.real(2), "b": hola.real(2)}
    assert labels_of(params, mean, X=["wt", "hp"]) == expected


def test_two_frames_with_the_same_names():
    model = hola.Model(
        {"beta": hola.real(3), "gamma": hola.real(2)},
        distribution=lambda p, d: hola.Normal(d["X"] @ p["beta"], var=jnp.exp(d["Z"] @ p["gamma"])),
    )
    data = {"y": CARS.mpg, "X": CARS[["Intercept", "wt", "hp"]], "Z": CARS[["Intercept", "wt"]]}
    fit = model.fit(data)
    assert fit.labels == (
        "beta[Intercept]",
        "beta[wt]",
        "beta[hp]",
        "gamma[Intercept]",
        "gamma[wt]",
    )
    assert fit.test("hp", method="wald").estimate == fit.params["beta"][2]
    with pytest.raises(hola.HolaError, match=r"could be 'beta\[wt\]', 'gamma\[wt\]'"):
        fit.test("wt")
    same_variance = model.fit(data, fixed={"gamma[wt]": 0.0})
    assert same_variance.params["beta"][1] == printed("-3.87783")


def heckman(start=None):
    def loglik(p, d):
        z, e = d["Z"] @ p["gamma"], (d["y"] - d["X"] @ p["beta"]) / p["sigma"]
        seen = norm.logpdf(e) + norm.logcdf((z + p["rho"] * e) / jnp.sqrt(1 - p["rho"] ** 2))
        return jnp.where(d["works"], seen - jnp.log(p["sigma"]), norm.logcdf(-z))

    women = pd.read_csv(FILES / "psid.csv").eval("one = 1\ne2 = experience**2\na2 = age**2")
    X, Z = "one experience e2 education city", "one age a2 fincome kids education"
    data = {"y": women.wage, "works": women.works > 0, "X": women[X.split()], "Z": women[Z.split()]}
    params = {"beta": hola.real(5), "gamma": hola.real(6), "sigma": hola.positive()}
    return hola.Model(params | {"rho": hola.between(-1, 1)}, loglik=loglik, start=start).fit(data)


@pytest.mark.slow
def test_default_starts_find_a_peak_near_the_end_of_a_range():
    fit = heckman()
    assert fit.loglik == printed("-1479.654")
    assert tuple(fit.confint("rho")) == (printed("0.98498"), printed("0.99782"))


@pytest.mark.filterwarnings("ignore:.*local maximum:hola.HolaWarning")
def test_every_part_of_a_result_comes_from_the_better_maximum():
    low, high = TWO_PEAKS.fit(PEAKS), TWO_PEAKS.fit(PEAKS, start={"m": 4.0})
    assert low.params["m"] < 1 and low.status == Status.OK
    ends, test, profile = low.confint("m"), low.test("m", 3.5), low.profile("m", [0.0, 3.8])
    assert tuple(ends) == pytest.approx(tuple(high.confint("m")), **SAME)
    assert test.statistic == pytest.approx(high.test("m", 3.5).statistic, **SAME)
    assert profile.r == pytest.approx(high.profile("m", [0.0, 3.8]).r, **SAME)
    for result in ends, test, profile:
        assert np.all(result.status & Status.LOCAL_MAXIMUM)
        assert result.estimate == result.better_start["m"] == pytest.approx(high.params["m"])
    assert low.summary().startswith(high.summary().partition("95%")[0])
    assert "only a local maximum" in low.summary()
    both = TWO_PEAKS.fit_many({"y": [PEAKS["y"], PEAKS["y"] / 100]}).confint("m")
    assert (both.lower[0], *both.status) == (pytest.approx(ends.lower), Status.LOCAL_MAXIMUM, 0)


DOSES = np.repeat([0, 0.04882812, 0.1953125, 0.390625, 0.78125, 1.5625, 3.125, 6.25, 12.5], 2)
DENSITIES = [
    0,
    -10,
    17,
    18,
    121,
    124,
    206,
    215,
    377,
    374,
    614,
    609,
    1019,
    1001,
    1334,
    1364,
    1730,
    1710,
]


def dose_response(share):
    params = {"lo": hola.real(), "hi": hola.real()}
    params |= {name: hola.positive() for name in ("ed50", "hill", "var")}
    mean = lambda p, d: p["lo"] + (p["hi"] - p["lo"]) * share(p, d["dose"])
    model = hola.Model(params, distribution=lambda p, d: hola.Normal(mean(p, d), var=p["var"]))
    return model.fit({"y": np.roll(DENSITIES, 5) / 1000, "dose": np.roll(DOSES, 5)})


def test_a_gradient_that_is_not_finite_is_traced_to_its_row():
    hill = lambda p, x: 1 / (1 + (p["ed50"] / x) ** p["hill"])
    for share in hill, lambda p, x: jnp.where(x > 0, hill(p, x), 0.0):
        with pytest.raises(
            hola.HolaError, match="gradient in 'ed50', 'hill' is not, in row 6 .*safe"
        ):
            dose_response(share)
    fit = dose_response(lambda p, x: jnp.where(x > 0, hill(p, jnp.where(x > 0, x, 1.0)), 0.0))
    assert (fit.loglik, fit.params["ed50"]) == (printed("48.5928"), printed("4.4899"))


SLEEP = (
    np.array([[7, -16, -2, -12, -1, 34, 37, 8, 0, 20], [19, 8, 11, 1, -1, 44, 55, 16, 46, 34]]) / 10
)
MEANS = hola.Model(
    {"mu": hola.real((2, 1)), "var": hola.positive((2, 1))},
    distribution=lambda p, d: hola.Normal(p["mu"], var=p["var"]),
)


def ratio(p):
    return p["mu"][1, 0] / p["mu"][0, 0]


def test_the_far_branch_of_a_ratio():
    fit = MEANS.fit({"y": SLEEP})
    linear = fit.test(lambda p: p["mu"][1, 0] + 5 * p["mu"][0, 0])
    assert fit.test(ratio, -5.0).pvalue == pytest.approx(linear.pvalue) == printed("0.0626")
    ends = fit.confint(ratio, method="r")
    assert ends.pieces == [(-np.inf, printed("-5.4403")), (printed("0.9452"), np.inf)]
    assert "-inf to -5.440 and 0.9452 to inf" in str(ends)
    assert fit.confint("mu[0,0]").pieces == [tuple(fit.confint("mu[0,0]"))]


def test_the_far_branch_is_found_beyond_a_deep_gap():
    fit = MEANS.fit({"y": SLEEP + [[0], [20]]})
    for method in "r", "rstar":
        (_, left), (right, _) = fit.confint(ratio, method=method).pieces
        pvalues = [fit.test(ratio, x, method).pvalue for x in (left, right)]
        assert left < 0 < right and pvalues == pytest.approx([0.05, 0.05], **SAME)


@pytest.mark.long
def test_a_large_summary_gives_an_infinite_estimate_its_limit():
    X = np.kron(np.eye(31), np.ones((6, 1)))
    y = np.tile([1, 0, 0, 1, 0, 1], 31) * (X[:, 0] == 0)
    make = lambda p, d: hola.Binomial(1, logits=d["X"] @ p["beta"])
    with pytest.warns(hola.HolaWarning, match="infinite"):
        fit = hola.Model({"beta": hola.real(31)}, distribution=make).fit({"y": y, "X": X})
    upper = np.log(0.025 ** (-1 / 6) - 1)  # Clopper and Pearson's, after six failures
    row = fit.summary().splitlines()[3].split()
    assert float(row[4]) == pytest.approx(upper, abs=0.15)  # three Monte Carlo errors


def test_a_statistic_that_levels_off_towards_an_open_bound():
    def loglik(p, d):
        hazard = (d["y"] / p["scale"]) ** p["shape"] * jnp.exp(p["b"] * d["rx"])
        deaths, k = d["event"].sum(1), 1 / p["theta"]
        own = (d["event"] * jnp.log(p["shape"] * hazard / d["y"])).sum(1) - deaths * jnp.log(k)
        return own + gammaln(k + deaths) - gammaln(k) - (k + deaths) * jnp.log1p(hazard.sum(1) / k)

    rats = pd.read_csv(FILES / "rats.csv")
    data = hola.blocks(rats.litter, {"y": rats.time, "event": rats.status, "rx": rats.rx})
    params = {"b": hola.real()} | {name: hola.positive() for name in ("scale", "shape", "theta")}
    ends = hola.Model(params, loglik=loglik).fit(data).confint("theta")
    assert (*ends, ends.status) == (0, printed("1.776"), Status.UNBOUNDED)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_range_with_one_end(sign):
    limits = sorted([sign * 68, sign * np.inf])
    make = lambda p, d: hola.Normal(p["m"], var=4)
    model = hola.Model({"m": hola.between(*limits)}, distribution=make)
    fit = model.fit({"y": sign * np.array([67.0, 68, 70, 71])})
    expected = sorted([sign * 68, sign * (69 + 1.959964)])
    assert [*fit.confint("m", method="r")] == pytest.approx(expected)
    low = model.fit({"y": sign * np.array([60.0, 61, 62, 63])})
    assert (low.params["m"], low.status) == (sign * 68, Status.BOUNDARY)
    with pytest.raises(hola.HolaError, match="68 or (more|less)"):
        fit.test("m", 0.0)


@pytest.mark.parametrize("codes", [["0", "1", "0", "1"], [0.0, 1.0, 0.0, 1.0]])
def test_digits_serve_as_an_index(codes):
    make = lambda p, d: hola.Normal(p["m"][d["g"]] + d["x"] ** -1, var=1)
    model = hola.Model({"m": hola.real(2)}, distribution=make)
    data = {"y": [1, 2, 3, 6], "g": pd.Series(codes), "x": [2.0] * 4}
    assert model.fit(data).params["m"] == pytest.approx([1.5, 3.5])
    with pytest.raises(hola.HolaError, match="not all whole"):
        model.fit(data | {"g": [0, 0.5, 1, 1]})
