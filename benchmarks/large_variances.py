"""Are the ends of r's intervals right in logistic mixed models with variances from 0 to 100?

python -m benchmarks.large_variances [--sets 200] [--seed 0]

Each group's effect is integrated out on a dense grid in NumPy. An end is right if that profile
crosses the cut within 1% of it: of its value for the variance, and of the interval's length for
the slope.
"""

import argparse
import collections
import warnings

import numpy as np
from scipy import optimize, special

import hola

CUT = 3.841458820694124 / 2
GROUPS, X = 12, np.linspace(-1, 1, 6)


def loglik(y: np.ndarray, intercept: float, slope: float, sd: float) -> float:
    z = np.linspace(-6.5, 6.5, 201 + int(min(20 * abs(sd), 1e5)))  # under 0.7 apart in the logit
    weights, eta = np.exp(-(z**2) / 2), intercept + slope * X[:, None] + sd * z
    terms = y @ eta - np.logaddexp(0, eta).sum(axis=0)
    return float(special.logsumexp(terms, axis=1, b=weights / weights.sum()).sum())


def highest(y: np.ndarray, start: np.ndarray, held: int | None = None) -> float:
    """Over the intercept, the slope and the standard deviation, but for one that is `held`."""
    free = np.arange(3) != held

    def fall(values: np.ndarray) -> float:
        theta = start.copy()
        theta[free] = values
        return -loglik(y, *theta)

    return -optimize.minimize(fall, start[free], method="BFGS", options={"gtol": 1e-4}).fun


def verdict(y: np.ndarray) -> str:
    data = {"y": y.ravel(), "x": np.tile(X, GROUPS), "g": np.arange(GROUPS).repeat(len(X))}
    fit = hola.regress("y ~ x + (1 | g)", data, "binomial")
    slope, variance = (fit.confint(name, method="r") for name in ("x", "var(g)"))
    if not (status := hola.Status(int(fit.status | slope.status | variance.status))).sound:
        return f"flagged, as {status}"
    hat = np.append(fit.theta[:2], fit.theta[2] ** 0.5 + 0.1)
    floor, reach = highest(y, hat) - CUT, 0.01 * (slope.upper - slope.lower)
    pairs = [
        (1, end + side * reach, end - side * reach)
        for end, side in zip(slope, (1, -1), strict=True)
    ]
    pairs += [(2, (0.99 * variance.upper) ** 0.5, (1.01 * variance.upper) ** 0.5)]
    pairs += [(2, (1.01 * variance.lower) ** 0.5, (0.99 * variance.lower) ** 0.5 or None)]
    # The intercept grows with the standard deviation.
    moved = lambda k, value: hat * (max(value / hat[2], 1) if k == 2 else 1) ** np.array([1, 0, 0])
    at = lambda k, value: highest(y, np.where(np.arange(3) == k, value, moved(k, value)), k)
    right = all(
        at(k, inner) > floor and (outer is None or at(k, outer) < floor)
        for k, inner, outer in pairs
    )
    return "right" if right else "wrong in silence"


def drawn(variance: float, rng: np.random.Generator) -> np.ndarray:
    """Some group has a 1 before a 0, and some the reverse, so that the ends are finite."""
    while True:
        eta = X + rng.normal(0, variance**0.5, (GROUPS, 1))
        y = 1.0 * (rng.uniform(size=eta.shape) < special.expit(eta))
        if np.any(np.diff(y) > 0) and np.any(np.diff(y) < 0):
            return y


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", hola.HolaWarning)
    rng, variances = np.random.default_rng(options.seed), np.linspace(0, 10, options.sets) ** 2
    found = collections.Counter(verdict(drawn(variance, rng)) for variance in variances)
    print(f"logistic mixed models: {dict(sorted(found.items()))}")


if __name__ == "__main__":
    main()
