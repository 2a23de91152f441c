"""Network meta-analysis: trial i's contrasts with its first arm are N(X_i·beta, V_i + tau2 P).

beta holds each treatment's effect against the reference, and V_i is known. P has 1 on its diagonal
and ½ off it, so that every pair of arms has the same heterogeneity (Higgins and Whitehead, 1996).
"""

import jax.numpy as jnp
import numpy as np

import hola
from hola import Arrays
from hola.models.meta_analysis import mean_penalty, tau2_grid


def distribution(p: Arrays, d: Arrays) -> hola.MultivariateNormal:
    cov = d["V"] + p["tau2"] * (1 + np.eye(d["y"].shape[-1])) / 2
    return hola.MultivariateNormal(d["X"] @ p["beta"], cov, present=d["present"])


def start(d: Arrays) -> dict[str, object]:
    variances = jnp.sum(d["V"] * np.eye(d["y"].shape[-1]), axis=-1)
    variances = jnp.where(d["present"] > 0, variances, variances[:, :1])
    return {"beta": 0.0, "tau2": tau2_grid({"y": jnp.stack([d["y"], -d["y"]]), "v": variances})}


model = hola.Model(
    params={"beta": hola.real(lambda d: d["X"].shape[-1]), "tau2": hola.nonnegative()},
    distribution=distribution,
    start=start,
    penalties={"mean": mean_penalty},
)
