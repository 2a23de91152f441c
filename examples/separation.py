"""Firth's (1993) penalised logistic regression, where maximum likelihood is infinite.

With a coefficient held fixed, the penalised likelihood has several maxima. The data are made up.
"""

from pathlib import Path

import pandas as pd
from formulaic import model_matrix

import hola

model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[1])},
    distribution=lambda p, d: hola.Binomial(1, logits=d["X"] @ p["beta"]),
    penalties={"mean": lambda p, d, information: information.logdet() / 2},
)

table = pd.read_csv(Path(__file__).parent / "data" / "separated.csv")
data = {"y": table.y, "X": model_matrix("x1 + x2 + x3", table)}
estimator, interest, value = "mean", "x2", 10.0

if __name__ == "__main__":
    fit = model.fit(data, estimator)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
