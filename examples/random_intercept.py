"""Logistic regression with a random intercept for each herd, by adaptive quadrature.

A period in which a herd was not seen has no animals, and so adds nothing.
Data: new cases of pleuropneumonia in 15 herds of cattle (Lesnoff et al., 2004), from R's lme4.
"""

from pathlib import Path

import pandas as pd
from formulaic import model_matrix

import hola

model = hola.models.logistic_mixed.model

table = pd.read_csv(Path(__file__).parent / "data" / "cbpp.csv")
X = model_matrix("C(period)", table)
data = hola.blocks(table.herd, {"y": table.incidence, "n": table["size"], "X": X})
interest, value = "beta[1]", 0.0  # period 2

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
