"""Random-effects meta-analysis: y_i ~ N(beta, v_i + tau2), with known variances v_i."""

import jax.numpy as jnp
import numpy as np

import hola
from hola import Array, Arrays, Information


def distribution(p: Arrays, d: Arrays) -> hola.Normal:
    return hola.Normal(p["beta"], var=d["v"] + p["tau2"])


def tau2_grid(d: Arrays) -> object:
    """0, then each scale of the variances and of y: the likelihood can peak at any of them."""
    grid = d["v"].min() * (3.0 ** np.arange(24) - 1)
    return hola.scan(jnp.where(grid < 3 * jnp.maximum(d["v"].max(), d["y"].var()), grid, np.nan))


# Kyriakou, Kosmidis and Sartori (2019). The mean penalty makes tau2 the REML estimate.
def mean_penalty(p: Arrays, d: Arrays, i: Information) -> Array:
    return -i.logdet("beta") / 2


def median_penalty(p: Arrays, d: Arrays, i: Information) -> Array:
    return -i.logdet("beta") / 2 - i.logdet("tau2") / 6


model = hola.Model(
    params={"beta": hola.real(), "tau2": hola.nonnegative()},
    distribution=distribution,
    start=lambda d: {"beta": d["y"].mean(), "tau2": tau2_grid(d)},
    penalties={"mean": mean_penalty, "median": median_penalty},
    rows={"y": hola.real(), "v": hola.positive()},
)
