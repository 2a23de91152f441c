"""The bivariate binomial model for sensitivity and specificity (Chu and Cole, 2006).

Data: ultrasound for thrombosis without symptoms (Kearon et al., 1998), from R's metadat.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import hola
from hola import Array, Arrays


def covariance(p: Arrays) -> Array:
    return p["sd"][:, None] * p["sd"] * jnp.where(np.eye(2), 1.0, p["rho"])


def loglik(p: Arrays, d: Arrays) -> Array:
    def study(y: Array, n: Array) -> Array:
        right = lambda u: hola.Binomial(n, logits=p["logits"] + u).log_prob(y)
        return hola.integrate(right, cov=covariance(p))

    return jax.vmap(study)(d["y"], d["n"])


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    first, second = jax.random.split(key)
    z = jax.random.normal(first, d["y"].shape)
    z = z.at[:, 1].set(p["rho"] * z[:, 0] + jnp.sqrt(1 - p["rho"] ** 2) * z[:, 1])
    return {"y": hola.Binomial(d["n"], logits=p["logits"] + p["sd"] * z).sample(second)}


model = hola.Model(
    {"logits": hola.real(2), "sd": hola.nonnegative(2), "rho": hola.between(-1, 1)},
    loglik=loglik,
    simulate=simulate,
    start=lambda d: {"logits": 0.0, "sd": 1.0, "rho": 0.0},
)

table = pd.read_csv(Path(__file__).parent / "data" / "kearon1998.csv")
data = {"y": table[["tp", "tn"]].to_numpy(), "n": table[["diseased", "healthy"]].to_numpy()}
interest, value = "logits[0]", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
