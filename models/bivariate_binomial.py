"""The bivariate binomial model for sensitivity and specificity (Chu and Cole, 2006).

Row i of `y` holds a study's true positives and true negatives, out of `n[i]` people with and
without the condition. The logits of its two chances are N(beta, T).
"""

import jax.numpy as jnp
import numpy as np

import hola
from hola import Arrays


def _logits(p: Arrays, d: Arrays) -> dict[str, hola.MultivariateNormal]:
    return {"logits": hola.MultivariateNormal(jnp.broadcast_to(p["beta"], d["y"].shape), p["T"])}


def start(d: Arrays) -> Arrays:
    logits = jnp.log((d["y"] + 0.5) / (d["n"] - d["y"] + 0.5))
    return {"beta": logits.mean(axis=0), "T": np.eye(2)}


model = hola.Model(
    params={"beta": hola.real(2), "T": hola.covariance(2)},
    latent=_logits,
    distribution=lambda p, d: hola.Binomial(d["n"], logits=p["logits"]),
    start=start,
    rows={"y": hola.count(2), "n": hola.count(2)},
)
