"""Multivariate meta-analysis of two outcomes, with an unstructured covariance.

Data: 5 trials of treatments for periodontal disease (Berkey et al., 1998), from R's metadat.
"""

from pathlib import Path

import pandas as pd

import hola

model = hola.Model(
    {"beta": hola.real(2), "T": hola.covariance(2)},
    distribution=lambda p, d: hola.MultivariateNormal(p["beta"], d["V"] + p["T"]),
    penalties={"mean": lambda p, d, information: -information.logdet("beta") / 2},  # REML
)

table = pd.read_csv(Path(__file__).parent / "data" / "berkey1998.csv")
data = {
    "y": table.pivot(index="trial", columns="outcome", values="yi")[["PD", "AL"]],
    "V": table[["v1i", "v2i"]].to_numpy().reshape(-1, 2, 2),
}
interest, value = "beta[0]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
