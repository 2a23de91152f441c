"""A random walk seen through noise, by the Kalman filter, given the first observation.

Data: the flow of the Nile at Aswan, 1871 to 1970 (Cobb, 1978), from R's datasets.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd

import hola
from hola import Array, Arrays


def loglik(p: Arrays, d: Arrays) -> Array:
    def update(state: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
        level, var = state[0], state[1] + p["walk"]
        gain = var / (var + p["noise"])
        term = hola.Normal(level, var=var + p["noise"]).log_prob(y)
        return (level + gain * (y - level), gain * p["noise"]), term

    terms = jax.lax.scan(update, (d["first"], p["noise"]), d["y"])[1]
    return terms.sum()  # one unit: the years are not independent


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    steps, errors = jax.random.normal(key, (2, len(d["y"]) + 1))
    moves = jnp.sqrt(p["walk"]) * jnp.cumsum(steps[1:])
    return {"y": d["first"] + moves + jnp.sqrt(p["noise"]) * (errors[1:] - errors[0])}


def signal_to_noise(p: Arrays) -> Array:
    return p["walk"] / p["noise"]


model = hola.Model(
    {"walk": hola.nonnegative(), "noise": hola.positive()}, loglik=loglik, simulate=simulate
)

table = pd.read_csv(Path(__file__).parent / "data" / "nile.csv")
data = {"y": table.flow[1:], "first": float(table.flow[0])}
interest, value = signal_to_noise, 0.5

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
