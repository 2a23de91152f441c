"""The hypergeometric-normal model for 2×2 tables (Stijnen, Hamza and Özdemir, 2010).

Given a table's margins, the treated arm's events have Fisher's noncentral hypergeometric
distribution. Its log odds ratio is N(beta, tau2), however common the events are.
Data: 19 trials of remedies for irritable bowel syndrome (Dorn et al., 2007), from R's metadat.
"""

from pathlib import Path

import pandas as pd

import hola

model = hola.models.hypergeometric_normal.model

table = pd.read_csv(Path(__file__).parent / "data" / "dorn2007.csv")
data = hola.models.hypergeometric_normal.from_counts(
    table[["ai", "ci"]].to_numpy(), table[["n1i", "n2i"]].to_numpy()
)
interest, value = "beta", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
