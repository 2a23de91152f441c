"""Random-effects meta-regression: y_i ~ N(x_i·beta, v_i + tau2), with known variances v_i."""

import hola
from hola import Arrays
from hola.models.meta_analysis import mean_penalty, median_penalty, tau2_grid


def distribution(p: Arrays, d: Arrays) -> hola.Normal:
    return hola.Normal(d["X"] @ p["beta"], var=d["v"] + p["tau2"])


model = hola.Model(
    params={"beta": hola.real(lambda d: d["X"].shape[1]), "tau2": hola.nonnegative()},
    distribution=distribution,
    start=lambda d: {"beta": 0.0, "tau2": tau2_grid(d)},
    penalties={"mean": mean_penalty, "median": median_penalty},
    rows={"y": hola.real(), "v": hola.positive(), "X": hola.real(-1)},
)
