"""Binomial-normal meta-analysis of one arm: y_i ~ Binomial(n_i, p_i), logit p_i ~ N(beta, tau2)."""

import jax
import jax.numpy as jnp
import numpy as np

import hola
from hola import Array, Arrays


def loglik(p: Arrays, d: Arrays) -> Array:
    def study(y: Array, n: Array) -> Array:
        counts = lambda u: hola.Binomial(n, logits=p["beta"] + u).log_prob(y)
        return hola.integrate(counts, var=p["tau2"])

    return jax.vmap(study)(d["y"], d["n"])


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    first, second = jax.random.split(key)
    logits = hola.Normal(p["beta"], var=p["tau2"]).sample(first, d["y"].shape)
    return {"y": hola.Binomial(d["n"], logits=logits).sample(second)}


def start(d: Arrays) -> Arrays:
    logits = jnp.log((d["y"] + 0.5) / (d["n"] - d["y"] + 0.5))
    return {"beta": logits.mean(), "tau2": logits.var() * np.array([1.0, 0.1, 0.0])}


model = hola.Model(
    params={"beta": hola.real(), "tau2": hola.nonnegative()},
    loglik=loglik,
    simulate=simulate,
    outcomes=lambda k, d: {"y": jnp.where(k <= d["n"], k, np.nan)},
    start=start,
    rows={"y": hola.count(), "n": hola.count()},
)
