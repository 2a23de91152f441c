"""A mixture of two normal distributions. The second mean is the larger, to tell them apart.

Data: 272 waits between eruptions of Old Faithful (Azzalini and Bowman, 1990), from R's datasets.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import special

import hola
from hola import Array, Arrays


def components(p: Arrays) -> hola.Normal:
    return hola.Normal(p["mean"] + p["gap"] * np.arange(2), var=p["var"])


def loglik(p: Arrays, d: Arrays) -> Array:
    shares = jnp.stack([p["share"], 1 - p["share"]])
    return special.logsumexp(components(p).log_prob(d["y"][:, None]), axis=1, b=shares)


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    first, second = jax.random.split(key)
    low, high = components(p).sample(first, (len(d["y"]), 2)).T
    return {"y": jnp.where(jax.random.bernoulli(second, p["share"], d["y"].shape), low, high)}


model = hola.Model(
    {
        "share": hola.between(0, 1),
        "mean": hola.real(),
        "gap": hola.positive(),
        "var": hola.positive(2),
    },
    loglik=loglik,
    simulate=simulate,
    start=lambda d: {"mean": d["y"].mean() - d["y"].std(), "gap": 2 * d["y"].std(), "var": 25.0},
)

table = pd.read_csv(Path(__file__).parent / "data" / "faithful.csv")
data = {"y": table.waiting}
interest, value = "share", 0.5

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
