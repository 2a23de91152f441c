"""The binomial-normal model for 2×2 tables, as bundled. Its beta is a log risk ratio.

Data: 18 trials of coated catheters (Niel-Weise, Stijnen and van den Broek, 2007), from R's metadat.
"""

from pathlib import Path

import pandas as pd

import hola

model = hola.models.binomial_normal.model

table = pd.read_csv(Path(__file__).parent / "data" / "nielweise2007.csv")
data = {"y": table[["ai", "ci"]].to_numpy(), "n": table[["n1i", "n2i"]].to_numpy()}
interest, value = "beta", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
