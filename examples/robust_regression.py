"""Linear regression with errors from Student's t on 4 degrees of freedom.

Data: 21 days of a plant that oxidises ammonia (Brownlee, 1965), from R's datasets.
"""

from pathlib import Path

import pandas as pd

import hola

model = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[-1]), "scale": hola.positive()},
    distribution=lambda p, d: hola.StudentT(4, d["X"] @ p["beta"], p["scale"]),
)

table = pd.read_csv(Path(__file__).parent / "data" / "stackloss.csv")
data = {"y": table["stack.loss"], "X": table.drop(columns="stack.loss").assign(Intercept=1)}
interest, value = "Water.Temp", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
