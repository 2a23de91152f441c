"""Pupils who pass from 148 primary schools to 19 secondary ones: crossed factors, and 3,435 rows.

Data: attainment at 16 in Fife (Paterson, 1991), from R's mlmRev.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd
from formulaic import model_matrix

import hola

model = hola.Model(
    {"beta": hola.real(3), "tau2": hola.nonnegative(2), "var": hola.positive()},
    latent=lambda p, d: {
        "primary": hola.Normal(jnp.zeros(148), var=p["tau2"][0]),
        "second": hola.Normal(jnp.zeros(19), var=p["tau2"][1]),
    },
    distribution=lambda p, d: hola.Normal(
        d["X"] @ p["beta"] + p["primary"][d["primary"]] + p["second"][d["second"]], var=p["var"]
    ),
)

table = pd.read_csv(Path(__file__).parents[1] / "data" / "scotssec.csv")
data = {name: table[name].factorize()[0] for name in ("primary", "second")}
data |= {"y": table.attain, "X": model_matrix("verbal + sex", table)}
interest, value = "sex[T.M]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), sep="\n\n")
