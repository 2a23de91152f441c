"""Binomial-normal meta-analysis of 2×2 tables with rare events (Stijnen, Hamza and Özdemir, 2010).

Row i of `y` holds the events in the treated and the control arm, out of `n[i]`. Given their total,
the treated arm's are binomial, with log odds log(n_treated / n_control) + N(beta, tau2). Zeros need
no correction. beta is a log risk ratio, which is the log odds ratio while events are rare.
"""

import jax
import jax.numpy as jnp
import numpy as np

import hola
from hola import Array, Arrays


def treated(effect: Array, y: Array, n: Array) -> hola.Binomial:
    return hola.Binomial(y.sum(axis=-1), logits=jnp.log(n[..., 0] / n[..., 1]) + effect)


def _redrawn(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    events = treated(p["effect"], d["y"], d["n"]).sample(key)
    return {"y": jnp.stack([events, d["y"].sum(axis=1) - events], axis=1)}


def outcomes(k: Array, d: Arrays) -> Arrays:
    total = d["y"].sum(axis=1, keepdims=True)
    return {"y": jnp.where(k <= total, jnp.where(np.array([True, False]), k, total - k), np.nan)}


model = hola.Model(
    params={"beta": hola.real(), "tau2": hola.nonnegative()},
    latent=lambda p, d: {"effect": hola.Normal(jnp.full(len(d["y"]), p["beta"]), var=p["tau2"])},
    loglik=lambda p, d: treated(p["effect"], d["y"], d["n"]).log_prob(d["y"][:, 0]),
    simulate=_redrawn,
    outcomes=outcomes,
    start=lambda d: {"beta": 0.0, "tau2": np.array([0.0, 0.1, 1.0])},
    rows={"y": hola.count(2), "n": hola.positive(2)},
)
