"""A random-effects meta-analysis whose likelihood is nearly flat in tau2.

Unguarded, r* alone rejects; other methods give p = 0.11 to 0.17. The data are made up.
"""

from pathlib import Path

import pandas as pd

import hola

model = hola.Model(
    {"beta": hola.real(), "tau2": hola.nonnegative()},
    distribution=lambda p, d: hola.Normal(p["beta"], var=d["v"] + p["tau2"]),
)

table = pd.read_csv(Path(__file__).parent / "data" / "flat24.csv")
data = {"y": table.y, "v": table.v}
interest, value = "beta", 0.31

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
