"""The right answers for examples/. Each function checks one example, given as a namespace.

Sources: R's glm.nb, polr, survreg, coxph, gls, arima and factanal; metafor 3.8's rma.mv and
rma.glmm; lme4;
likelihoodAsy at 1,000 draws. `printed` figures hold to their last digit. Where a peer's optimiser
or quadrature is looser than that, `near` says by how much.
"""

import functools
import runpy
import types
import warnings
from pathlib import Path

import numpy as np
import pytest
from common import carefully, printed
from scipy import optimize, special, stats

import hola

EXAMPLES = Path(__file__).parents[1] / "examples"
SIMULATED = 0.03  # r* by likelihoodAsy and by hola each have a Monte Carlo error of up to 0.01
PEER = 2e-5  # R's optimisers stop at about this


def near(value, tolerance=PEER):
    return pytest.approx(value, abs=tolerance, rel=0)


def check(name):
    warnings.simplefilter("error", hola.HolaWarning)
    example = types.SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))
    estimator = getattr(example, "estimator", "ml")
    fit = example.fit = example.model.fit(
        example.data, estimator, weights=getattr(example, "weights", None)
    )
    example.p = fit.params
    example.test = lambda method=None: fit.test(example.interest, example.value, method)
    example.ends = lambda method=None: tuple(fit.confint(example.interest, method=method))
    globals()[name](example)
    the_routes_agree(example)


def the_routes_agree(example):
    """By r; and by the example's own method too, where that has no Monte Carlo error."""
    exact = not example.fit._estimate.problem.simulated
    for method in dict.fromkeys(["r", *[getattr(example, "method", None)] * exact]):
        if method == "r" and not example.fit._estimate.solver.maximises:
            continue
        with hola.toolkit.collect_warnings():
            ends = functools.partial(example.ends, method)
            # Both solve to 1e-10, but quadrature and the guard are rougher than that.
            assert ends() == pytest.approx(carefully(ends), rel=1e-5, abs=1e-7)


def close_to_r(e):
    """With no peer for r*: it finishes, sound, and moves r's ends by under a standard error."""
    (low, high), wald = e.ends(), e.ends("wald")
    assert low < e.test().estimate < high
    assert (low, high) == near(e.ends("r"), (wald[1] - wald[0]) / 4)


def correlation(T):
    return T[0, 1] / np.sqrt(T[0, 0] * T[1, 1])


def censored(e):
    assert [*e.p["beta"], 1 / e.p["shape"], e.fit.loglik] == near(
        [2.814746, -0.126810, 0.035315, 1.020630, -725.792129]
    )
    close_to_r(e)


def weibull(e):
    assert e.test("r").statistic == printed("1.66840")
    assert e.test().statistic == near(2.103, SIMULATED)
    assert e.ends() == near((-3.390, -1.171), SIMULATED * 0.6)  # times a standard error


def autoregression(e):
    assert e.test("r").statistic == printed("-1.642725")
    assert e.test("rstar").statistic == printed("-1.159")
    close_to_r(e)


def nonlinear(e):
    assert e.test("r").statistic == printed("1.70296")
    assert e.test().statistic == near(1.581, SIMULATED)
    assert e.ends() == near((0.1367, 0.2972), SIMULATED * 0.04)


def robust_regression(e):
    assert e.test("r").statistic == printed("2.62415")
    assert e.test().statistic == near(2.320, SIMULATED)
    assert e.ends() == near((0.132, 1.651), SIMULATED * 0.4)


def negative_binomial(e):
    assert (e.p["beta"][1], e.p["size"]) == (printed("-0.569372"), printed("1.274893"))
    assert e.test("r").statistic == printed("-3.53886")
    assert e.test().statistic == near(-3.481, SIMULATED)
    assert e.ends() == near((-0.893, -0.255), SIMULATED * 0.16)


def beta_binomial(e):
    assert (e.p["beta"][1], e.p["precision"]) == (printed("-0.96889"), printed("10.843"))
    assert e.test("r").statistic == printed("-2.40450")
    assert e.test().statistic == near(-2.286, SIMULATED)
    close_to_r(e)


