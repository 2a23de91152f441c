"""Logistic regression with an intercept for each of 83 matched sets.

Maximum likelihood is far off with so many nuisance parameters. The default interval, by the
modified profile likelihood, comes near conditional inference.
Data: infertility after abortion (Trichopoulos et al., 1976), from R's datasets.
"""

from pathlib import Path

import pandas as pd

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.Binomial:
    return hola.Binomial(1, logits=p["alpha"][d["set"]] + d["X"] @ p["beta"])


model = hola.Model(
    {"beta": hola.real(2), "alpha": hola.real(lambda d: int(d["set"].max()) + 1)},
    distribution=distribution,
    start=lambda d: {"beta": 0.0, "alpha": 0.0},  # the likelihood is concave
)

table = pd.read_csv(Path(__file__).parent / "data" / "infert.csv")
data = {"y": table.case, "X": table[["spontaneous", "induced"]], "set": table.stratum - 1}
interest, value = "spontaneous", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
