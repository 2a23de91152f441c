"""Poisson counts with a correlated intercept and slope for each patient.

The default for such pairs is quadrature. This asks for Laplace's method, as glmmTMB uses.
Data: seizures of 59 patients in four periods (Thall and Vail, 1990), from R's MASS.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd
from formulaic import model_matrix

import hola

model = hola.Model(
    {"beta": hola.real(3), "T": hola.covariance(2)},
    latent=lambda p, d: {"u": hola.MultivariateNormal(jnp.zeros((59, 2)), p["T"])},
    distribution=lambda p, d: hola.Poisson(
        log_rate=d["X"] @ p["beta"] + jnp.sum(d["Z"] * p["u"][d["subject"]], axis=1)
    ),
    integration="laplace",
)

table = pd.read_csv(Path(__file__).parents[1] / "data" / "epil.csv")
data = {"y": table.y, "subject": table.subject - 1}
data |= {"X": model_matrix("trt + period", table), "Z": model_matrix("period", table)}
interest, value = "trt[T.progabide]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), sep="\n\n")
