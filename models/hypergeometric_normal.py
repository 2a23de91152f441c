"""The hypergeometric-normal model for 2×2 tables (Stijnen, Hamza and Özdemir, 2010).

Given a table's margins, the treated arm's events have Fisher's noncentral hypergeometric
distribution. Its log odds ratio is N(beta, tau2), however common or rare the events are.
`from_counts` makes the entries.
"""

import jax.numpy as jnp
import numpy as np

import hola
from hola import Array, Arrays

IMPOSSIBLE = -1e9  # stands for the logarithm of no ways


def from_counts(events: np.ndarray, n: np.ndarray) -> dict[str, np.ndarray]:
    """From studies × (treated, control). `y` counts from the fewest that the margins allow."""
    from scipy.stats import hypergeom

    total = events.sum(axis=1, keepdims=True)
    fewest, most = np.maximum(total - n[:, 1:], 0), np.minimum(total, n[:, :1])
    possible = fewest + np.arange((most - fewest).max() + 1)
    log_ways = hypergeom.logpmf(possible, n.sum(axis=1, keepdims=True), n[:, :1], total)
    return {"y": events[:, 0] - fewest[:, 0], "log_ways": np.maximum(log_ways, IMPOSSIBLE)}


def treated(log_odds_ratio: Array, log_ways: Array) -> hola.Categorical:
    counts = np.arange(log_ways.shape[-1])
    return hola.Categorical(logits=log_ways + log_odds_ratio[..., None] * counts)


def outcomes(k: Array, d: Arrays) -> Arrays:
    return {"y": jnp.where(k < (d["log_ways"] > IMPOSSIBLE).sum(axis=1), k, np.nan)}


model = hola.Model(
    params={"beta": hola.real(), "tau2": hola.nonnegative()},
    latent=lambda p, d: {"effect": hola.Normal(jnp.full(len(d["y"]), p["beta"]), var=p["tau2"])},
    distribution=lambda p, d: treated(p["effect"], d["log_ways"]),
    outcomes=outcomes,
    start=lambda d: {"beta": 0.0, "tau2": np.array([0.5, 0.0])},
)
