"""Weibull regression, and the chance of surviving 130 weeks at a white cell count of 10,000.

Data: 17 patients with leukaemia (Feigl and Zelen, 1965), from R's MASS.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import hola
from hola import Array, Arrays


def lifetime(p: Arrays, x: Array | float) -> hola.Weibull:
    return hola.Weibull(p["shape"], jnp.exp(p["intercept"] + p["slope"] * x))


def log_survival(p: Arrays) -> Array:
    return lifetime(p, 4.0).log_tails(np.array(130.0))[1]


model = hola.Model(
    {"intercept": hola.real(), "slope": hola.real(), "shape": hola.positive()},
    distribution=lambda p, d: lifetime(p, d["x"]),
)

table = pd.read_csv(Path(__file__).parent / "data" / "leuk.csv")
data = {"y": table.time, "x": np.log10(table.wbc)}
interest, value = log_survival, np.log(0.03)

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
