"""Binary answers of 316 people to 24 items, by Laplace's method.

Data: verbal aggression (De Boeck and Wilson, 2004), from R's lme4.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd
from formulaic import model_matrix

import hola

model = hola.Model(
    {"beta": hola.real(6), "tau2": hola.nonnegative(2)},
    latent=lambda p, d: {
        "person": hola.Normal(jnp.zeros(len(d["y"]) // 24), var=p["tau2"][0]),
        "item": hola.Normal(jnp.zeros(24), var=p["tau2"][1]),
    },
    distribution=lambda p, d: hola.Binomial(
        1, logits=d["X"] @ p["beta"] + p["person"][d["id"]] + p["item"][d["item"]]
    ),
)

table = pd.read_csv(Path(__file__).parents[1] / "data" / "verbagg.csv")
data = {name: table[name].factorize()[0] for name in ("id", "item")}
data |= {"y": table.r2 == "Y", "X": model_matrix("Anger + Gender + btype + situ", table)}
interest, value = "situ[T.self]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), sep="\n\n")
