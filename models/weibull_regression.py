"""Weibull regression with right censoring: the cumulative hazard is t^gamma · exp(x·beta).

`y` is the time, and `event` is 1 for a failure and 0 for censoring. New data are censored at
`limit`, each unit's end of follow-up. Without it, a censored unit's follow-up ends at its own time,
and the others' never does.
"""

import jax
import jax.numpy as jnp

import hola
from hola import Array, Arrays


def loglik(p: Arrays, d: Arrays) -> Array:
    log_time = jnp.log(d["y"])
    log_cumulative = p["gamma"] * log_time + d["X"] @ p["beta"]
    log_hazard = jnp.log(p["gamma"]) + log_cumulative - log_time
    return d["event"] * log_hazard - jnp.exp(log_cumulative)


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    cumulative = jax.random.exponential(key, d["y"].shape)
    time = jnp.exp((jnp.log(cumulative) - d["X"] @ p["beta"]) / p["gamma"])
    limit = d.get("limit", jnp.where(d["event"] == 1, jnp.inf, d["y"]))
    return {"y": jnp.minimum(time, limit), "event": 1.0 * (time <= limit)}


model = hola.Model(
    params={"beta": hola.real(lambda d: d["X"].shape[1]), "gamma": hola.positive()},
    loglik=loglik,
    simulate=simulate,
    start=lambda d: {"beta": 0.0, "gamma": 1.0},  # the likelihood is concave
    rows={
        "y": hola.positive(),
        "event": hola.count(most=1),
        "limit": hola.positive(),
        "X": hola.real(-1),
    },
)
