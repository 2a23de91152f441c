"""The bivariate binomial model for sensitivity and specificity (Chu and Cole, 2006).

Row i of `y` holds a study's true positives and true negatives, out of `n[i]` people with and
without the condition. The logits of its two chances are N(beta, T).
"""

import jax
import jax.numpy as jnp
import numpy as np

import hola
from hola import Array, Arrays


def loglik(p: Arrays, d: Arrays) -> Array:
    def study(y: Array, n: Array) -> Array:
        right = lambda u: hola.Binomial(n, logits=p["beta"] + u).log_prob(y)
        return hola.integrate(right, cov=p["T"])

    return jax.vmap(study)(d["y"], d["n"])


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    first, second = jax.random.split(key)
    logits = hola.LowRankNormal(p["beta"], var=0.0, cov=p["T"], loadings=np.eye(2))
    return {"y": hola.Binomial(d["n"], logits=logits.sample(first, d["y"].shape)).sample(second)}


def start(d: Arrays) -> Arrays:
    logits = jnp.log((d["y"] + 0.5) / (d["n"] - d["y"] + 0.5))
    return {"beta": logits.mean(axis=0), "T": np.eye(2)}


model = hola.Model(
    params={"beta": hola.real(2), "T": hola.covariance(2)},
    loglik=loglik,
    simulate=simulate,
    start=start,
    rows={"y": hola.count(2), "n": hola.count(2)},
)
