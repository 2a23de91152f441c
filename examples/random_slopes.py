"""A linear mixed model with a random intercept and slope: one normal block for each person.

Data: reaction times of 18 people deprived of sleep (Belenky et al., 2003), from R's lme4.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from formulaic import model_matrix

import hola
from hola import Array, Arrays


def covariance(p: Arrays) -> Array:
    return p["sd"][:, None] * p["sd"] * jnp.where(np.eye(2), 1.0, p["rho"])


def distribution(p: Arrays, d: Arrays) -> hola.MultivariateNormal:
    X = d["X"]  # people × days × 2
    cov = X @ covariance(p) @ X.mT + p["residual"] ** 2 * np.eye(X.shape[1])
    return hola.MultivariateNormal(X @ p["beta"], cov)


model = hola.Model(
    {
        "beta": hola.real(2),
        "sd": hola.nonnegative(2),
        "rho": hola.between(-1, 1),
        "residual": hola.positive(),
    },
    distribution=distribution,
    start=lambda d: {"beta": 0.0, "sd": d["y"].std() / 4, "residual": d["y"].std()},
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
