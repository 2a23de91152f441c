"""Negative binomial counts, with sites crossed with species, by Laplace's method.

Data: salamanders in 23 streams (Price et al., 2016), from R's glmmTMB.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd
from formulaic import model_matrix

import hola

model = hola.Model(
    {"beta": hola.real(2), "tau2": hola.nonnegative(2), "size": hola.positive()},
    latent=lambda p, d: {
        "site": hola.Normal(jnp.zeros(23), var=p["tau2"][0]),
        "spp": hola.Normal(jnp.zeros(7), var=p["tau2"][1]),
    },
    distribution=lambda p, d: hola.NegativeBinomial(
        jnp.exp(d["X"] @ p["beta"] + p["site"][d["site"]] + p["spp"][d["spp"]]), size=p["size"]
    ),
)

table = pd.read_csv(Path(__file__).parents[1] / "data" / "salamanders.csv")
data = {name: table[name].factorize()[0] for name in ("site", "spp")}
data |= {"y": table["count"], "X": model_matrix("mined", table)}
interest, value = "mined[T.yes]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), sep="\n\n")
