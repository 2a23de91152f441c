"""t regressions with outliers at large x, against SciPy from many starts."""

import argparse
import sys
import warnings

import numpy as np
from scipy import optimize, special

import hola
from hola import Array

MISS, ALLOWED = 1e-3, 0.02  # in the log-likelihood; and the share that may miss with a sound status
_STARTS = 10
_LEAST_DF = 0.3  # with fewer, a line through two points has a likelihood with no bound


def drawn(rng: np.random.Generator) -> dict[str, Array]:
    rows, outliers = 30, rng.integers(2, 6)
    x = np.r_[rng.uniform(3.5, 5.5, outliers), rng.normal(size=rows - outliers)]
    y = x + rng.uniform(0.5, 1.5) * rng.standard_t(4, rows)
    y[:outliers] = rng.normal(-rng.uniform(3, 8), 0.7, outliers)
    return {"x": x, "y": y}


def highest(x: Array, y: Array, rng: np.random.Generator) -> float:
    """From lines through pairs of points, of which the first is an outlier's."""

    def loss(t: Array) -> float:
        df, z = np.exp(t[3]), (y - t[0] - t[1] * x) / np.exp(t[2])
        constant = special.betaln(df / 2, 0.5) + t[3] / 2 + t[2]
        return float(np.sum(constant + (df + 1) / 2 * np.log1p(z**2 / df)))

    pairs = [
        np.array([0, len(x) - 1]),
        *(rng.choice(len(x), 2, replace=False) for _ in range(_STARTS)),
    ]
    starts = (np.r_[np.polyfit(x[k], y[k], 1)[::-1], 0, 0.5] for k in pairs)
    bounds = [(None, None), (None, None), (-5, 5), (np.log(_LEAST_DF), 15)]
    return -min(optimize.minimize(loss, start, bounds=bounds).fun for start in starts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", hola.HolaWarning)  # the statuses are counted instead
    rng, missed, flagged = np.random.default_rng(options.seed), 0, 0
    for _ in range(options.count):
        data = drawn(rng)
        fit = hola.regress("y ~ x", data, "t")
        sound = hola.Status(int(fit.status) & ~int(hola.Status.INFINITE_ESTIMATE)).sound
        missed += sound and bool(fit.loglik < highest(data["x"], data["y"], rng) - MISS)
        flagged += not sound
    print(f"t regressions: {options.count} data sets, {missed} missed, {flagged} flagged")
    sys.exit(missed > ALLOWED * options.count)


if __name__ == "__main__":
    main()
