"""One data set has one fit: alone, and in batches of every size. It fails if any differs."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import hola

X = np.linspace(0, 1, 8)
SIZES = 100, 300, 5000
SAME = 1e-6  # in the log-likelihood


class Case(NamedTuple):
    model: hola.Model
    draw: Callable[[np.random.Generator, int], np.ndarray]


def _mixture(p: hola.Arrays, d: hola.Arrays) -> hola.Array:
    return jnp.logaddexp(*(-((d["y"] - m) ** 2) / 2 for m in (p["m"][0], p["m"][1])))


CASES = {
    "several peaks: a Cauchy centre": Case(
        hola.Model({"m": hola.real()}, distribution=lambda p, d: hola.StudentT(1, p["m"], 1.0)),
        lambda rng, count: 5 * rng.standard_cauchy((count, 5)),
    ),
    "several peaks: two normal means": Case(
        hola.Model({"m": hola.real(2)}, loglik=_mixture),
        lambda rng, count: rng.normal(4 * rng.integers(3, size=(count, 8))),
    ),
    "on an edge: counts with a linear mean": Case(
        hola.Model(
            {"b": hola.real(2)},
            distribution=lambda p, d: hola.Poisson(p["b"][0] + p["b"][1] * X),
        ),
        lambda rng, count: 1.0 * rng.poisson(0.2 + 3 * X, (count, 8)),
    ),
    "separated: a logistic regression": Case(
        hola.Model(
            {"b": hola.real(2)},
            distribution=lambda p, d: hola.Binomial(1, logits=p["b"][0] + p["b"][1] * X),
        ),
        lambda rng, count: 1.0 * (rng.logistic(size=(count, 8)) < 6 * X - 3),
    ),
}


def routes(model: hola.Model, y: np.ndarray, sizes: tuple[int, ...]) -> Iterator[np.ndarray]:
    """The log-likelihood of each data set, by each route. Every batch has an invalid member."""
    frozen = model.frozen()
    yield np.array([frozen.fit({"y": one}).loglik for one in y])
    for size in sizes:
        found = []
        for part in np.split(y, range(size - 1, len(y), size - 1)):
            batch = np.r_[np.resize(part, (size - 1, y.shape[1])), y[:1] * np.nan]
            found.append(model.fit_many({"y": batch}).loglik[: len(part)])
        yield np.concatenate(found)


def differing(name: str, count: int, sizes: tuple[int, ...] = SIZES) -> np.ndarray:
    """How many fits in batches of each size are not those of the data set alone."""
    model, draw = CASES[name]
    with warnings.catch_warnings(action="ignore", category=hola.HolaWarning):
        alone, *others = routes(model, draw(np.random.default_rng(0), count), sizes)
    return np.sum(~np.isclose(others, alone, 0, SAME, equal_nan=True), axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    count, total = parser.parse_args().sets, 0
    print(f"{f'fits of {count:,} that differ, among':44}", *(f"{x:6}" for x in SIZES))
    for name in CASES:
        total += sum(found := differing(name, count))
        print(f"{name:44}", *(f"{x:6}" for x in found), flush=True)
    sys.exit(bool(total))


if __name__ == "__main__":
    main()
