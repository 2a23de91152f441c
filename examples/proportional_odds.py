"""Proportional odds for an ordered response: logit P(Y ≤ k) = cut_k − x·beta.

Data: how satisfied 1,681 tenants in Copenhagen were (Madsen, 1976), from R's MASS.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd
from formulaic import model_matrix

import hola
from hola import Array, Arrays


def cuts(p: Arrays) -> Array:
    return jnp.stack([p["cut"], p["cut"] + p["gap"]])


def loglik(p: Arrays, d: Arrays) -> Array:
    below = jax.nn.sigmoid(cuts(p) - (d["X"] @ p["beta"])[:, None])
    chances = jnp.diff(below, prepend=0.0, append=1.0)
    return jnp.log(jnp.sum(chances * jax.nn.one_hot(d["y"], 3), axis=1))


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    latent = d["X"] @ p["beta"] + jax.random.logistic(key, d["y"].shape)
    return {"y": jnp.sum(latent[:, None] > cuts(p), axis=1)}


model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[1]), "cut": hola.real(), "gap": hola.positive()},
    loglik=loglik,
    simulate=simulate,
)

table = pd.read_csv(Path(__file__).parent / "data" / "housing.csv")
people = table.loc[table.index.repeat(table.Freq)].reset_index()
people["Infl"] = pd.Categorical(people.Infl, ["Low", "Medium", "High"])
people["Type"] = pd.Categorical(people.Type, ["Tower", "Apartment", "Atrium", "Terrace"])
people["Cont"] = pd.Categorical(people.Cont, ["Low", "High"])
data = {
    "y": people.Sat.map({"Low": 0, "Medium": 1, "High": 2}),
    "X": model_matrix("Infl + Type + Cont", people).drop(columns="Intercept"),
}
interest, value = "Cont[T.High]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
