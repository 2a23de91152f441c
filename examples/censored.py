"""Weibull regression with right censoring.

Data: 137 veterans with lung cancer (Kalbfleisch and Prentice, 1980), from R's survival.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd
from formulaic import model_matrix

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.Censored:
    lifetime = hola.Weibull(p["shape"], jnp.exp(d["X"] @ p["beta"]))
    return hola.Censored(lifetime, upper=jnp.where(d["died"], jnp.inf, d["time"]))


model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[-1]), "shape": hola.positive()},
    distribution=distribution,
)

table = pd.read_csv(Path(__file__).parent / "data" / "veteran.csv")
data = {
    "y": table.time,
    "time": table.time,
    "died": table.status,
    "X": model_matrix("trt + karno", table),
}
interest, value = "trt", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
