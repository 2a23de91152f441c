"""Negative binomial regression: a Poisson count whose mean has a gamma multiplier.

Data: days absent from school of 146 children (Quine; Aitkin, 1978), from R's MASS.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd
from formulaic import model_matrix

import hola

model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[-1]), "size": hola.positive()},
    distribution=lambda p, d: hola.NegativeBinomial(jnp.exp(d["X"] @ p["beta"]), size=p["size"]),
)

table = pd.read_csv(Path(__file__).parent / "data" / "quine.csv")
data = {"y": table.Days, "X": model_matrix("Eth + Sex + Age + Lrn", table)}
interest, value = "Eth[T.N]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
