"""Neyman and Scott's (1948) problem: a mean for each pair, and one variance.

Maximum likelihood gives half the variance. r* mends most of that, but with 160 pairs its interval
covers only about 86% of the time. The default is the restricted r*, which gives the exact interval.
Data: scores of two pupils in each school (Raudenbush and Bryk, 2002), from R's nlme.
"""

from pathlib import Path

import pandas as pd

import hola

model = hola.Model(
    {"var": hola.positive(), "means": hola.real(lambda d: len(d["y"]))},
    distribution=lambda p, d: hola.Normal(p["means"][:, None], var=p["var"]),
)

table = pd.read_csv(Path(__file__).parent / "data" / "pairs.csv")
data = {"y": table.to_numpy()}
interest, value = "var", 40.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
