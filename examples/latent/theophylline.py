"""One compartment, with a log absorption rate and a log clearance for each subject, by quadrature.

Data: theophylline in the serum of 12 subjects (Boeckmann, Sheiner and Beal, 1994), from R's
datasets.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd

import hola


def concentration(p: hola.Arrays, d: hola.Arrays) -> hola.Normal:
    absorption, clearance = jnp.exp(p["logs"][d["Subject"]]).T
    decay = jnp.exp(-p["elimination"] * d["Time"]) - jnp.exp(-absorption * d["Time"])
    height = d["Dose"] * p["elimination"] * absorption / clearance / (absorption - p["elimination"])
    return hola.Normal(height * decay, var=p["var"])


model = hola.Model(
    {"elimination": hola.positive(), "mu": hola.real(2)}
    | {"tau2": hola.nonnegative(2), "var": hola.positive()},
    latent=lambda p, d: {"logs": hola.Normal(jnp.zeros((12, 2)) + p["mu"], var=p["tau2"])},
    distribution=concentration,
)

table = pd.read_csv(Path(__file__).parents[1] / "data" / "theoph_all.csv")
data = table.assign(y=table.conc, Subject=table.Subject - 1)
interest, value = "elimination", 0.1

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), sep="\n\n")
