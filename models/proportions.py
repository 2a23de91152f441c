"""Binomial-normal meta-analysis of one arm: y_i ~ Binomial(n_i, p_i), logit p_i ~ N(beta, tau2)."""

import jax.numpy as jnp
import numpy as np

import hola
from hola import Array, Arrays


def start(d: Arrays) -> Arrays:
    logits = jnp.log((d["y"] + 0.5) / (d["n"] - d["y"] + 0.5))
    return {"beta": logits.mean(), "tau2": logits.var() * np.array([1.0, 0.1, 0.0])}


def outcomes(k: Array, d: Arrays) -> Arrays:
    return {"y": jnp.where(k <= d["n"], k, np.nan)}


model = hola.Model(
    params={"beta": hola.real(), "tau2": hola.nonnegative()},
    latent=lambda p, d: {"logit": hola.Normal(jnp.full(len(d["y"]), p["beta"]), var=p["tau2"])},
    distribution=lambda p, d: hola.Binomial(d["n"], logits=p["logit"]),
    outcomes=outcomes,
    start=start,
    rows={"y": hola.count(), "n": hola.count()},
)
