"""Gamma regression with the inverse link, and mean bias reduction.

The likelihood is undefined wherever a mean would be negative. The data are made up.
"""

from pathlib import Path

import pandas as pd
from formulaic import model_matrix

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.Gamma:
    return hola.Gamma(1 / p["dispersion"], d["X"] @ p["beta"] / p["dispersion"])


model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[1]), "dispersion": hola.positive()},
    distribution=distribution,
)

table = pd.read_csv(Path(__file__).parent / "data" / "gamma.csv")
data = {"y": table.y, "X": model_matrix("x + g", table)}
estimator, interest, value = "mean", "x", 0.0

if __name__ == "__main__":
    fit = model.fit(data, estimator)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
