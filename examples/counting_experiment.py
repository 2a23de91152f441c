"""A CLs upper limit for a signal in two bins, above backgrounds that are themselves measured.

The numbers are those of pyhf's introductory example (Heinrich et al., 2021). Each background has a
factor, which a Poisson measurement of the same relative error constrains. Its value is no count.
"""

import jax.numpy as jnp
import numpy as np

import hola


def counts(p: hola.Arrays, d: hola.Arrays) -> hola.Poisson:
    seen = p["strength"] * d["signal"] + p["factor"] * d["background"]
    rates = jnp.stack([seen, p["factor"] * d["measured"]], axis=1)
    return hola.Poisson(rates, auxiliary=[False, True])


model = hola.Model(
    {"strength": hola.nonnegative(), "factor": hola.positive(2)}, distribution=counts
)

background, error = np.array([50.0, 52.0]), np.array([3.0, 7.0])
measured = (background / error) ** 2
data = {
    "y": np.c_[[51, 48], measured],
    "signal": [12.0, 11.0],
    "background": background,
    "measured": measured,
}
interest, value = "strength", 1.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.confint(interest, method="cls", alternative="less"), sep="\n\n")
