"""Weibull regression, and the chance of surviving 130 weeks at a white cell count of 10,000.

Data: 17 patients with leukaemia (Feigl and Zelen, 1965), from R's MASS.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import hola
from hola import Array, Arrays


def log_hazard_ratio(p: Arrays, x: Array | float) -> Array:
    return p["intercept"] + p["slope"] * x


def loglik(p: Arrays, d: Arrays) -> Array:
    log_cumulative = p["shape"] * jnp.log(d["y"]) + log_hazard_ratio(p, d["x"])
    return jnp.log(p["shape"] / d["y"]) + log_cumulative - jnp.exp(log_cumulative)


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    cumulative = jax.random.exponential(key, d["y"].shape)
    return {"y": (cumulative * jnp.exp(-log_hazard_ratio(p, d["x"]))) ** (1 / p["shape"])}


def log_survival(p: Arrays) -> Array:
    return -(130 ** p["shape"]) * jnp.exp(log_hazard_ratio(p, 4.0))


model = hola.Model(
    {"intercept": hola.real(), "slope": hola.real(), "shape": hola.positive()},
    loglik=loglik,
    simulate=simulate,
)

table = pd.read_csv(Path(__file__).parent / "data" / "leuk.csv")
data = {"y": table.time, "x": np.log10(table.wbc)}
interest, value = log_survival, np.log(0.03)

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
