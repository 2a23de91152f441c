"""Proportional odds for an ordered response: logit P(Y ≤ k) = cut_k − x·beta.

Data: how satisfied 1,681 tenants in Copenhagen were (Madsen, 1976), from R's MASS.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd
from formulaic import model_matrix

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.Categorical:
    below = jax.nn.sigmoid(p["cuts"] - (d["X"] @ p["beta"])[:, None])
    return hola.Categorical(jnp.diff(below, prepend=0.0, append=1.0))


model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[-1]), "cuts": hola.ordered(2)},
    distribution=distribution,
)

table = pd.read_csv(Path(__file__).parent / "data" / "housing.csv")
table["Infl"] = pd.Categorical(table.Infl, ["Low", "Medium", "High"])
table["Type"] = pd.Categorical(table.Type, ["Tower", "Apartment", "Atrium", "Terrace"])
table["Cont"] = pd.Categorical(table.Cont, ["Low", "High"])
data = {
    "y": table.Sat.map({"Low": 0, "Medium": 1, "High": 2}),
    "X": model_matrix("Infl + Type + Cont", table).drop(columns="Intercept"),
}
interest, value, weights = "Cont[T.High]", 0.0, table.Freq

if __name__ == "__main__":
    fit = model.fit(data, weights=weights)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
