"""Poisson counts whose log rate is a stationary AR(1) series.

Data: great inventions and discoveries in each year from 1860 to 1959 (McNeil, 1977), from R's
datasets.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd

import hola


def stationary(p: hola.Arrays, d: hola.Arrays) -> dict[str, hola.AR1]:
    return {"level": hola.AR1(jnp.full(100, p["mean"]), var=p["var"], rho=p["rho"])}


model = hola.Model(
    {"mean": hola.real(), "var": hola.nonnegative(), "rho": hola.between(-1, 1)},
    latent=stationary,
    distribution=lambda p, d: hola.Poisson(log_rate=p["level"]),
)

table = pd.read_csv(Path(__file__).parents[1] / "data" / "discoveries.csv")
data = table
interest, value = "rho", 0.5

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), sep="\n\n")
