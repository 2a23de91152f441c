"""Models on which a plausible wrong answer is close at hand, for the tests that share them."""

import jax.numpy as jnp
import numpy as np

import hola

LH = np.array([24, 24, 22, 21, 15, 23, 23, 25, 20, 19, 17, 22, 18, 32, 32, 27, 22, 22, 19, 19]) / 10
SERIES = {"c": hola.real(), "phi": hola.real(), "var": hola.positive()}


def given_the_last(p, d):
    return hola.Normal(p["c"] + p["phi"] * jnp.r_[2.4, d["y"][:-1]], var=p["var"])


# Cauchy's likelihood has a low peak at the two points near 0, and a higher at the three near 4.
# A wide normal factor hides its heavy tails, which would set off a search for the second.
PEAKS = {"y": np.array([-0.1, 0.1, 3.9, 4.0, 4.1])}
TWO_PEAKS = hola.Model(
    {"m": hola.real()},
    loglik=lambda p, d: -jnp.log1p(((d["y"] - p["m"]) / 0.8) ** 2) - (d["y"] - p["m"]) ** 2 / 1e3,
    start=lambda d: {"m": 0.0},
)
