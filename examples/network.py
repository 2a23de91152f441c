"""Network meta-analysis of log odds ratios, each arm against its trial's first.

Contrasts in one trial share that arm, and their random effects have the correlation ½.
Data: 24 trials of counselling to stop smoking (Hasselblad, 1998), from R's metadat.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.MultivariateNormal:
    together = d["trial"][:, None] == d["trial"]
    cov = together * (d["v_first"] + p["tau2"] / 2) + jnp.diag(d["v"] + p["tau2"] / 2)
    return hola.MultivariateNormal(d["X"] @ p["beta"], cov)


model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[1]), "tau2": hola.nonnegative()},
    distribution=distribution,
    penalties={"mean": lambda p, d, information: -information.logdet("beta") / 2},  # REML
)

table = pd.read_csv(Path(__file__).parent / "data" / "hasselblad1998.csv")
half = 0.5 * (table.xi == 0).groupby(table.study).transform("any")
quit_, rest = table.xi + half, table.ni - table.xi + half
arms = pd.get_dummies(table.trt, dtype=float).assign(y=np.log(quit_ / rest), v=1 / quit_ + 1 / rest)
later = table.study.duplicated()
first = arms.groupby(table.study).transform("first")[later]
contrasts = arms[later] - first
data = {
    "y": contrasts.y,
    "X": contrasts[["grp_counseling", "ind_counseling", "self_help"]],
    "v": arms.v[later],
    "v_first": first.v,
    "trial": table.study[later],
}
interest, value = "ind_counseling", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
