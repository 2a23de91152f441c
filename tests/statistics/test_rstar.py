"""S, q and r* against hand formulas, brute force, exact distributions and their invariances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    CONTROL,
    LINEAR,
    META,
    REGRESSION,
    SAME,
    bcg,
    hypertension,
    linear_data,
    member,
    random_studies,
    studies,
)
from scipy import optimize, stats

import hola
from hola._core.moments import Points, from_covariances
from hola._inference.posing import pose


def engine_covariances(model, data, hat, tilde):
    at = Points(hat[None], tilde[None], np.array([True]))
    return [x[0, 0] for x in from_covariances(lambda k: k, pose(model, data), at, np.ones(1))]


def test_s_and_q_equal_the_hand_formulas_of_meta_regression():
    data = bcg()
    hat, tilde = np.array([-0.3, -0.015, 0.17]), np.array([-0.7, 0.0, 0.3])
    X, w_hat, w_tilde = data["X"], 1 / (data["v"] + hat[2]), 1 / (data["v"] + tilde[2])
    gap = X @ (hat - tilde)[:2]
    S = np.block(
        [[X.T * w_tilde @ X, (X.T @ (w_tilde**2 * gap))[:, None]], [0, 0, w_tilde @ w_tilde / 2]]
    )
    q = np.r_[X.T @ (w_tilde * gap), np.sum(w_tilde - w_hat) / 2]
    found = engine_covariances(REGRESSION, data, hat, tilde)
    assert found[0] == pytest.approx(S, rel=1e-11, abs=1e-9)  # rounding alone
    assert found[1] == pytest.approx(q, rel=1e-11)


def test_s_and_q_equal_simulated_covariances_of_the_control_rate_model():
    data, rng, draws = hypertension(), np.random.default_rng(0), 100_000
    hat, tilde = np.array([-1.6, 0.7, -4.9, 0.4, 0.05]), np.array([-0.2, 1.0, -4.8, 0.3, 0.08])

    def moments(t):
        between = [[t[1] ** 2 * t[3] + t[4], t[1] * t[3]], [t[1] * t[3], t[3]]]
        return np.array([t[0] + t[1] * t[2], t[2]]), data["gamma"] + between

    mean, cov = moments(hat)
    y = mean + np.einsum("kij,nkj->nki", np.linalg.cholesky(cov), rng.normal(size=(draws, 12, 2)))

    def loglik(t):
        mean, cov = moments(t)
        return sum(stats.multivariate_normal(mean, cov[k]).logpdf(y[:, k]) for k in range(12))

    def score(t):
        return np.array([(loglik(t + h) - loglik(t - h)) / 2e-6 for h in 1e-6 * np.eye(5)])

    products = score(hat)[:, None] * np.vstack([score(tilde), loglik(hat) - loglik(tilde)])
    S, q, *_ = engine_covariances(CONTROL, data, hat, tilde)
    errors = products.std(axis=2) / np.sqrt(draws)
    assert np.abs((products.mean(axis=2) - np.c_[S, q]) / errors).max() < 4  # the worst of 30


def test_rstar_ignores_how_nuisance_parameters_are_written():
    by_tau = hola.Model(
        {"beta": hola.real(), "tau": hola.nonnegative()},
        distribution=lambda p, d: hola.Normal(p["beta"], var=d["v"] + p["tau"] ** 2),
    )
    data = studies("diuretics")
    first, second = by_tau.fit(data), META.fit(data)
    assert first.test("beta").statistic == pytest.approx(second.test("beta").statistic, **SAME)
    assert first.test("tau", 0.9).statistic == pytest.approx(
        second.test("tau2", 0.81).statistic, **SAME
    )


@pytest.mark.parametrize("at_bound", [False, True])
def test_rstar_is_smooth_through_the_estimate(at_bound):
    batch = random_studies(1, 40)
    fits = META.fit_many(batch, ["y", "v"])
    fit = META.fit(member(batch, np.flatnonzero((fits.params["tau2"] == 0) == at_bound)[0]))
    steps = np.r_[np.linspace(-0.1, 0.1, 201), 1e-9, -1e-12]
    profile = fit.profile("beta", fit.params["beta"] + np.sort(steps) * fit.se["beta"])
    assert np.all(profile.status <= hola.Status.BOUNDARY)
    assert np.abs(np.diff(profile.rstar)).max() < 0.002  # twice the step, in standard errors


def test_score_statistic_equals_its_hand_formula():
    data = studies("diuretics")
    y, v = data.values()
    tau2 = optimize.brentq(lambda t: np.sum(y**2 / (v + t) ** 2 - 1 / (v + t)), 0, 5, xtol=1e-14)
    expected = np.sum(y / (v + tau2)) / np.sqrt(np.sum(1 / (v + tau2)))
    assert META.fit(data).test("beta", method="score").statistic == pytest.approx(expected, **SAME)


def test_rstar_is_close_to_students_t_and_to_chi_squared():
    data = linear_data()
    fit, (_, (rss,), *_) = LINEAR.fit(data), np.linalg.lstsq(data["X"], data["y"])
    t = fit.params["beta"][1] / (fit.se["beta"][1] * np.sqrt(12 / 9))
    exact = {("beta[1]", 0): stats.t.sf(t, 9), ("var", 0.2): stats.chi2.sf(rss / 0.2, 9)}
    for (name, value), pvalue in exact.items():
        rstar, r = (fit.test(name, value, method, "greater").pvalue for method in ("rstar", "r"))
        assert abs(rstar - pvalue) < abs(r - pvalue) / 5  # an order of n⁻¹ better, at n = 12


def test_modified_profile_of_a_variance_is_the_restricted_likelihood():
    data, values = linear_data(), np.array([0.3, 1.0, 2.5])
    profile = LINEAR.fit(data).profile("var", values)
    restricted = profile.loglik + 3 / 2 * np.log(values / profile.estimate)
    assert profile.modified_loglik == pytest.approx(restricted, **SAME)


def test_a_function_gives_what_its_coordinate_gives():
    fit = REGRESSION.fit(bcg())
    function = lambda p: jnp.exp(20 * p["beta"][1])
    for method in ("r", "rstar", "score", "bartlett"):
        direct = fit.test("beta[1]", -0.03, method).statistic
        assert fit.test(function, np.exp(-0.6), method).statistic == pytest.approx(direct, rel=1e-6)
    assert np.log(tuple(fit.confint(function))) / 20 == pytest.approx(
        tuple(fit.confint("beta[1]")), rel=1e-5
    )


@pytest.mark.slow
def test_a_ratio_gives_what_the_model_written_in_it_gives():
    data = bcg()
    written = hola.Model(
        {"zero": hola.real(), "slope": hola.real(), "tau2": hola.nonnegative()},
        distribution=lambda p, d: hola.Normal(
            p["slope"] * (d["X"][:, 1] - p["zero"]), var=d["v"] + p["tau2"]
        ),
        start=lambda d: {"zero": -10.0, "slope": -0.02, "tau2": 0.2},
    ).fit(data)
    ratio = lambda p: -p["beta"][0] / p["beta"][1]
    for method in ("rstar", "bartlett"):
        expected = written.test("zero", 10.0, method).statistic
        assert REGRESSION.fit(data).test(ratio, 10.0, method).statistic == pytest.approx(
            expected, rel=1e-6
        )


def test_a_function_with_a_flat_spot_or_a_limited_range():
    fit = META.fit(studies("anaesthesia"))
    assert fit.test(lambda p: p["beta"] ** 3, 0.001).statistic == pytest.approx(
        fit.test("beta", 0.1).statistic, rel=1e-6
    )
    share = lambda p: p["tau2"] / (p["tau2"] + 0.1)
    flat = META.fit({"y": [0.1, 0.2, 0.0, 0.3, 0.1], "v": [0.1] * 5})
    ends, upper = flat.confint(share, method="r"), flat.confint("tau2", method="r").upper
    assert tuple(ends) == pytest.approx((0, upper / (upper + 0.1)), abs=1e-7)
    assert ends.lower_status == hola.Status.BOUNDARY
    with pytest.warns(hola.HolaWarning, match="out of range"):
        assert np.isnan(flat.test(share, -0.5, "r").pvalue)


def _ar1(p, d):
    lags = np.abs(np.subtract.outer(*[np.arange(len(d["y"]))] * 2))
    powers = jnp.stack([p["phi"] ** k for k in range(len(lags))])
    return hola.MultivariateNormal(p["mu"], cov=p["var"] * powers[lags] / (1 - p["phi"] ** 2))


UNSEEN = {
    "ar1": (
        hola.Model(
            {"mu": hola.real(), "phi": hola.between(-1, 1), "var": hola.positive()},
            distribution=_ar1,
        ),
        {"mu": 1.0, "phi": 0.3, "var": 1.0},
        {"y": np.zeros(12)},
        "phi",
    ),
    "nonlinear": (
        hola.Model(
            {"top": hola.real(), "half": hola.positive(), "var": hola.positive()},
            distribution=lambda p, d: hola.Normal(
                p["top"] * d["x"] / (p["half"] + d["x"]), var=p["var"]
            ),
        ),
        {"top": 2.0, "half": 1.0, "var": 0.01},
        {"y": np.zeros(7), "x": np.geomspace(0.2, 8, 7)},
        "half",
    ),
    "random intercept": (
        hola.Model(
            {"mu": hola.real(), "between": hola.nonnegative(), "within": hola.positive()},
            distribution=lambda p, d: hola.MultivariateNormal(
                p["mu"], cov=p["between"] + p["within"] * np.eye(2)
            ),
        ),
        {"mu": 0.0, "between": 4.0, "within": 1.0},
        {"y": np.zeros((6, 2))},
        "mu",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNSEEN)
def test_rstar_holds_its_size_in_a_model_that_hola_has_never_seen(name):
    found = hola.study(*UNSEEN[name], methods=["r", "rstar"], estimators=[], replicates=3000)
    size = found.to_frame().query("quantity == 'size'").set_index("method").value
    assert size["rstar"] == pytest.approx(0.05, abs=0.016)  # 4 MC errors
    assert size["r"] > 0.07


def test_joint_tests_in_the_linear_model():
    data = linear_data(n=14, p=4)
    fit, names = LINEAR.fit(data), ["beta[2]", "beta[3]"]
    full, reduced = (np.linalg.lstsq(data["X"][:, :k], data["y"])[1][0] for k in (4, 2))
    test = lambda method, **more: fit.test(names, 0, method, **more)
    assert test("r").statistic == pytest.approx(14 * np.log(reduced / full), **SAME)
    assert test("wald").statistic == pytest.approx(14 * (reduced / full - 1), **SAME)
    assert test("score").statistic == pytest.approx(14 * (1 - full / reduced), **SAME)
    assert test("r").statistic / test("bartlett").statistic == pytest.approx(1 + 4 / 14, **SAME)
    exact = stats.f.sf((reduced / full - 1) * 5, 2, 10)
    assert abs(test("rstar").pvalue - exact) < abs(test("r").pvalue - exact) / 4
    bootstrap = test("bootstrap")  # W is a pivot here, so the bootstrap is exact
    assert bootstrap.pvalue == pytest.approx(exact, abs=3 * bootstrap.mc_error)


def test_skovgaards_joint_statistic_is_rstar_squared_for_one_parameter():
    from hola._statistics.wstar import skovgaard

    fit = REGRESSION.fit(bcg())
    found = skovgaard(np.zeros((1, 1)), fit._estimate, [1], None)
    assert found.statistic[0] == pytest.approx(
        fit.test("beta[1]", 0, "rstar").statistic ** 2, **SAME
    )


def test_import_and_calls_leave_jax_in_float32():
    assert META.fit(studies("diuretics")).params["beta"].dtype == np.float64
    assert not jax.config.jax_enable_x64
