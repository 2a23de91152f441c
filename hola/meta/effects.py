"""Effect sizes. Each function returns the effects and their variances, treated against control.

Zero cells: where a study has one, ½ is added to each of its cells (for rates, to its event counts).
Other studies are left as they are. This is metafor's default.
"""

import numpy as np

from hola._errors import check_level
from hola._types import Array

Effects = tuple[Array, Array]


def _floats(*values: Array) -> list[Array]:
    return [np.asarray(value, float) for value in values]


def _corrected(*cells: Array) -> list[Array]:
    counts = np.broadcast_arrays(*_floats(*cells))
    return [count + 0.5 * np.any(np.equal(counts, 0), axis=0) for count in counts]


def _table(events1: Array, n1: Array, events2: Array, n2: Array) -> list[Array]:
    return _corrected(events1, np.subtract(n1, events1), events2, np.subtract(n2, events2))


def log_odds_ratio(events1: Array, n1: Array, events2: Array, n2: Array) -> Effects:
    a, b, c, d = _table(events1, n1, events2, n2)
    return np.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d


def log_risk_ratio(events1: Array, n1: Array, events2: Array, n2: Array) -> Effects:
    a, b, c, d = _table(events1, n1, events2, n2)
    return np.log(a / (a + b) * (c + d) / c), 1 / a - 1 / (a + b) + 1 / c - 1 / (c + d)


def risk_difference(events1: Array, n1: Array, events2: Array, n2: Array) -> Effects:
    a, b, c, d = _table(events1, n1, events2, n2)
    return a / (a + b) - c / (c + d), a * b / (a + b) ** 3 + c * d / (c + d) ** 3


def mean_difference(
    mean1: Array, sd1: Array, n1: Array, mean2: Array, sd2: Array, n2: Array
) -> Effects:
    mean1, sd1, n1, mean2, sd2, n2 = _floats(mean1, sd1, n1, mean2, sd2, n2)
    return mean1 - mean2, sd1**2 / n1 + sd2**2 / n2


def standardised_mean_difference(
    mean1: Array, sd1: Array, n1: Array, mean2: Array, sd2: Array, n2: Array
) -> Effects:
    """Hedges's (1981) g, with the exact correction in logarithms, where it cannot overflow."""
    from scipy.special import gammaln

    mean1, sd1, n1, mean2, sd2, n2 = _floats(mean1, sd1, n1, mean2, sd2, n2)
    df = n1 + n2 - 2
    pooled = np.sqrt(((n1 - 1) * sd1**2 + (n2 - 1) * sd2**2) / df)
    g = np.exp(gammaln(df / 2) - gammaln((df - 1) / 2)) / np.sqrt(df / 2) * (mean1 - mean2) / pooled
    return g, 1 / n1 + 1 / n2 + g**2 / (2 * (n1 + n2))


def log_rate(events: Array, time: Array) -> Effects:
    (count,) = _corrected(events)
    return np.log(count / np.asarray(time)), 1 / count


def log_rate_ratio(events1: Array, time1: Array, events2: Array, time2: Array) -> Effects:
    a, c = _corrected(events1, events2)
    return np.log(a / c * np.divide(time2, time1)), 1 / a + 1 / c


def logit_proportion(events: Array, n: Array) -> Effects:
    a, b = _corrected(events, np.subtract(n, events))
    return np.log(a / b), 1 / a + 1 / b


def single_mean(mean: Array, sd: Array, n: Array) -> Effects:
    mean, sd, n = _floats(mean, sd, n)
    return mean, sd**2 / n


def log_ratio_of_means(
    mean1: Array, sd1: Array, n1: Array, mean2: Array, sd2: Array, n2: Array
) -> Effects:
    """With the delta method's variance (Hedges, Gurevitch and Curtis, 1999)."""
    mean1, sd1, n1, mean2, sd2, n2 = _floats(mean1, sd1, n1, mean2, sd2, n2)
    return np.log(mean1 / mean2), (sd1 / mean1) ** 2 / n1 + (sd2 / mean2) ** 2 / n2


def from_observed_minus_expected(difference: Array, variance: Array) -> Effects:
    """Peto's log odds ratio or log hazard ratio, (O − E) / V."""
    difference, variance = _floats(difference, variance)
    return difference / variance, 1 / variance


def fisher_z(correlation: Array, n: Array) -> Effects:
    correlation, n = _floats(correlation, n)
    return np.arctanh(correlation), 1 / (n - 3)


def from_limits(estimate: Array, lower: Array, upper: Array, level: float = 0.95) -> Effects:
    """An estimate with a symmetric normal confidence interval."""
    from scipy.special import ndtri

    estimate, lower, upper = _floats(estimate, lower, upper)
    return estimate, ((upper - lower) / (2 * ndtri((1 + check_level(level)) / 2))) ** 2


def log_ratio_from_limits(ratio: Array, lower: Array, upper: Array, level: float = 0.95) -> Effects:
    ratio, lower, upper = _floats(ratio, lower, upper)
    return from_limits(np.log(ratio), np.log(lower), np.log(upper), level)
