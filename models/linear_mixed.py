"""A linear mixed model: group i's responses are N(X_i·beta, Z_i T Z_iᵀ + var I).

T is the covariance of the random effects. It is unstructured in `model`; in `diagonal` they are
uncorrelated. `hola.blocks` makes the entries from long data, with groups of any sizes.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

import hola
from hola import Arrays
from hola.models.meta_analysis import mean_penalty
from hola.models.multilevel import layout, present, spread
from hola.models.multivariate import BETA, SHARES, between_studies, outcomes


def distribution(p: Arrays, d: Arrays) -> hola.LowRankNormal:
    cov, mean = between_studies(p, outcomes(d)), d["X"] @ p["beta"]
    return hola.LowRankNormal(mean, var=p["var"], cov=cov, loadings=d["Z"], **layout(d))


def variances(d: Arrays, share: float) -> hola.Array:
    """With which each random effect would explain that share of the responses' variance."""
    return share * spread(d) * present(d).sum() / jnp.sum(d["Z"] ** 2, axis=(0, 1))


model = hola.Model(
    params=BETA | {"T": hola.covariance(outcomes), "var": hola.positive()},
    distribution=distribution,
    start=lambda d: [
        {"T": variances(d, share) * np.eye(outcomes(d)), "var": spread(d) / 2} for share in SHARES
    ],
    penalties={"mean": mean_penalty},
)
diagonal = dataclasses.replace(
    model,
    params=BETA | {"tau2": hola.nonnegative(outcomes), "var": hola.positive()},
    start=lambda d: [{"tau2": variances(d, share), "var": spread(d) / 2} for share in SHARES],
)
