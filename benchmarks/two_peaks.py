"""Are an interval's ends right where the likelihood has two peaks? Against a dense scan in NumPy.

python -m benchmarks.two_peaks [--sets 1000] [--seed 0]

Each model has two parameters, so a fine grid of both gives the profile with no search at all.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax.numpy as jnp
import numpy as np

import hola
from benchmarks.passes import PASSES
from hola import Array, Arrays
from hola.models import meta_analysis

CUT = 3.841458820694124 / 2  # the fall in the log-likelihood at the ends of a 95% interval
MISS = 0.01  # by which a value outside the interval must be accepted, or an end be off, to count
Data = dict[str, np.ndarray]


class Case(NamedTuple):
    model: hola.Model
    interest: str
    draw: Callable[[np.random.Generator], Data]
    loglik: Callable[[Data, np.ndarray, np.ndarray], np.ndarray]  # of the interest and the other
    values: np.ndarray  # of the interest
    others: np.ndarray
    share: float = 1.0  # of the data sets, where each is costly


def two_lines(rng: np.random.Generator) -> Data:
    x, second = rng.normal(size=10), rng.random(10) < 0.45
    shift, turn = rng.uniform(0, 5), rng.uniform(0, 3)
    return {"x": x, "y": second * (shift + turn * x) + 0.5 * rng.normal(size=10)}


def cauchy(d: Data, slope: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    return -np.log1p((d["y"] - intercept[..., None] - slope[..., None] * d["x"]) ** 2).sum(-1)


def with_an_outlier(rng: np.random.Generator) -> Data:
    v = 10 ** rng.uniform(-2.5, 0, 6)
    y = rng.normal(size=6) * np.sqrt(v)
    y[v.argmax()] += rng.uniform(2, 5) * np.sqrt(v.max())
    return {"y": y, "v": v}


def random_effects(d: Data, beta: np.ndarray, log_tau2: np.ndarray) -> np.ndarray:
    var = d["v"] + np.exp(log_tau2)[..., None]
    return -0.5 * (np.log(var) + (d["y"] - beta[..., None]) ** 2 / var).sum(-1)


def many_values(rng: np.random.Generator) -> Data:
    return {"y": rng.normal(size=1100) + rng.uniform(0.8, 3.0) * (rng.random(1100) < 0.4)}


def mixture_terms(p: Arrays, d: Arrays) -> Array:
    first, second = (hola.Normal(p[name], var=1.0).log_prob(d["y"]) for name in "ab")
    return jnp.logaddexp(np.log(0.6) + first, np.log(0.4) + second)


def mixture(d: Data, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    first, second = (np.exp(-0.5 * (d["y"] - mean[..., None]) ** 2) for mean in (a, b))
    return np.log(0.6 * first + 0.4 * second).sum(-1)


CASES = {
    "Cauchy regression on two lines": Case(
        hola.Model(
            {"a": hola.real(), "b": hola.real()},
            loglik=lambda p, d: -jnp.log1p((d["y"] - p["a"] - p["b"] * d["x"]) ** 2),
            start=lambda d: [{"a": a, "b": b} for a in (0.0, 2.0, 4.0) for b in (0.0, 1.5, 3.0)],
        ),
        "b",
        two_lines,
        cauchy,
        np.linspace(-8, 10, 361),
        np.linspace(-6, 10, 41),
    ),
    "meta-analysis with an outlier": Case(
        meta_analysis.model,
        "beta",
        with_an_outlier,
        random_effects,
        np.sinh(np.linspace(-4, 4, 401)) / 5,
        np.r_[-30, np.linspace(-12, 4, 41)],
    ),
    "normal mixture of 1,100 values": Case(
        hola.Model(
            {"a": hola.real(), "b": hola.real()},
            loglik=mixture_terms,
            start=lambda d: [{"a": 0.0, "b": 2.0}, {"a": 2.0, "b": 0.0}],
        ),
        "a",
        many_values,
        mixture,
        np.linspace(-0.5, 3.0, 141),
        np.linspace(-1, 3.6, 13),
        share=0.1,
    ),
}


def profile(case: Case, data: Data, values: np.ndarray) -> np.ndarray:
    """The highest over a grid of the other parameter, which closes in four times on its best."""
    grid, rows = np.tile(case.others, (len(values), 1)), np.arange(len(values))
    for _ in range(5):
        heights = case.loglik(data, values[:, None], grid)
        best = heights.argmax(axis=1)
        left, right = grid[rows, np.clip([best - 1, best + 1], 0, grid.shape[1] - 1)]
        grid = np.linspace(left, right, 9, axis=1)
    return heights.max(axis=1)


def compare(case: Case, count: int, rng: np.random.Generator) -> dict[str, int]:
    sets = [case.draw(rng) for _ in range(count)]
    batch = {name: np.array([data[name] for data in sets]) for name in sets[0]}
    fit = case.model.fit_many(batch, list(batch))
    routes = {"hola": fit.confint(case.interest, method="r")}
    no_end = mock.patch("hola._intervals.direct.applies", lambda *_: np.zeros(1, bool))
    with PASSES["careful pass alone"], no_end:
        routes["its scan alone"] = fit.confint(case.interest, method="r")
    tally = dict.fromkeys(["with two peaks", *routes], 0)
    for k, data in enumerate(sets):
        heights = profile(case, data, case.values)
        rises = np.diff(heights) > 0
        peaks = heights[1:-1][rises[:-1] & ~rises[1:]]
        tally["with two peaks"] += int(np.sum(peaks > heights.max() - 4 * CUT) > 1)
        for route, found in routes.items():
            ends = np.array([found.lower[k], found.upper[k]])
            at_ends, at_estimate = np.split(
                profile(case, data, np.r_[ends, found.estimate[k]]), [2]
            )
            floor = max(heights.max(), at_estimate[0]) - CUT
            outside = (case.values < ends[0]) | (case.values > ends[1])
            left_out = np.any(heights[outside] > floor + MISS)
            tally[route] += int(left_out or not np.all(np.abs(at_ends - floor) < MISS))
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", hola.HolaWarning)  # wrong ends count, whatever their status
    rng = np.random.default_rng(options.seed)
    for name, case in CASES.items():
        count = max(int(case.share * options.sets), 2)
        peaks, *missed = compare(case, count, rng).items()
        wrong = ", ".join(f"{misses} by {route}" for route, misses in missed)
        print(f"{name}: {count:,} data sets, {peaks[1]} with two peaks. Wrong: {wrong}")


if __name__ == "__main__":
    main()