def proportional_odds(e):
    found = e.p["beta"][-1], *e.p["cuts"], e.fit.loglik
    assert found == near((0.360284, -0.496135, 0.690708, -1739.57465))
    assert e.ends("r") == near((0.17336, 0.54793))
    close_to_r(e)


def extreme_values(e):
    assert list(e.p.values()) == [printed("45.6239"), printed("24.9184"), printed("0.27033")]
    assert e.test("r").estimate == printed("273.11")
    assert e.ends("r") == (printed("150.74"), printed("1073.3"))
    along = e.fit.profile(e.interest, [160, 400], method="tem")
    assert list(along.rstar) == [printed("1.6432"), printed("-0.7511")]  # by a separate prototype
    assert e.ends("tem") == pytest.approx(e.ends("r"), rel=0.1)


def logistic(e):
    assert e.ends("r") == near((-0.066771, -0.002459), 1e-5)  # R reads these off a spline
    found = [e.model.fit(e.data, name).params["beta"][4] for name in ("ml", "mean", "median")]
    assert found == [printed(x) for x in ("-0.0320132", "-0.0257672", "-0.0268758")]
    close_to_r(e)


def separation(e):
    assert e.ends()[1] == printed("12.303")
    assert e.test().pvalue == printed("0.0934")


def matched_sets(e):
    assert e.test("r").estimate == printed("3.23029")
    with pytest.warns(hola.HolaWarning, match="large adjustment"):
        assert e.ends("rstar") == (printed("1.28"), printed("2.45"))
    # survival's clogit gives 1.986, with the error 0.352. The default's ends are within half that.
    assert e.ends() == near((1.986 - 1.96 * 0.352, 1.986 + 1.96 * 0.352), 0.176)


def pairs(e):
    assert e.p["var"] == printed("20.80686")
    assert e.test("r").statistic == printed("-7.46")
    with pytest.warns(hola.HolaWarning, match="large adjustment"):
        assert e.ends("rstar") == (printed("31.26"), printed("47.48"))
    assert e.ends() == (printed("33.81"), printed("52.48"))  # the exact χ² interval on 160 df


def selection(e):
    assert list(e.p.values()) == near([0.141573, 0.013103, 0.48199])
    assert e.test("r").statistic ** 2 == near(1.68195)
    close_to_r(e)


def background(e):
    assert e.p["signal"] == 0 and e.ends()[0] == 0 < e.ends()[1]
    assert e.test().pvalue / 2 == pytest.approx(0.0346, rel=0.1)
    assert e.test("r").statistic == near(-np.sqrt(2 * (1 - 3 * np.log(7.7 / 6.7))), 1e-9)


def counting_experiment(e):
    y, signal, background, measured = (np.array(x) for x in e.data.values())

    def profile(strength):
        def loss(factor):
            rates = np.c_[strength * signal + factor * background, factor * measured]
            return np.sum(rates - y * np.log(rates))

        return optimize.minimize(loss, [1, 1], method="Nelder-Mead", tol=1e-10).fun

    assert e.p["strength"] == 0 and e.ends()[0] == 0 < e.ends()[1]
    assert e.test("r").statistic == near(-np.sqrt(2 * (profile(1) - profile(0))))
    # pyhf's manual gives these by the asymptotic formulae, which 50 events make good to a few %.
    limit = e.fit.confint(e.interest, method="cls", alternative="less")
    assert limit.upper == pytest.approx(1.0116, rel=0.04)
    assert limit.expected == pytest.approx([0.5599, 0.7570, 1.0623, 1.5012, 2.0508], rel=0.06)


def gumbel_module(e):
    location, scale = stats.gumbel_r.fit(e.data["y"])
    assert (e.p.location, e.p.scale) == pytest.approx((location, scale), rel=1e-6)
    assert e.p.once_in_100() == pytest.approx(stats.gumbel_r.ppf(0.99, location, scale), rel=1e-6)
    # Given the shape of the sample, the scale has an exact interval (Lawless, 1972).
    a, z = (np.array(e.data["y"]) - location) / scale, np.linspace(0.4, 2, 4000)
    logs = (len(a) - 2) * np.log(z) - z * a.sum() - len(a) * special.logsumexp(-np.outer(z, a), 1)
    exact = scale / np.interp([0.975, 0.025], special.softmax(logs).cumsum(), z)
    assert [*e.fit.confint("scale")] == pytest.approx(exact, rel=0.01)  # r is 3 to 4% out


