"""The size of the default test in small designs that a seed draws. It fails if any is too high.

Each design gets a test of one coefficient, of a term of several and of a dispersion, if it has
them. A result that is not sound counts like any other, and one with no p-value rejects nothing.
"""

import argparse
import functools
import multiprocessing
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import hola
from studies.designs import Design, drawn

LEVELS, LIMITS = np.array([0.05, 0.01]), np.array([0.065, 0.017])
_DRAWS = 100  # for expectations that are simulated. The default would take days
_SHARE_IF_SIMULATED = 4  # of the replicates
_SHARE_FOR_POWER = 10
_AWAY = 3.0  # typical errors of the estimate from its true value, or for a dispersion a factor


class Measured(NamedTuple):
    design: str
    test: str
    replicates: int
    method: str  # the default's commonest
    sizes: np.ndarray  # of the default, at `LEVELS`
    unsound: float
    size_of_rstar: float
    powers: tuple[float, float]  # of the default and of r*, at 5%

    @property
    def is_out(self) -> bool:
        """By more than two Monte Carlo errors."""
        errors = np.sqrt(LIMITS * (1 - LIMITS) / self.replicates)
        return bool(np.any(self.sizes > LIMITS + 2 * errors))

    def __str__(self) -> str:
        shares = *self.sizes, self.size_of_rstar, *self.powers, self.unsound
        numbers = "".join(f"{100 * x:7.1f}" for x in shares)
        return (
            f"  {self.test:12}{self.method:11}{self.replicates:6}{numbers}{'  OUT' * self.is_out}"
        )


_HEADER = f"{'':25}{'count':>6}" + "".join(
    f"{x:>7}" for x in ("5%", "1%", "r* 5%", "power", "of r*", "flags")
)


def measured(design: Design, replicates: int) -> Iterator[Measured]:
    count = replicates // _SHARE_IF_SIMULATED if design.simulates else replicates
    y = design.draw(count)
    fits, fewer = (
        design.model.fit_many(design.data | {"y": x}, draws=_DRAWS)
        for x in (y, y[: count // _SHARE_FOR_POWER])
    )
    for kind, (interest, truth) in design.tests.items():
        default, rstar = (fits.test(interest, truth, method) for method in (None, "rstar"))
        false = _false_value(np.asarray(default.estimate), truth, kind == "dispersion")
        powers = [np.mean(fewer.test(interest, false, x).pvalue <= 0.05) for x in (None, "rstar")]
        yield Measured(
            design.name,
            kind,
            count,
            default.method,
            np.mean(default.pvalue[:, None] <= LEVELS, axis=0),
            1 - float(np.mean([hola.Status(int(x)).sound for x in np.ravel(default.status)])),
            float(np.mean(rstar.pvalue <= 0.05)),
            (float(powers[0]), float(powers[1])),
        )


def _false_value(estimates: np.ndarray, truth: float, is_a_dispersion: bool) -> np.ndarray:
    """A variance of 0 has no value above it that data could reject, so it gets a large one."""
    if is_a_dispersion:
        return np.array(truth * _AWAY**1.5 or 1.0)
    error = np.nanquantile(np.abs(estimates - truth).clip(max=2), 0.68, axis=0)
    return truth + _AWAY * error


def _run(seed: int, replicates: int, number: int) -> list[Measured]:
    began, design = time.perf_counter(), drawn(seed, number)
    quietly = warnings.catch_warnings(action="ignore", category=hola.HolaWarning)
    with quietly, hola.options(progress=False):
        found = list(measured(design, replicates))
    lines = [f"{number}. {design.name} ({time.perf_counter() - began:.0f} s)", *map(str, found)]
    print("\n".join(lines), flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--designs", type=int, default=100)
    parser.add_argument("--replicates", type=int, default=4000)
    parser.add_argument("--only", type=int, nargs="+", metavar="NUMBER", help="of those designs")
    options = parser.parse_args()
    run = functools.partial(_run, options.seed, options.replicates)
    print(_HEADER, flush=True)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = [x for each in pool.map(run, options.only or range(options.designs)) for x in each]
    out = [x for x in found if x.is_out]
    print(
        f"\n{len(out)} of {len(found)} tests are out.", *(f"{x.design}\n{x}" for x in out), sep="\n"
    )
    sys.exit(bool(out))


if __name__ == "__main__":
    main()
