"""Three-level meta-analysis: schools within districts.

Data: 56 studies of modified school calendars (Konstantopoulos, 2011), from R's metadat.
"""

from pathlib import Path

import jax.numpy as jnp
import pandas as pd

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.MultivariateNormal:
    together = d["district"][:, None] == d["district"]
    cov = p["between"] * together + jnp.diag(p["within"] + d["v"])
    return hola.MultivariateNormal(p["beta"], cov)


model = hola.Model(
    {"beta": hola.real(), "between": hola.nonnegative(), "within": hola.nonnegative()},
    distribution=distribution,
    penalties={"mean": lambda p, d, information: -information.logdet("beta") / 2},  # REML
)

table = pd.read_csv(Path(__file__).parent / "data" / "konstantopoulos2011.csv")
data = {"y": table.yi, "v": table.vi, "district": table.district}
interest, value = "beta", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
