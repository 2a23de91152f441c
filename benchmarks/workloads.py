"""The data and the work that the benchmarks time."""

import functools

import jax.numpy as jnp
import numpy as np

import hola
from hola import Array, Arrays
from hola.models import logistic_regression, meta_analysis

META = meta_analysis.model
# Feigl and Zelen (1965): weeks of survival and white cell counts, with AG present.
WEEKS = [65, 156, 100, 134, 16, 108, 121, 4, 39, 143, 56, 26, 22, 1, 1, 5, 65]
CELLS = [2.3, 0.75, 4.3, 2.6, 6, 10.5, 10, 17, 5.4, 7, 9.4, 32, 35, 100, 100, 52, 100]
LEUKAEMIA = {"y": WEEKS, "event": np.ones(17), "X": np.c_[np.ones(17), 3 + np.log10(CELLS)]}


def log_survival(p: Arrays) -> Array:
    return -jnp.exp(p["gamma"] * np.log(130) + p["beta"][0] + 4 * p["beta"][1])


def meta_analyses(count: int, k: int = 10) -> dict[str, Array]:
    """Brockwell and Gordon's (2001) variances, clipped, with beta = 0.5 and tau2 = 0.1."""
    rng = np.random.default_rng(0)
    v = np.clip(0.25 * rng.chisquare(1, (count, k)), 0.009, 0.6)
    return {"y": 0.5 + rng.normal(size=v.shape) * np.sqrt(v + 0.1), "v": v}


@functools.cache
def logistic() -> dict[str, Array]:
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(500), rng.normal(size=(500, 19))]
    return {"y": 1.0 * (rng.logistic(size=500) < X @ rng.normal(0, 0.3, 20)), "X": X}


def reduced(estimator: str) -> Arrays:
    return logistic_regression.model.fit(logistic(), estimator).se


def study(replicates: int, k: int = 10) -> hola.Study:
    design = {"v": meta_analyses(1, k)["v"][0]}
    return hola.study(
        META, {"beta": 0.5, "tau2": 0.1}, design, methods="rstar", replicates=replicates
    )


def one_fit(k: int) -> hola.Test:
    return META.fit({name: x[0] for name, x in meta_analyses(1, k).items()}).test("beta", 0.5)


def for_r() -> dict[str, hola.Array]:
    """The tables that peers.R reads as it starts."""
    design = logistic()
    return {**meta_analyses(50), "X": design["X"], "outcome": design["y"]}
