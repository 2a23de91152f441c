"""One common factor behind seven ratings, and the share of a rating's variance that is its own.

Data: a survey of 30 departments of a company (Chatterjee and Price, 1977), from R's datasets.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd

import hola
from hola import Array, Arrays


def distribution(p: Arrays, d: Arrays) -> hola.MultivariateNormal:
    cov = p["loading"][:, None] * p["loading"] + jnp.diag(p["specific"])
    return hola.MultivariateNormal(p["mean"], cov)


def uniqueness(p: Arrays) -> Array:
    return p["specific"][0] / (p["specific"][0] + p["loading"][0] ** 2)


model = hola.Model(
    {"mean": hola.real(7), "loading": hola.real(7), "specific": hola.nonnegative(7)},
    distribution=distribution,
    start=lambda d: {"mean": d["y"].mean(axis=0), "loading": 5.0, "specific": d["y"].var(axis=0)},
)

table = pd.read_csv(Path(__file__).parent / "data" / "attitude.csv")
data = {"y": table.to_numpy()}
interest, value = uniqueness, 0.5

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
