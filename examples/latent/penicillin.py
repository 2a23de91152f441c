"""Two crossed factors in a normal model, which hola integrates exactly.

Data: the zones of inhibition of 6 samples of penicillin on 24 plates (Davies and Goldsmith, 1972),
from R's lme4.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd

import hola

model = hola.Model(
    {"mean": hola.real(), "tau2": hola.nonnegative(2), "var": hola.positive()},
    latent=lambda p, d: {
        "plate": hola.Normal(jnp.zeros(24), var=p["tau2"][0]),
        "sample": hola.Normal(jnp.zeros(6), var=p["tau2"][1]),
    },
    distribution=lambda p, d: hola.Normal(
        p["mean"] + p["plate"][d["plate"]] + p["sample"][d["sample"]], var=p["var"]
    ),
)

table = pd.read_csv(Path(__file__).parents[1] / "data" / "penicillin.csv")
data = {name: table[name].factorize()[0] for name in ("plate", "sample")} | {"y": table.diameter}
interest, value = "mean", 21.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), sep="\n\n")
