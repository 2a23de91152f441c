"""Multivariate meta-regression: study i's effects are N(X_i·beta, V_i + Z_i T Z_iᵀ).

V_i is their known covariance, and row j of Z_i marks which outcome effect j is of. So a study may
lack some outcomes. T is unstructured in `model`, and simpler in `diagonal` and `compound`.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

import hola
from hola import Array, Arrays
from hola.models.meta_analysis import mean_penalty
from hola.models.multilevel import spread


def outcomes(d: Arrays) -> int:
    return d["Z"].shape[-1]


def between_studies(p: Arrays, size: int) -> Array:
    """T. A compound one is given by its eigenvalues, along the outcomes' sum and across it."""
    if "along" in p:
        return p["across"] * np.eye(size) + (p["along"] - p["across"]) / size
    return p["T"] if "T" in p else p["tau2"] * np.eye(size)


def distribution(p: Arrays, d: Arrays) -> hola.MultivariateNormal:
    cov = d["V"] + jnp.einsum("kia,ab,kjb->kij", d["Z"], between_studies(p, outcomes(d)), d["Z"])
    return hola.MultivariateNormal(d["X"] @ p["beta"], cov, present=d["present"])


BETA = {"beta": hola.real(lambda d: d["X"].shape[-1])}
SHARES = (0.5, 0.005)  # of the effects' variance, to start from

model = hola.Model(
    params=BETA | {"T": hola.covariance(outcomes)},
    distribution=distribution,
    start=lambda d: [{"T": share * spread(d) * np.eye(outcomes(d))} for share in SHARES],
    penalties={"mean": mean_penalty},
)
diagonal = dataclasses.replace(
    model,
    params=BETA | {"tau2": hola.nonnegative(outcomes)},
    start=lambda d: [{"tau2": share * spread(d)} for share in SHARES],
)
compound = dataclasses.replace(
    model,
    params=BETA | {"along": hola.nonnegative(), "across": hola.nonnegative()},
    start=lambda d: [{"along": s * spread(d), "across": s * spread(d)} for s in SHARES],
)
