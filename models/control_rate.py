"""Control rate regression, in Guolo's normal approximation.

The true control risk xi ~ N(mu, sigma2), and the true treated risk or effect
eta ~ N(beta0 + beta1·xi, tau2). Row i of `y` is (eta, xi), seen with the covariance `gamma[i]`.
"""

import jax.numpy as jnp
import numpy as np

import hola
from hola import Array, Arrays


def moments(p: Arrays) -> tuple[Array, Array]:
    """The mean and covariance of the true (eta, xi)."""
    line, eta = jnp.stack([p["beta1"], 1.0]), np.array([1.0, 0.0])
    mean = p["beta0"] * eta + p["mu"] * line
    return mean, p["sigma2"] * jnp.outer(line, line) + p["tau2"] * np.outer(eta, eta)


def distribution(p: Arrays, d: Arrays) -> hola.MultivariateNormal:
    mean, between = moments(p)
    return hola.MultivariateNormal(mean, cov=between + d["gamma"])


def starts(eta: Array, xi: Array) -> Arrays:
    """The least squares line, and a fan of others through the centre, with and without scatter."""
    var_eta, var_xi = eta.var() + 1e-6 * xi.var(), xi.var() + 1e-6 * eta.var()
    rho = jnp.mean(eta * (xi - xi.mean())) / jnp.sqrt(var_eta * var_xi)
    slope = jnp.sqrt(var_eta / var_xi) * jnp.array([rho, 0.5, 1, -1, 0, 0, 4, -4, 1])
    return {
        "beta0": eta.mean() - slope * xi.mean(),
        "beta1": slope,
        "mu": xi.mean(),
        "sigma2": var_xi * np.array([1, 1, 1, 1, 1, 0.05, 0.05, 0.05, 0.05]),
        "tau2": var_eta * jnp.array([1 - rho**2, 1, 0, 0, 0.1, 0, 0, 0, 0.05]),
    }


PARAMS = {
    "beta0": hola.real(),
    "beta1": hola.real(),
    "mu": hola.real(),
    "sigma2": hola.nonnegative(),
    "tau2": hola.nonnegative(),
}
model = hola.Model(
    PARAMS,
    distribution=distribution,
    start=lambda d: starts(*d["y"].T),
    rows={"y": hola.real(2), "gamma": hola.real((2, 2))},
)
