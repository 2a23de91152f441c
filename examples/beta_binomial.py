"""Beta-binomial regression: each row's chance is drawn from a beta distribution.

Data: new cases of pleuropneumonia in 15 herds of cattle (Lesnoff et al., 2004), from R's lme4.
"""

from pathlib import Path

import jax
import pandas as pd
from formulaic import model_matrix

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.BetaBinomial:
    mean = jax.nn.sigmoid(d["X"] @ p["beta"])
    return hola.BetaBinomial(d["n"], p["precision"] * mean, p["precision"] * (1 - mean))


model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[-1]), "precision": hola.positive()},
    distribution=distribution,
)

table = pd.read_csv(Path(__file__).parent / "data" / "cbpp.csv")
data = {"y": table.incidence, "n": table["size"], "X": model_matrix("C(period)", table)}
interest, value = "C(period)[T.2]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
