"""Negative binomial regression: a Poisson count whose mean has a gamma multiplier.

Data: days absent from school of 146 children (Quine; Aitkin, 1978), from R's MASS.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd
from formulaic import model_matrix
from jax.scipy import stats

import hola
from hola import Array, Arrays


def loglik(p: Arrays, d: Arrays) -> Array:
    mean = jnp.exp(d["X"] @ p["beta"])
    return stats.nbinom.logpmf(d["y"], p["size"], p["size"] / (p["size"] + mean))


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    first, second = jax.random.split(key)
    means = hola.Gamma(p["size"], p["size"] / jnp.exp(d["X"] @ p["beta"])).sample(first)
    return {"y": hola.Poisson(means).sample(second)}


model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[1]), "size": hola.positive()},
    loglik=loglik,
    simulate=simulate,
)

table = pd.read_csv(Path(__file__).parent / "data" / "quine.csv")
data = {"y": table.Days, "X": model_matrix("Eth + Sex + Age + Lrn", table)}
interest, value = "Eth[T.N]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
