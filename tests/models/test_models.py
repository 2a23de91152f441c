"""The further model files and the quadrature, each against a peer or an exact answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import PINNED, SAME, printed
from scipy import integrate, special, stats

import hola
from hola import models

LEUK = PINNED["leuk"]["data"]
TIME, X = np.array(LEUK["time"]), np.c_[np.ones(17), np.log10(LEUK["wbc"])]


def log_survival(p):
    return -jnp.exp(p["gamma"] * np.log(130) + p["beta"][0] + 4 * p["beta"][1])


def test_weibull_against_likelihood_asy():
    fit = models.weibull_regression.model.fit({"y": TIME, "event": np.ones(17), "X": X})
    r, rstar = (fit.test(log_survival, np.log(0.03), method) for method in ("r", "rstar"))
    assert r.estimate == pytest.approx(-2.31078, abs=1e-5)  # its optimiser's last digit
    assert r.statistic == pytest.approx(1.66840, abs=1e-5)
    assert rstar.statistic == pytest.approx(
        2.102, abs=3 * rstar.mc_error + 0.003
    )  # and its own error
    ends = fit.confint(log_survival)
    assert fit.test(log_survival, ends.lower).statistic == pytest.approx(1.96, abs=0.03)  # 3 × 0.01


def test_censored_weibull_against_survreg():
    data = {"y": np.minimum(TIME, 100), "event": TIME <= 100, "X": X}
    fit, pinned = models.weibull_regression.model.fit(data), PINNED["leuk"]["censored_at_100"]
    found = [*fit.params["beta"], fit.params["gamma"], fit.loglik]
    assert found == pytest.approx([*pinned["beta"], pinned["gamma"], pinned["loglik"]], **SAME)
    assert models.weibull_regression.model.check(data).ok


def test_poisson_against_glm():
    pinned = PINNED["warpbreaks"]
    fit = models.poisson_regression.model.fit({"y": pinned["y"], "X": pinned["X"]})
    assert fit.params["beta"] == pytest.approx(pinned["ml"]["beta"], **SAME)
    assert fit.se["beta"] == pytest.approx(pinned["ml"]["se"], rel=1e-6)  # glm's are one step stale


def test_bivariate_against_metafor():
    table = PINNED["berkey"]["data"]
    assert table["outcome"][:2] == ["PD", "AL"]
    data = {
        "y": np.reshape(table["yi"], (5, 2)),
        "v": np.c_[table["v1i"], table["v2i"]].reshape(5, 2, 2),
    }
    fit = models.bivariate_meta_analysis.model.fit(data)
    found = [*fit.params["beta"], *fit.params["tau"] ** 2]
    assert found == pytest.approx(
        [0.344839, -0.337938, 0.007002, 0.026145], abs=1e-6
    )  # its last digit
    assert fit.params["rho"] == printed("0.69923")
    assert fit.loglik == pytest.approx(PINNED["berkey"]["loglik"], abs=1e-8)


def test_proportions_against_lme4():
    table = hola.datasets.load("bcg")
    fit = models.proportions.model.fit({"y": table.events_treated, "n": table.n_treated})
    assert list(fit.params.values()) == pytest.approx(
        [-4.93513, 1.3241], abs=1e-4
    )  # glmer's tolerance
    assert fit.params == pytest.approx(PINNED["bcg_arms"], abs=1e-4)


def brute_force(log_f, cov):
    """A fine product grid in place of the adaptive rule."""
    z = np.linspace(-8, 8, 401)
    grid = np.stack(np.meshgrid(z, z), axis=2).reshape(-1, 2)
    values, vectors = np.linalg.eigh(cov)
    u = grid * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return special.logsumexp(log_f(u) + stats.norm.logpdf(grid).sum(axis=1)) + 2 * np.log(
        z[1] - z[0]
    )


@pytest.mark.long
def test_control_rate_poisson_against_brute_force():
    counts = hola.datasets.load("hypertension").to_numpy()[:, 1:]
    data = {"y": counts[:, ::2], "time": counts[:, 1::2]}
    model = models.control_rate_poisson.model
    fit = model.fit(data)
    a, b, mu, sigma2, tau2 = fit.params.values()
    cov = sigma2 * np.outer([b, 1], [b, 1]) + np.diag([tau2, 0])
    total = sum(
        brute_force(
            lambda u, y=y, t=t: stats.poisson.logpmf(y, t * np.exp([a + b * mu, mu] + u)).sum(
                axis=1
            ),
            cov,
        )
        for y, t in zip(*data.values(), strict=True)
    )
    assert fit.loglik == pytest.approx(total, abs=1e-5)  # 11 nodes a side
    assert b == pytest.approx(
        0.687, abs=0.04
    )  # half a standard error from the normal approximation


def test_rare_events_keep_their_standard_error():
    rows = np.array([
        [1, 407, 1, 422], [1, 414, 1, 407], [14, 1197, 16, 1300], [1, 989, 1, 494], [5, 139, 4, 80],
        [8, 136, 11, 157], [7, 304, 4, 152], [8, 214, 11, 227], [4, 111, 0, 37], [5, 231, 8, 234],
    ])  # fmt: skip
    fit = models.binomial_normal.model.fit({"y": rows[:, ::2], "n": rows[:, 1::2]})
    assert np.exp(fit.params["beta"]) == printed("0.85")
    assert min(fit.test("beta", method=method).pvalue for method in ("wald", "r", "rstar")) > 0.3


def test_binomial_normal_against_lme4():
    counts = hola.datasets.load("bcg").iloc[:, 1:5].to_numpy()
    fit = models.binomial_normal.model.fit({"y": counts[:, ::2], "n": counts[:, 1::2]})
    assert fit.params == pytest.approx(PINNED["bcg_tables"], abs=1e-4)  # glmer's tolerance


def test_quadrature_and_its_derivatives_down_to_zero_variance():
    log_f = lambda u: 3 * u - 2 * jnp.exp(u)
    with jax.enable_x64(True):
        value = lambda var: hola.integrate(log_f, var=var)
        both = jax.jit(lambda var: (value(var), jax.grad(value)(var), jax.hessian(value)(var)))
        for var in (1e-8, 0.01, 0.3, 2.0):
            exact = integrate.quad(
                lambda z, sd=var**0.5: np.exp(3 * sd * z - 2 * np.exp(sd * z)) * stats.norm.pdf(z),
                -12,
                12,
                epsabs=1e-14,
            )[0]
            assert both(var)[0] == pytest.approx(np.log(exact), abs=1e-6)  # 21 nodes
        # At zero the derivatives are f″/2f and f⁗/4f − (f″/2f)², by the heat equation.
        assert np.array(both(0.0)) == pytest.approx([-2, -1 / 2, -9 / 4 - 1 / 4], abs=1e-7)
