"""The bivariate binomial model for sensitivity and specificity (Chu and Cole, 2006).

Data: ultrasound for thrombosis without symptoms (Kearon et al., 1998), from R's metadat.
"""

from pathlib import Path

import pandas as pd

import hola

model = hola.models.bivariate_binomial.model

table = pd.read_csv(Path(__file__).parent / "data" / "kearon1998.csv")
data = {"y": table[["tp", "tn"]].to_numpy(), "n": table[["diseased", "healthy"]].to_numpy()}
interest, value = "beta[0]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
