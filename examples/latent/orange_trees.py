"""A logistic curve with a random asymptote. That enters linearly, so integration is exact.

Data: the girth of five orange trees (Draper and Smith, 1998), from R's datasets.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd

import hola

model = hola.Model(
    {"top": hola.real(), "middle": hola.real(), "scale": hola.positive()}
    | {"tau2": hola.nonnegative(), "var": hola.positive()},
    latent=lambda p, d: {"own_top": hola.Normal(jnp.full(5, p["top"]), var=p["tau2"])},
    distribution=lambda p, d: hola.Normal(
        p["own_top"][d["tree"]] / (1 + jnp.exp((p["middle"] - d["age"]) / p["scale"])), var=p["var"]
    ),
)

table = pd.read_csv(Path(__file__).parents[1] / "data" / "orange.csv")
data = {"y": table.circumference, "age": table.age, "tree": table.Tree - 1}
interest, value = "top", 160.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), sep="\n\n")
