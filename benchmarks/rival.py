"""The work that `make compare` times. It runs under two versions, so it uses released names alone.

As a program, it reads the name of a workload from each line of its input, and prints the seconds.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import hola

DATA = Path(__file__).parents[1] / "examples" / "data"
META = hola.models.meta_analysis.model
FROZEN = META.frozen()
BY_SIMULATION = hola.Model(
    {"centre": hola.real(), "scale": hola.positive()},
    loglik=lambda p, d: hola.StudentT(4, p["centre"], p["scale"]).log_prob(d["y"]),
    simulate=lambda key, p, d: {
        "y": hola.StudentT(4, p["centre"], p["scale"]).sample(key, d["y"].shape)
    },
)


@functools.cache
def trials(count: int, tau2: float) -> dict[str, np.ndarray]:
    """Ten studies in each data set, with Brockwell and Gordon's (2001) variances."""
    rng = np.random.default_rng(0)
    v = np.clip(0.25 * rng.chisquare(1, (count, 10)), 0.009, 0.6)
    return {"y": 0.5 + rng.normal(size=v.shape) * np.sqrt(v + tau2), "v": v}


def one(k: int, tau2: float = 0.1) -> dict[str, np.ndarray]:
    return {name: x[k] for name, x in trials(100, tau2).items()}


def batch(tau2: float) -> hola.Test:
    return META.fit_many(trials(30_000, tau2), ["y", "v"]).test("beta", 0.5)


def logistic() -> hola.Fit:
    table = pd.read_csv(DATA / "urine.csv")
    X = table.iloc[:, 1:].assign(Intercept=1.0)
    return hola.models.logistic_regression.model.fit({"y": table.iloc[:, 0], "X": X})


WORKLOADS: dict[str, Callable[[], object]] = {
    "30,000 fits with r*, much heterogeneity": lambda: batch(1.08),
    "30,000 fits with r*, little heterogeneity": lambda: batch(0.03),
    "intervals of 300 fits": lambda: META.fit_many(trials(300, 0.1), ["y", "v"]).confint("beta"),
    "100 frozen fits with r*": lambda: [FROZEN.fit(one(k)).test("beta", 0.5) for k in range(100)],
    "five 1,000-point profiles": lambda: [
        META.fit(one(k)).profile("beta", np.linspace(0, 1, 1000)) for k in range(5)
    ],
    "summaries of 10 meta-analyses": lambda: [META.fit(one(k)).summary() for k in range(10)],
    "summary of a logistic regression": lambda: logistic().summary(),
    "r* interval with a simulated K": lambda: BY_SIMULATION.fit(one(0)).confint("centre"),
    "bootstrap test": lambda: [META.fit(one(k)).test("beta", 0.5, "bootstrap") for k in range(5)],
}


def main() -> None:
    warnings.simplefilter("ignore", hola.HolaWarning)  # any large batch has a few
    print(Path(hola.__file__).parent, flush=True)
    for line in sys.stdin:
        began = time.perf_counter()
        WORKLOADS[line.strip()]()
        print(time.perf_counter() - began, flush=True)


if __name__ == "__main__":
    main()
