"""Poisson counts with an effect for each chick, each brood and each place, by Laplace's method.

Data: ticks on 403 red grouse chicks (Elston et al., 2001), from R's lme4.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd
from formulaic import model_matrix

import hola

LEVELS = {"BROOD": 118, "INDEX": 403, "LOCATION": 63}
model = hola.Model(
    {"beta": hola.real(4), "tau2": hola.nonnegative(3)},
    latent=lambda p, d: {
        name: hola.Normal(jnp.zeros(count), var=p["tau2"][k])
        for k, (name, count) in enumerate(LEVELS.items())
    },
    distribution=lambda p, d: hola.Poisson(
        log_rate=d["X"] @ p["beta"] + sum(p[name][d[name]] for name in LEVELS)
    ),
)

table = pd.read_csv(Path(__file__).parents[1] / "data" / "grouseticks.csv")
data = {name: table[name].factorize()[0] for name in LEVELS}
data |= {"y": table.TICKS, "X": model_matrix("C(YEAR) + cHEIGHT", table)}
interest, value = "cHEIGHT", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), sep="\n\n")
