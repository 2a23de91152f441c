"""A linear mixed model with a random intercept and slope: one normal block for each person.

Data: reaction times of 18 people deprived of sleep (Belenky et al., 2003), from R's lme4.
"""

from pathlib import Path

import pandas as pd
from formulaic import model_matrix

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.LowRankNormal:
    X = d["X"]  # people × days × 2
    return hola.LowRankNormal(X @ p["beta"], var=p["var"], cov=p["T"], loadings=X)


model = hola.Model(
    {"beta": hola.real(2), "T": hola.covariance(2), "var": hola.positive()},
    distribution=distribution,
)

table = pd.read_csv(Path(__file__).parent / "data" / "sleepstudy.csv")
data = {
    "y": table.Reaction.to_numpy().reshape(18, 10),
    "X": model_matrix("Days", table).to_numpy().reshape(18, 10, 2),
}
interest, value = "beta[1]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
