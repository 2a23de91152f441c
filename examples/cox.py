"""Cox's (1972) partial likelihood, with Breslow's rule for ties. With no simulator, it gets r.

Data: 137 veterans with lung cancer (Kalbfleisch and Prentice, 1980), from R's survival.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd
from formulaic import model_matrix

import hola
from hola import Array, Arrays


def loglik(p: Arrays, d: Arrays) -> Array:
    risk, at_risk = d["X"] @ p["beta"], d["time"] >= d["time"][:, None]
    return d["died"] * (risk - jnp.log(at_risk @ jnp.exp(risk)))


model = hola.Model({"beta": hola.real(lambda d: d["X"].shape[1])}, loglik=loglik)

table = pd.read_csv(Path(__file__).parent / "data" / "veteran.csv")
X = model_matrix("trt + karno + age + celltype", table).drop(columns="Intercept")
data = {"time": table.time, "died": table.status, "X": X}
interest, value, method = "trt", 0.0, "r"

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value, method), fit.confint(interest, method=method), sep="\n\n")
