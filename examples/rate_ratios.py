"""A random-effects meta-analysis of log rate ratios, with one large trial among small ones.

Unguarded, r* alone rejects; r gives a p-value of 0.077, and the bootstrap 0.063.
Data: 9 trials of coated catheters (Niel-Weise, Stijnen and van den Broek, 2008), from R's metadat.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import hola

model = hola.Model(
    {"beta": hola.real(), "tau2": hola.nonnegative()},
    distribution=lambda p, d: hola.Normal(p["beta"], var=d["v"] + p["tau2"]),
)

table = pd.read_csv(Path(__file__).parent / "data" / "nielweise2008.csv")
events = table[["x1i", "x2i"]].to_numpy()
events = events + 0.5 * (events == 0).any(axis=1, keepdims=True)
log_rates = np.log(events / table[["t1i", "t2i"]].to_numpy())
data = {"y": log_rates[:, 0] - log_rates[:, 1], "v": (1 / events).sum(axis=1)}
interest, value = "beta", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
