"""Casks nested in batches, in a normal model.

Data: the strength of a chemical paste, twice for each of 3 casks in 10 batches (Davies and
Goldsmith, 1972), from R's lme4.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd

import hola

model = hola.Model(
    {"mean": hola.real(), "tau2": hola.nonnegative(2), "var": hola.positive()},
    latent=lambda p, d: {
        "batch": hola.Normal(jnp.zeros(10), var=p["tau2"][0]),
        "cask": hola.Normal(jnp.zeros((10, 3)), var=p["tau2"][1]),
    },
    distribution=lambda p, d: hola.Normal(
        p["mean"] + p["batch"][d["batch"]] + p["cask"][d["batch"], d["cask"]], var=p["var"]
    ),
)

table = pd.read_csv(Path(__file__).parents[1] / "data" / "pastes.csv")
data = {name: table[name].factorize()[0] for name in ("batch", "cask")} | {"y": table.strength}
interest, value = "mean", 59.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), sep="\n\n")
