"""A stationary AR(1) series, written as one normal vector.

Data: 48 readings of luteinising hormone (Diggle, 1990), from R's datasets.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.MultivariateNormal:
    time = np.arange(len(d["y"]))
    powers = jnp.cumprod(jnp.where(time == 0, 1.0, p["rho"]))  # smooth through rho = 0
    correlation = powers[np.abs(time[:, None] - time)]
    return hola.MultivariateNormal(p["mean"], p["var"] / (1 - p["rho"] ** 2) * correlation)


model = hola.Model(
    {"mean": hola.real(), "var": hola.positive(), "rho": hola.between(-1, 1)},
    distribution=distribution,
)

table = pd.read_csv(Path(__file__).parent / "data" / "lh.csv")
data = {"y": table.y}
interest, value = "rho", 0.765

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
