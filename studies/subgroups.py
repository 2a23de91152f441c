"""The size of the tests that subgroups have one mean."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import chdtrc

import hola
from hola import Array
from hola.models.meta_regression import model
from studies.report import markdown, publish

REPLICATES = 4000
NAMES = {"r": "r", "rstar": "r*", "restricted": "restricted r*", "bartlett": "Bartlett"}


def usual_q(y: Array, v: Array) -> Array:
    """Of replicates × subgroups × studies: Q between DerSimonian–Laird estimates."""
    w = 1 / v
    q = np.sum(w * (y - np.average(y, 2, w, keepdims=True)) ** 2, axis=2)
    tau2 = np.maximum(q - y.shape[2] + 1, 0) / (w.sum(axis=2) - (w**2).sum(axis=2) / w.sum(axis=2))
    w = 1 / (v + tau2[..., None])
    means, weights = np.average(y, 2, w), w.sum(axis=2)
    between = np.sum(weights * (means - np.average(means, 1, weights, keepdims=True)) ** 2, axis=1)
    return chdtrc(y.shape[1] - 1, between)


def sizes(groups: int, each: int, tau2: float) -> dict[str, float]:
    rng = np.random.default_rng(0)
    v = np.clip(0.25 * rng.chisquare(1, (REPLICATES, groups, each)), 0.009, 0.6)
    y = rng.normal(size=v.shape) * np.sqrt(v + tau2)
    X = np.repeat(np.c_[np.ones(groups), np.eye(groups)[:, 1:]], each, axis=0)
    data = {"y": y.reshape(REPLICATES, -1), "v": v.reshape(REPLICATES, -1), "X": X}
    fit, terms = model.fit_many(data, ["y", "v"]), [f"beta[{k}]" for k in range(1, groups)]
    found = {name: fit.test(terms, method=key).pvalue for key, name in NAMES.items()}
    return {name: 100 * np.mean(p <= 0.05) for name, p in ({"Q": usual_q(y, v)} | found).items()}


def main() -> None:
    warnings.simplefilter("ignore", hola.HolaWarning)
    designs = [(g, k, t) for g, k in ((2, 3), (2, 6), (3, 3), (3, 5), (4, 3)) for t in (0.02, 0.3)]
    index = pd.MultiIndex.from_tuples(designs, names=["subgroups", "studies in each", "τ²"])
    publish(
        "simulations.md", "subgroups", markdown(pd.DataFrame([sizes(*d) for d in designs], index))
    )


if __name__ == "__main__":
    main()
