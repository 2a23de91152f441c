"""Logistic regression with six covariates on very different scales.

Data: calcium oxalate crystals in 77 specimens of urine (Andrews and Herzberg, 1985), from R's boot.
"""

from pathlib import Path

import pandas as pd

import hola

model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[1])},
    distribution=lambda p, d: hola.Binomial(1, logits=d["X"] @ p["beta"]),
)

table = pd.read_csv(Path(__file__).parent / "data" / "urine.csv")
data = {"y": table.r, "X": table.drop(columns="r").assign(Intercept=1)}
interest, value = "urea", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
