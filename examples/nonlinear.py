"""Nonlinear regression, with a variance that grows as a power of time.

Data: the calcium uptake of 27 cell suspensions (Rawlings, 1988), from R's boot.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.Normal:
    mean = p["plateau"] * (1 - jnp.exp(-p["rate"] * d["time"]))
    return hola.Normal(mean, var=p["var"] * (1 + d["time"]) ** p["power"])


model = hola.Model(
    {"plateau": hola.real(), "rate": hola.positive(), "var": hola.positive(), "power": hola.real()},
    distribution=distribution,
)

table = pd.read_csv(Path(__file__).parent / "data" / "calcium.csv")
data = {"y": table.cal, "time": table.time}
interest, value = "rate", 0.15

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
