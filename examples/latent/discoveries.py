"""Poisson counts whose log rate is a stationary AR(1) series: one effect with a whole covariance.

Data: great inventions and discoveries in each year from 1860 to 1959 (McNeil, 1977), from R's
datasets.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import hola

LAGS = np.abs(np.arange(100)[:, None] - np.arange(100))


def stationary(p: hola.Arrays, d: hola.Arrays) -> dict[str, hola.MultivariateNormal]:
    powers = jnp.cumprod(jnp.full(100, p["rho"]).at[0].set(1.0))  # smooth at 0, as rho**0 is not
    return {"level": hola.MultivariateNormal(jnp.full(100, p["mean"]), p["var"] * powers[LAGS])}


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
