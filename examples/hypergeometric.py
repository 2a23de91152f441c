"""The hypergeometric-normal model for 2×2 tables (Stijnen, Hamza and Özdemir, 2010).

Given a table's margins, the treated arm's events have Fisher's noncentral hypergeometric
distribution. Its log odds ratio is N(beta, tau2), however common the events are.
Data: 19 trials of remedies for irritable bowel syndrome (Dorn et al., 2007), from R's metadat.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import hypergeom

import hola
from hola import Array, Arrays


def log_chances(log_odds_ratio: Array, log_ways: Array) -> Array:
    return jax.nn.log_softmax(log_ways + log_odds_ratio[..., None] * np.arange(log_ways.shape[-1]))


def loglik(p: Arrays, d: Arrays) -> Array:
    def study(y: Array, log_ways: Array) -> Array:
        chance = lambda u: log_chances(p["beta"] + u, log_ways)[y.astype(int)]
        return hola.integrate(chance, var=p["tau2"])

    return jax.vmap(study)(d["y"], d["log_ways"])


def simulate(key: jax.Array, p: Arrays, d: Arrays) -> Arrays:
    first, second = jax.random.split(key)
    effects = hola.Normal(p["beta"], var=p["tau2"]).sample(first, d["y"].shape)
    return {"y": jax.random.categorical(second, log_chances(effects, d["log_ways"]))}


def from_tables(table: pd.DataFrame) -> Arrays:
    events, treated, control = np.array([table.ai + table.ci, table.n1i, table.n2i])[..., None]
    log_ways = hypergeom.logpmf(np.arange(events.max() + 1), treated + control, treated, events)
    return {"y": table.ai, "events": events[:, 0], "log_ways": np.maximum(log_ways, -1e4)}


model = hola.Model(
    {"beta": hola.real(), "tau2": hola.nonnegative()},
    loglik=loglik,
    simulate=simulate,
    outcomes=lambda k, d: {"y": jnp.where(k <= d["events"], k, np.nan)},
    start=lambda d: {"beta": 0.0, "tau2": 0.5},
)

table = pd.read_csv(Path(__file__).parent / "data" / "dorn2007.csv")
data = from_tables(table)
interest, value = "beta", 0.0

if __name__ == "__main__":
    fit = model.fit(data)
    print(fit, fit.test(interest, value), fit.confint(interest), sep="\n\n")