def gamma_regression(e):
    assert tuple(e.model.fit(e.data).confint("x", method="r")) == near((7.293e-5, 2.027e-4), 5e-8)
    X, y = e.data["X"].to_numpy(float), e.data["y"].to_numpy()

    def statistic(slope):
        """By the adjusted score equations of Kosmidis, Kenne Pagui and Sartori (2020)."""

        def equations(free):
            eta, shape = X @ [free[0], slope, free[1]], 1 / free[2]
            inverse = np.linalg.inv(X.T / eta**2 @ X)
            beta = X.T @ (shape * (1 / eta - y) - np.sum(X @ inverse * X, axis=1) / eta**3)
            score = np.sum(np.log(shape * eta * y) + 1 - eta * y - special.digamma(shape))
            second = special.polygamma(1, shape) - 1 / shape
            third = special.polygamma(2, shape) + 1 / shape**2
            extra = (X.shape[1] - 2) * shape / 2 - shape**2 * third / (2 * second)
            return [beta[0], beta[2], extra - shape**2 * score], beta[1] * np.sqrt(
                inverse[1, 1] / shape
            )

        start = 1 / y.mean() - slope * X[:, 1].mean(), 0.0, 0.8
        return equations(optimize.fsolve(lambda x: equations(x)[0], start, xtol=1e-12))[1]

    assert e.test().statistic == near(statistic(0.0), 1e-6)
    assert statistic(e.ends()[0]) == near(special.ndtri(0.975), 1e-6)


def flat_likelihood(e):
    assert 0.11 < e.test("r").pvalue < 0.17
    with warnings.catch_warnings(action="ignore"):
        assert e.test("rstar_unguarded").pvalue < 0.05 < e.test().pvalue
    close_to_r(e)


def rate_ratios(e):
    assert e.test("r").pvalue == printed("0.077") and e.test().pvalue > 0.05
    close_to_r(e)


def three_levels(e):
    assert [*e.p.values(), e.fit.loglik] == near([0.184455, 0.057738, 0.032865, -8.394936])
    assert e.fit.vcov("expected")[0, 0] ** 0.5 == near(0.080482)
    assert e.ends() == (printed("-0.0037"), printed("0.3740"))
    reml = e.model.fit(e.data, "mean")
    assert [*reml.params.values(), reml.se["beta"]] == near(
        [0.184713, 0.065062, 0.032737, 0.084556]
    )


def two_outcomes(e):
    assert [*e.p["beta"], correlation(e.p["T"])] == near([0.344839, -0.337938, 0.69923])
    reml = e.model.fit(e.data, "mean")
    found = [*reml.params["beta"], *reml.se["beta"], correlation(reml.params["T"])]
    assert found == near([0.353428, -0.339215, 0.058849, 0.087905, 0.60880])
    assert e.ends()[0] < e.ends("r")[0] < e.ends("r")[1] < e.ends()[1]


def network(e):
    assert [*e.p["beta"], e.p["tau2"]] == near([0.849542, 0.694636, 0.385553, 0.376392])
    reml = e.model.fit(e.data, "mean")
    assert [*reml.params["beta"], reml.params["tau2"]] == near(
        [0.868733, 0.709009, 0.397169, 0.45023]
    )
    assert reml.se["beta"] == near([0.372073, 0.195251, 0.328639])
    close_to_r(e)


def random_slopes(e):
    assert (e.p["beta"][1], e.fit.loglik) == near((10.467286, -875.96967))
    found = *np.diag(e.p["T"]) ** 0.5, correlation(e.p["T"]), e.p["var"] ** 0.5
    assert found == near((23.7798, 5.7168, 0.0813, 25.5919), 1e-3)  # lme4 stops early in these
    assert e.ends("r") == near((7.3587, 13.5759), 1e-4)
    assert e.ends("rstar") == (printed("7.209"), printed("13.73"))


