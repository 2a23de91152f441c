"""A split plot: each block has a plot for each variety, and each plot has four doses of nitrogen.

Data: yields of oats (Yates, 1935), from R's nlme.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd
from formulaic import model_matrix

import hola

model = hola.Model(
    {"beta": hola.real(4), "tau2": hola.nonnegative(2), "var": hola.positive()},
    latent=lambda p, d: {
        "block": hola.Normal(jnp.zeros(6), var=p["tau2"][0]),
        "plot": hola.Normal(jnp.zeros((6, 3)), var=p["tau2"][1]),
    },
    distribution=lambda p, d: hola.Normal(
        d["X"] @ p["beta"] + p["block"][d["Block"]] + p["plot"][d["Block"], d["Variety"]],
        var=p["var"],
    ),
)

table = pd.read_csv(Path(__file__).parents[1] / "data" / "oats.csv")
data = {name: table[name].factorize()[0] for name in ("Block", "Variety")}
data |= {"y": table["yield"], "X": model_matrix("nitro + Variety", table)}
interest, value = "Variety[T.Victory]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), sep="\n\n")
