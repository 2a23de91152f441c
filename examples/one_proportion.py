"""Meta-analysis of one proportion, by the bundled binomial-normal model.

Data: 14 studies of a therapy for vasospasm (Pritz, 1997), from R's metadat.
"""

from pathlib import Path

import pandas as pd

import hola

model = hola.models.proportions.model

table = pd.read_csv(Path(__file__).parent / "data" / "pritz1997.csv")
data = {"y": table.xi, "n": table.ni}
interest, value = "beta", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
