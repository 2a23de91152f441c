"""Nonlinear regression, with a variance that grows as a power of time.

Data: the calcium uptake of 27 cell suspensions (Rawlings, 1988), from R's boot.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import hola
from hola import Array, Arrays


def uptake(p: Arrays, time: Array) -> Array:
    return p["plateau"] * (1 - jnp.exp(-p["rate"] * time))


def distribution(p: Arrays, d: Arrays) -> hola.Normal:
    return hola.Normal(uptake(p, d["time"]), var=p["var"] * (1 + d["time"]) ** p["power"])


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
    print(fit.confint(lambda p: uptake(p, np.array([1.0, 5.0, 15.0]))).to_frame())
