"""The generalised extreme value distribution, and its 0.99 quantile.

The support depends on the parameters, so Skovgaard's adjustment is undefined far from the estimate.
Data: maxima of four readings of ozone in New York (Chambers et al., 1983), from R's datasets.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd

import hola
from hola import Array, Arrays


def quantile(p: Arrays, chance: Array | float) -> Array:
    return p["location"] + p["scale"] * ((-jnp.log(chance)) ** -p["shape"] - 1) / p["shape"]


def loglik(p: Arrays, d: Arrays) -> Array:
    log_t = -jnp.log1p(p["shape"] * (d["y"] - p["location"]) / p["scale"]) / p["shape"]
    return (1 + p["shape"]) * log_t - jnp.exp(log_t) - jnp.log(p["scale"])


def once_in_100(p: Arrays) -> Array:
    return quantile(p, 0.99)


model = hola.Model(
    {"location": hola.real(), "scale": hola.positive(), "shape": hola.real()},
    loglik=loglik,
    simulate=lambda key, p, d: {"y": quantile(p, jax.random.uniform(key, d["y"].shape))},
    start=lambda d: {"location": d["y"].mean(), "scale": d["y"].std(), "shape": 0.1},
)

table = pd.read_csv(Path(__file__).parent / "data" / "ozone_maxima.csv")
data = {"y": table.y}
interest, value = once_in_100, 200.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
