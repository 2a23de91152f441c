"""A distribution of NumPyro's, with its parameters in an Equinox module.

The module first holds each parameter's range. `p` and `fit.params` are then the same module, with
numbers in it, so its methods serve as functions of interest.
Data: maxima of four readings of ozone in New York (Chambers et al., 1983), from R's datasets.
"""

from pathlib import Path

import equinox
import numpyro.distributions as numpyro
import pandas as pd

import hola
from hola import Array


class Maxima(equinox.Module):
    location: object
    scale: object

    def distribution(self) -> numpyro.Gumbel:
        return numpyro.Gumbel(self.location, self.scale)

    def once_in_100(self) -> Array:
        return self.distribution().icdf(0.99)


model = hola.Model(
    Maxima(hola.real(), hola.positive()),
    distribution=lambda p, d: Maxima.distribution(p),  # type: ignore[arg-type]
    start=lambda d: Maxima(d["y"].mean(), d["y"].std()),
)

data = {"y": pd.read_csv(Path(__file__).parent / "data" / "ozone_maxima.csv").y}
interest, value = Maxima.once_in_100, 150.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")  # type: ignore[arg-type]
