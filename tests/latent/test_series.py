"""AR(1) series: the filter against a dense covariance, and against glmmTMB."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import ROOT, SAME, printed
from scipy import stats

import hola

LONG = pytest.mark.long
TIMES = np.array([0, 1, 2, 5, 6, 7, 9, 10, 11, 12, 20, 21])
LAGS = np.abs(np.subtract.outer(TIMES, TIMES))
RANGES = {"mean": hola.real(), "var": hola.nonnegative(), "rho": hola.between(-1, 1)}


@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.9])
def test_the_density_with_gaps_is_the_multivariate_normal(rho):
    y, dense = np.sin(TIMES), stats.multivariate_normal(np.ones(12), 2 * rho**LAGS)
    with jax.enable_x64(True):
        found = hola.AR1(1.0, var=2.0, rho=rho, times=TIMES).log_prob(y)
    assert float(found) == pytest.approx(dense.logpdf(y), **SAME)


def test_a_series_beside_an_intercept_has_the_dense_likelihood():
    model = hola.Model(
        RANGES | {"between": hola.nonnegative()},
        latent=lambda p, d: {
            "level": hola.AR1(jnp.zeros((3, 12)), var=p["var"], rho=p["rho"], times=TIMES),
            "own": hola.Normal(jnp.zeros((3, 1)), var=p["between"]),
        },
        distribution=lambda p, d: hola.Normal(p["mean"] + p["level"] + p["own"], var=0.5),
    )
    y = np.random.default_rng(1).normal(size=(3, 12))
    dense = stats.multivariate_normal(np.full(12, 0.2), 2 * 0.7**LAGS + 0.3 + 0.5 * np.eye(12))
    likelihood = model.likelihood({"y": y})
    found = likelihood.loglik(likelihood.pack({"mean": 0.2, "var": 2, "rho": 0.7, "between": 0.3}))
    assert found == pytest.approx(dense.logpdf(y).sum(), **SAME)


@LONG
def test_counts_of_discoveries_agree_with_glmmtmb():
    """Four years are left out, which there get a weight of 0. It stops at about 1e-5."""
    table = pd.read_csv(ROOT / "examples/data/discoveries.csv").assign(t=np.arange(1, 101))
    fit = hola.regress("y ~ I(t / 100) + ar1(t)", table.drop([9, 10, 11, 49])[::-1], "poisson")
    assert fit.loglik == printed("-196.102741")
    assert fit.theta == pytest.approx([1.424439, -0.754819, 0.150367, 0.751643], abs=5e-5)


def test_times_with_no_order_are_refused():
    with pytest.raises(hola.HolaError, match="needs the order"):
        hola.regress("y ~ ar1(t)", {"y": [1, 2, 4, 3], "t": list("abcd")}, "poisson")
