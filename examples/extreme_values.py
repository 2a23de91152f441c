"""The generalised extreme value distribution, and its 0.99 quantile.

The support depends on the parameters, so r* comes from the tangent exponential model.
Data: maxima of four readings of ozone in New York (Chambers et al., 1983), from R's datasets.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import hola
from hola import Array, Arrays


def once_in_100(p: Arrays) -> Array:
    return hola.GEV(**p).quantile(0.99)


model = hola.Model(
    {"loc": hola.real(), "scale": hola.positive(), "shape": hola.real()},
    distribution=lambda p, d: hola.GEV(**p),
)

table = pd.read_csv(Path(__file__).parent / "data" / "ozone_maxima.csv")
data = {"y": table.y}
interest, value, method = once_in_100, 200.0, "tem"

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value, method), fit.confint(interest, method=method), sep="\n\n")
    levels = lambda p: hola.GEV(**p).quantile(1 - 1 / np.array([2, 5, 10, 20, 50]))
    print(fit.confint(levels, method=method).to_frame())
