"""Network meta-analysis of log odds ratios, each arm against its trial's first.

Contrasts in one trial share that arm, and their random effects have the correlation ½.
Data: 24 trials of counselling to stop smoking (Hasselblad, 1998), from R's metadat.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.LowRankNormal:
    own, shared = d["v"] + p["tau2"] / 2, d["v_first"][:, 0] + p["tau2"] / 2
    return hola.LowRankNormal(d["X"] @ p["beta"], var=own, cov=shared, present=d["present"])


model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[-1]), "tau2": hola.nonnegative()},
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
long = {
    "y": contrasts.y,
    "X": contrasts[["grp_counseling", "ind_counseling", "self_help"]],
    "v": arms.v[later],
    "v_first": first.v,
}
data = hola.blocks(table.study[later], long)
interest, value = "beta[1]", 0.0  # individual counselling

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
