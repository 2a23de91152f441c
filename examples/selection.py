"""Meta-analysis with publication bias (Hedges, 1992).

A study with a one-sided p-value above 0.1 is published `weight` times as often as the others.
Data: 37 studies of passive smoking and lung cancer (Hackshaw, 1998), from R's metadat.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd
from jax.scipy import stats

import hola
from hola import Array, Arrays


def threshold(d: Arrays) -> Array:
    return stats.norm.ppf(0.9) * jnp.sqrt(d["v"])


def chance_below(p: Arrays, d: Arrays) -> Array:
    return stats.norm.cdf(threshold(d), p["beta"], jnp.sqrt(d["v"] + p["tau2"]))


def loglik(p: Arrays, d: Arrays) -> Array:
    weight = jnp.where(d["y"] < threshold(d), p["weight"], 1.0)
    published = 1 - (1 - p["weight"]) * chance_below(p, d)
    effects = hola.Normal(p["beta"], var=d["v"] + p["tau2"])
    return effects.log_prob(d["y"]) + jnp.log(weight / published)


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    below = chance_below(p, d)
    u = jax.random.uniform(key, below.shape) * (1 - (1 - p["weight"]) * below)
    u = jnp.where(u < p["weight"] * below, u / p["weight"], u + (1 - p["weight"]) * below)
    return {"y": stats.norm.ppf(u, p["beta"], jnp.sqrt(d["v"] + p["tau2"]))}


model = hola.Model(
    {"beta": hola.real(), "tau2": hola.nonnegative(), "weight": hola.positive()},
    loglik=loglik,
    simulate=simulate,
)

table = pd.read_csv(Path(__file__).parent / "data" / "hackshaw1998.csv")
data = {"y": table.yi, "v": table.vi}
interest, value = "weight", 1.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
