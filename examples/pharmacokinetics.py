"""A differential equation: a drug passes from the gut to the blood, and is eliminated.

Runge-Kutta steps of a fixed length are plain JAX, and far quicker to fit than an adaptive solver.
Double the number of steps to check that they are short enough.

Data: theophylline in one subject after an oral dose of 4.02 mg/kg (Boeckmann, Sheiner and Beal,
1994), from R's Theoph.
"""

import jax
import jax.numpy as jnp

import hola
from hola import Array, Arrays

STEPS = 32  # from each time of observation to the next


def rates(p: Arrays, amounts: Array) -> Array:
    absorbed, eliminated = p["absorption"] * amounts[0], p["elimination"] * amounts[1]
    return jnp.array([-absorbed, absorbed - eliminated])


def in_the_blood(p: Arrays, d: Arrays) -> Array:
    def step(amounts: Array, h: Array) -> tuple[Array, Array]:
        k1 = rates(p, amounts)
        k2 = rates(p, amounts + h / 2 * k1)
        k3 = rates(p, amounts + h / 2 * k2)
        k4 = rates(p, amounts + h * k3)
        amounts = amounts + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return amounts, amounts[1]

    lengths = jnp.repeat(jnp.diff(d["time"], prepend=0.0) / STEPS, STEPS)
    at_first: Array = jnp.array([d["dose"], 0.0])
    return jax.lax.scan(step, at_first, lengths)[1][STEPS - 1 :: STEPS]


model = hola.Model(
    {name: hola.positive() for name in ("absorption", "elimination", "volume", "var")},
    distribution=lambda p, d: hola.Normal(in_the_blood(p, d) / p["volume"], var=p["var"]),
    # Swapping the two rates gives the same curve, so the start says which is the faster.
    start=lambda d: {"absorption": 1.0, "elimination": 0.1, "volume": 0.5},
)

data = {
    "dose": 4.02,
    "time": [0, 0.25, 0.57, 1.12, 2.02, 3.82, 5.1, 7.03, 9.05, 12.12, 24.37],
    "y": [0.74, 2.84, 6.57, 10.5, 9.66, 8.58, 8.36, 7.47, 6.89, 5.94, 3.28],
}
interest, value = "elimination", 0.08

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
