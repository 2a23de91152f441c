"""Control rate regression with the exact Poisson-normal likelihood, so zeros need no correction.

Row i of `y` holds the events in the treated and the control arm, over the person-time `time[i]`.
The true log rates (eta, xi) are as in `control_rate`.
"""

import jax
import jax.numpy as jnp

import hola
from hola import Array, Arrays
from hola.models.control_rate import PARAMS, moments, starts


def loglik(p: Arrays, d: Arrays) -> Array:
    mean, between = moments(p)

    def study(events: Array, time: Array) -> Array:
        counts = lambda u: hola.Poisson(log_rate=jnp.log(time) + mean + u).log_prob(events)
        return hola.integrate(counts, cov=between)

    return jax.vmap(study)(d["y"], d["time"])


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    first, second = jax.random.split(key)
    scatter, risk = jax.random.normal(first, (2, len(d["y"])))
    xi = p["mu"] + jnp.sqrt(p["sigma2"]) * risk
    eta = p["beta0"] + p["beta1"] * xi + jnp.sqrt(p["tau2"]) * scatter
    return {"y": hola.Poisson(d["time"] * jnp.exp(jnp.stack([eta, xi], axis=1))).sample(second)}


model = hola.Model(
    PARAMS,
    loglik=loglik,
    simulate=simulate,
    start=lambda d: starts(*jnp.log((d["y"] + 0.5) / d["time"]).T),
    rows={"y": hola.count(2), "time": hola.positive(2)},
)
