"""Does a fit from the default starts reach the highest of many peaks? Against brute force in NumPy.

python -m benchmarks.many_peaks [--sets 100] [--seed 0]

Each model is linear but for one or two parameters, so a grid of those gives its whole likelihood.
"""

import argparse
import collections
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import hola
from hola import Arrays

MISS = 0.01  # in the log-likelihood
Data = dict[str, np.ndarray]


def least_squares(X: np.ndarray, y: np.ndarray) -> float:
    """The normal log-likelihood at its maximum."""
    squares = np.sum((y - X @ np.linalg.lstsq(X, y)[0]) ** 2)
    return -len(y) / 2 * (np.log(2 * np.pi * squares / len(y)) + 1)


def wave(p: Arrays, d: Arrays) -> hola.Normal:
    angle = 2 * np.pi * p["frequency"] * d["t"]
    return hola.Normal(p["mean"] + p["a"] * jnp.cos(angle) + p["b"] * jnp.sin(angle), var=p["var"])


def weak_signal(rng: np.random.Generator) -> Data:
    t = np.arange(80.0)
    angle = 2 * np.pi * (rng.uniform(0.03, 0.47) * t + rng.uniform())
    return {"t": t, "y": rng.uniform(0.3, 0.9) * np.cos(angle) + rng.normal(size=80)}


def over_frequencies(d: Data) -> Iterator[float]:
    for angle in 2 * np.pi * np.linspace(0.01, 0.49, 1601)[:, None] * d["t"]:
        yield least_squares(np.c_[np.ones(80), np.cos(angle), np.sin(angle)], d["y"])


def decays(p: Arrays, d: Arrays) -> hola.Normal:
    return hola.Normal(jnp.exp(-d["t"][:, None] / p["time"]) @ p["size"], var=p["var"])


def two_decays(rng: np.random.Generator) -> Data:
    unit, t = 10 ** rng.uniform(-2, 2), np.linspace(0, 15, 60)
    curve = rng.uniform(2, 5) * np.exp(-t / 1.5) + rng.uniform(-5, 5) * np.exp(-t / 7)
    return {"t": unit * t, "y": 10 ** rng.uniform(-2, 2) * (curve + rng.normal(0, 0.1, 60))}


def over_times(d: Data) -> Iterator[float]:
    for times in itertools.combinations(d["t"][-1] * np.geomspace(0.005, 20, 60), 2):
        yield least_squares(np.exp(-d["t"][:, None] / np.array(times)), d["y"])


def correlation(distance: np.ndarray, reach: float) -> np.ndarray:
    return np.exp(-((distance / reach) ** 2))


def field(p: Arrays, d: Arrays) -> hola.MultivariateNormal:
    shared = p["spatial"] * jnp.exp(-((d["distance"] / p["range"]) ** 2))
    return hola.MultivariateNormal(p["mean"] + jnp.zeros(24), shared + p["var"] * np.eye(24))


def a_field(rng: np.random.Generator) -> Data:
    places = rng.uniform(size=(24, 2))
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    covariance = correlation(distance, rng.uniform(0.15, 0.5)) + 0.1 * np.eye(24)
    y = rng.multivariate_normal(np.full(24, rng.uniform(0, 20)), covariance)
    return {"distance": 10 ** rng.uniform(-2, 3) * distance, "y": 10 ** rng.uniform(-2, 2) * y}


def over_ranges(d: Data) -> Iterator[float]:
    for reach in d["distance"].max() * np.geomspace(0.02, 3, 40):
        sizes, axes = np.linalg.eigh(correlation(d["distance"], reach))
        for share in np.linspace(0, 0.995, 30):
            sd = np.sqrt(share * sizes + 1 - share)
            yield least_squares((axes.sum(0) / sd)[:, None], d["y"] @ axes / sd) - np.log(sd).sum()


class Case(NamedTuple):
    model: hola.Model
    draw: Callable[[np.random.Generator], Data]
    heights: Callable[[Data], Iterator[float]]


REAL, POSITIVE = hola.real(), hola.positive()
WAVE = {"frequency": hola.between(0.01, 0.49), "mean": REAL, "a": REAL, "b": REAL, "var": POSITIVE}
DECAYS = {"size": hola.real(2), "time": hola.positive(2), "var": POSITIVE}
FIELD = {"mean": REAL, "spatial": hola.nonnegative(), "range": POSITIVE, "var": hola.nonnegative()}
CASES = {
    "weak periodic signals": Case(
        hola.Model(WAVE, distribution=wave), weak_signal, over_frequencies
    ),
    "sums of two decays": Case(hola.Model(DECAYS, distribution=decays), two_decays, over_times),
    "spatial fields": Case(hola.Model(FIELD, distribution=field), a_field, over_ranges),
}


def verdict(case: Case, data: Data) -> str:
    fit = case.model.fit(data)
    right = fit.loglik > max(case.heights(data)) - MISS
    flagged = not hola.Status(int(fit.status)).sound
    return ("right" if right else "wrong") + (
        ", flagged" if flagged else " in silence" * (not right)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", hola.HolaWarning)
    for name, case in CASES.items():
        rng = np.random.default_rng(options.seed)
        found = collections.Counter(verdict(case, case.draw(rng)) for _ in range(options.sets))
        print(f"{name}: {dict(sorted(found.items()))}", flush=True)


if __name__ == "__main__":
    main()
