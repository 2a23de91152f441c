"""Poisson regression: y_i ~ Poisson(exposure_i · exp(x_i·beta)). `exposure` is optional."""

import jax.numpy as jnp

import hola
from hola import Arrays


def distribution(p: Arrays, d: Arrays) -> hola.Poisson:
    return hola.Poisson(d.get("exposure", 1.0) * jnp.exp(d["X"] @ p["beta"]))


model = hola.Model(
    params={"beta": hola.real(lambda d: d["X"].shape[1])},
    distribution=distribution,
    start=lambda d: {"beta": 0.0},  # the likelihood is concave
    penalties={"mean": lambda p, d, information: information.logdet() / 2},  # Firth (1993)
    rows={"y": hola.count(), "exposure": hola.positive(), "X": hola.real(-1)},
)