def unbalanced(e):
    assert (e.p["beta"][1], e.fit.loglik) == near((10.927409, -618.09699))
    assert e.ends("r") == near((7.5998, 14.3007), 1e-4)
    close_to_r(e)


def random_intercept(e):
    assert (e.p["beta"][1], e.p["tau2"]) == near((-0.991409, 0.41928), 1e-4)
    assert e.ends("r") == near((-1.6161, -0.4066), 1e-4)
    close_to_r(e)


def diagnostic_accuracy(e):
    found = *e.p["beta"], *np.diag(e.p["T"]) ** 0.5, correlation(e.p["T"])
    assert found == near((-0.040, 3.500, 0.69, 0.99, -0.15), 0.02)  # the peer's is Laplace's
    close_to_r(e)


def rare_events(e):
    assert list(e.p.values()) == near([-1.302638, 0.600663], 1e-4)
    close_to_r(e)
    common = np.loadtxt(EXAMPLES / "data" / "dorn2007.csv", delimiter=",", skiprows=1)
    fit = e.model.fit({"y": common[:, [1, 3]], "n": common[:, [2, 4]]})
    assert fit.params["beta"] == near(0.440204, 1e-4)


def hypergeometric(e):
    assert list(e.p.values()) == near([1.080969, 1.107152], 2e-4)  # metafor's numerical integrals
    close_to_r(e)
    table = np.loadtxt(
        EXAMPLES / "data" / "nielweise2007.csv", delimiter=",", skiprows=1, usecols=range(-4, 0)
    )
    rare = hola.models.hypergeometric_normal.from_counts(table[:, ::2], table[:, 1::2])
    assert list(e.model.fit(rare).params.values()) == near([-1.353158, 0.693459], 2e-4)


def one_proportion(e):
    assert list(e.p.values()) == near([1.376588, 0.589300], 1e-4)
    close_to_r(e)


def cox(e):
    assert (e.p["beta"][0], e.fit.loglik) == (printed("0.2976773"), printed("-475.238107"))
    assert e.test("r").statistic ** 2 == printed("2.102384")
    assert e.ends("r") == near(e.ends("wald"), 0.005)  # with 128 deaths it is all but quadratic


def kriging(e):
    assert (*e.p["beta"], e.p["range"]) == near((-5.582834, -15.515276, 919.102693, 2.488928), 1e-4)
    assert e.fit.loglik == printed("-242.714665")
    closed = hola.Model(
        e.model.params,
        distribution=lambda p, d: hola.MultivariateNormal(d["X"] @ p["beta"], e.covariance(p, d)),
    ).fit(e.data)
    assert e.test().statistic == near(closed.test("north").statistic, SIMULATED)
    assert e.ends() == near(tuple(closed.confint("north")), SIMULATED * 25)  # r* is flat out there


def local_level(e):
    assert e.fit.loglik == printed("-632.545625")
    assert list(e.p.values()) == pytest.approx([1469.127, 15098.608], rel=1e-4)  # arima's optimiser
    assert e.model.check(e.data).ok
    low, high = e.ends()
    assert 0 < low < e.test().estimate < 0.5 < high


def mixture(e):
    found = e.p["shares"][0], *e.p["means"], *e.p["var"]
    assert found == near((0.360886, 54.614856, 80.091069, 34.471217, 34.430307), 1e-6)  # by EM
    close_to_r(e)


def factor_analysis(e):
    shares = e.p["specific"] / (e.p["specific"] + e.p["loading"] ** 2)
    assert shares == near([0.273282, 0.185961, 0.648700, 0.466082, 0.414784, 0.939438, 0.857233])
    close_to_r(e)


def pharmacokinetics(e):
    """R's nls has the solution in closed form, and 32 Runge-Kutta steps come this close."""
    assert e.fit.loglik == near(-10.4243579, 1e-6)
    assert [e.p["absorption"], e.p["elimination"]] == pytest.approx([1.777417, 0.0539545], rel=1e-4)
    close_to_r(e)
