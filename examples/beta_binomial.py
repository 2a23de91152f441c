"""Beta-binomial regression: each row's chance is drawn from a beta distribution.

Data: new cases of pleuropneumonia in 15 herds of cattle (Lesnoff et al., 2004), from R's lme4.
"""

from pathlib import Path

import jax
import pandas as pd
from formulaic import model_matrix
from jax.scipy import special

import hola
from hola import Array, Arrays


def shapes(p: Arrays, d: Arrays) -> tuple[Array, Array]:
    mean = jax.nn.sigmoid(d["X"] @ p["beta"])
    return p["precision"] * mean, p["precision"] * (1 - mean)


def loglik(p: Arrays, d: Arrays) -> Array:
    (a, b), log_gamma = shapes(p, d), special.gammaln
    after = log_gamma(a + d["y"]) + log_gamma(b + d["n"] - d["y"]) - log_gamma(a + b + d["n"])
    return after - (log_gamma(a) + log_gamma(b) - log_gamma(a + b))


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    first, second = jax.random.split(key)
    chances = hola.Beta(*shapes(p, d)).sample(first)
    return {"y": hola.Binomial(d["n"], probs=chances).sample(second)}


model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[1]), "precision": hola.positive()},
    loglik=loglik,
    simulate=simulate,
)

table = pd.read_csv(Path(__file__).parent / "data" / "cbpp.csv")
data = {"y": table.incidence, "n": table["size"], "X": model_matrix("C(period)", table)}
interest, value = "C(period)[T.2]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
