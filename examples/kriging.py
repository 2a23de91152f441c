"""A linear trend with exponentially correlated errors in space, by its own Cholesky factor.

Data: 52 heights of a piece of land (Davis, 1973), from R's MASS.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd
from jax.scipy import stats
from scipy.spatial.distance import cdist

import hola
from hola import Array, Arrays


def covariance(p: Arrays, d: Arrays) -> Array:
    return p["var"] * jnp.exp(-d["distance"] / p["range"])


def loglik(p: Arrays, d: Arrays) -> Array:
    return jnp.sum(stats.multivariate_normal.logpdf(d["y"], d["X"] @ p["beta"], covariance(p, d)))


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    return {"y": jax.random.multivariate_normal(key, d["X"] @ p["beta"], covariance(p, d))}


model = hola.Model(
    {"beta": hola.real(3), "var": hola.positive(), "range": hola.positive()},
    loglik=loglik,
    simulate=simulate,
)

table = pd.read_csv(Path(__file__).parent / "data" / "topo.csv")
places = table[["x", "y"]].set_axis(["east", "north"], axis=1)
data = {"y": table.z, "X": places.assign(Intercept=1), "distance": cdist(places, places)}
interest, value = "north", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
