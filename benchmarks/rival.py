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


def _design(rows: int, columns: int) -> np.ndarray:
    return np.c_[np.random.default_rng(1).normal(size=(rows, columns - 1)), np.ones(rows)]


TESTS, INTERVALS = 30_000, 5000  # data sets
NO_START = hola.Model(
    {"beta": hola.real(2), "var": hola.positive()},
    distribution=lambda p, d: hola.Normal(d["X"] @ p["beta"], var=p["var"]),
)
# Each model, how to draw the entries that vary, and those that are shared.
Draw = Callable[[np.random.Generator, int], dict[str, np.ndarray]]
BATCHES: dict[str, tuple[hola.Model, Draw, dict[str, np.ndarray]]] = {
    "meta-analysis, τ² = 1.08": (META, lambda _, count: trials(count, 1.08), {}),
    "meta-analysis, τ² = 0.03": (META, lambda _, count: trials(count, 0.03), {}),
    "meta-regression": (
        hola.models.meta_regression.model,
        lambda _, count: trials(count, 1.08),
        {"X": _design(10, 2)},
    ),
    "Poisson, 12 × 4": (
        hola.models.poisson_regression.model,
        lambda rng, count: {"y": rng.poisson(5.0, (count, 12))},
        {"X": _design(12, 4)},
    ),
    "logistic, 20 × 6": (
        hola.models.logistic_regression.model,
        lambda rng, count: {"y": rng.binomial(5, 0.4, (count, 20))},
        {"X": _design(20, 6), "n": np.full(20, 5.0)},
    ),
    "one's own, with no start": (
        NO_START,
        lambda rng, count: {"y": rng.normal(3, 2, (count, 12))},
        {"X": _design(12, 2)},
    ),
}


@functools.cache
def _drawn(name: str, count: int) -> dict[str, np.ndarray]:
    return BATCHES[name][1](np.random.default_rng(0), count)


def _fits(name: str, count: int) -> hola.Fit:
    (model, _, shared), varying = BATCHES[name], _drawn(name, count)
    return model.fit_many(varying | shared, list(varying))


def tests(name: str) -> hola.Test:
    fits = _fits(name, TESTS)
    return fits.test(fits.labels[0], 0.5 if fits.labels[0] == "beta" else 0.0)


def intervals(name: str) -> hola.Interval:
    fits = _fits(name, INTERVALS)
    return fits.confint(fits.labels[0])


@functools.cache
def _five_fits() -> list[hola.Fit]:
    return [META.fit(one(k)) for k in range(5)]


def logistic() -> hola.Fit:
    table = pd.read_csv(DATA / "urine.csv")
    X = table.iloc[:, 1:].assign(Intercept=1.0)
    return hola.models.logistic_regression.model.fit({"y": table.iloc[:, 0], "X": X})


WORKLOADS: dict[str, Callable[[], object]] = {
    **{f"30,000 fits and r* tests: {x}": functools.partial(tests, x) for x in BATCHES},
    **{f"5,000 fits and r* intervals: {x}": functools.partial(intervals, x) for x in BATCHES},
    "intervals of 300 fits": lambda: META.fit_many(trials(300, 0.1), ["y", "v"]).confint("beta"),
    "100 frozen fits with r*": lambda: [FROZEN.fit(one(k)).test("beta", 0.5) for k in range(100)],
    "five 1,000-point profiles": lambda: [
        fit.profile("beta", np.linspace(0, 1, 1000)) for fit in _five_fits()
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
