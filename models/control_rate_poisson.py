"""Control rate regression with the exact Poisson-normal likelihood, so zeros need no correction.

Row i of `y` holds the events in the treated and the control arm, over the person-time `time[i]`.
The true log rates (eta, xi) are as in `control_rate`.
"""

import jax.numpy as jnp

import hola
from hola import Arrays
from hola.models.control_rate import PARAMS, moments, starts


def _true_rates(p: Arrays, d: Arrays) -> dict[str, hola.MultivariateNormal]:
    mean, between = moments(p)
    return {"log_rates": hola.MultivariateNormal(jnp.broadcast_to(mean, d["y"].shape), between)}


model = hola.Model(
    PARAMS,
    latent=_true_rates,
    distribution=lambda p, d: hola.Poisson(log_rate=jnp.log(d["time"]) + p["log_rates"]),
    start=lambda d: starts(*jnp.log((d["y"] + 0.5) / d["time"]).T),
    rows={"y": hola.count(2), "time": hola.positive(2)},
)
