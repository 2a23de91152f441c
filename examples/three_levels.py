"""Three-level meta-analysis: schools within districts.

Data: 56 studies of modified school calendars (Konstantopoulos, 2011), from R's metadat.
"""

from pathlib import Path

import pandas as pd

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.LowRankNormal:
    return hola.LowRankNormal(
        p["beta"], var=d["v"] + p["within"], cov=p["between"], present=d["present"]
    )


model = hola.Model(
    {"beta": hola.real(), "between": hola.nonnegative(), "within": hola.nonnegative()},
    distribution=distribution,
    penalties={"mean": lambda p, d, information: -information.logdet("beta") / 2},  # REML
)

table = pd.read_csv(Path(__file__).parent / "data" / "konstantopoulos2011.csv")
data = hola.blocks(table.district, {"y": table.yi, "v": table.vi})
interest, value = "beta", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
