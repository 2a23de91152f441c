"""Bivariate random-effects meta-analysis with an unstructured covariance.

Row i of `y` holds two outcomes with the known covariance `v[i]`. Their true values have the means
`beta`, the standard deviations `tau` and the correlation `rho`.
"""

import jax.numpy as jnp
import numpy as np

import hola
from hola import Array, Arrays


def distribution(p: Arrays, d: Arrays) -> hola.MultivariateNormal:
    correlation = jnp.where(np.eye(2), 1.0, p["rho"])
    return hola.MultivariateNormal(
        p["beta"], cov=d["v"] + p["tau"][:, None] * p["tau"] * correlation
    )


def start(d: Arrays) -> list[dict[str, Array | float]]:
    centre, spread = d["y"].mean(axis=0), d["y"].std(axis=0)
    shapes = [(1.0, 0.0), (1.0, 0.9), (1.0, -0.9), (0.2, 0.9), (0.2, -0.9)]
    return [{"beta": centre, "tau": share * spread, "rho": rho} for share, rho in shapes]


model = hola.Model(
    params={"beta": hola.real(2), "tau": hola.nonnegative(2), "rho": hola.between(-1, 1)},
    distribution=distribution,
    start=start,
    rows={"y": hola.real(2), "v": hola.real((2, 2))},
)
