"""Binomial-normal meta-analysis of 2×2 tables, with no continuity correction.

Row i of `y` holds the events in the treated and the control arm, out of `n[i]`. A study's log odds
ratio is N(beta, tau2); independently, the mean log odds of its two arms are N(mu, sigma2).
"""

import jax
import jax.numpy as jnp
import numpy as np

import hola
from hola import Array, Arrays


def arms(p: Arrays, u: Array, n: Array) -> hola.Binomial:
    effect, level = p["beta"] + u[..., :1], p["mu"] + u[..., 1:]
    return hola.Binomial(n, logits=level + effect * np.array([0.5, -0.5]))


def loglik(p: Arrays, d: Arrays) -> Array:
    between = np.eye(2) * jnp.stack([p["tau2"], p["sigma2"]])

    def study(y: Array, n: Array) -> Array:
        return hola.integrate(lambda u: arms(p, u, n).log_prob(y), cov=between)

    return jax.vmap(study)(d["y"], d["n"])


def simulate(key: Array, p: Arrays, d: Arrays) -> Arrays:
    first, second = jax.random.split(key)
    u = hola.Normal(0.0, var=jnp.stack([p["tau2"], p["sigma2"]])).sample(first, d["y"].shape)
    return {"y": arms(p, u, d["n"]).sample(second)}


def start(d: Arrays) -> Arrays:
    treated, control = jnp.log((d["y"] + 0.5) / (d["n"] - d["y"] + 0.5)).T
    effect, level = treated - control, (treated + control) / 2
    tau2 = effect.var() * np.array([1.0, 0.1, 0.0])
    return {"beta": effect.mean(), "tau2": tau2, "mu": level.mean(), "sigma2": level.var()}


model = hola.Model(
    {
        "beta": hola.real(),
        "tau2": hola.nonnegative(),
        "mu": hola.real(),
        "sigma2": hola.nonnegative(),
    },
    loglik=loglik,
    simulate=simulate,
    start=start,
    rows={"y": hola.count(2), "n": hola.count(2)},
)
