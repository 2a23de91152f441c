"""Effect sizes. Each function returns the effects and their variances, treated against control.

Zero cells: where a study has one, ½ is added to each of its cells (for rates, to its event counts).
Other studies are left as they are. This is metafor's default.
"""

import numpy as np
from numpy.typing import ArrayLike

from hola._base.errors import check_level

Effects = tuple[np.ndarray, np.ndarray]


def _floats(*values: ArrayLike) -> list[np.ndarray]:
    return [np.asarray(value, float) for value in values]


def _corrected(*cells: ArrayLike) -> list[np.ndarray]:
    counts = np.broadcast_arrays(*_floats(*cells))
    return [count + 0.5 * np.any(np.equal(counts, 0), axis=0) for count in counts]


def _table(
    events1: ArrayLike, n1: ArrayLike, events2: ArrayLike, n2: ArrayLike
) -> list[np.ndarray]:
    return _corrected(events1, np.subtract(n1, events1), events2, np.subtract(n2, events2))


def log_odds_ratio(events1: ArrayLike, n1: ArrayLike, events2: ArrayLike, n2: ArrayLike) -> Effects:
    """The log odds ratio, with Woolf's variance.

    >>> np.round(hola.meta.effects.log_odds_ratio(12, 50, 20, 50), 3)
    array([-0.747,  0.193])
    """
    a, b, c, d = _table(events1, n1, events2, n2)
    return np.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d


def log_risk_ratio(events1: ArrayLike, n1: ArrayLike, events2: ArrayLike, n2: ArrayLike) -> Effects:
    """The log risk ratio.

    >>> np.round(hola.meta.effects.log_risk_ratio(12, 50, 20, 50), 3)
    array([-0.511,  0.093])
    """
    a, b, c, d = _table(events1, n1, events2, n2)
    return np.log(a / (a + b) * (c + d) / c), 1 / a - 1 / (a + b) + 1 / c - 1 / (c + d)


def risk_difference(
    events1: ArrayLike, n1: ArrayLike, events2: ArrayLike, n2: ArrayLike
) -> Effects:
    """The difference of two proportions.

    >>> np.round(hola.meta.effects.risk_difference(12, 50, 20, 50), 3)
    array([-0.16 ,  0.008])
    """
    a, b, c, d = _table(events1, n1, events2, n2)
    return a / (a + b) - c / (c + d), a * b / (a + b) ** 3 + c * d / (c + d) ** 3


def mean_difference(
    mean1: ArrayLike, sd1: ArrayLike, n1: ArrayLike, mean2: ArrayLike, sd2: ArrayLike, n2: ArrayLike
) -> Effects:
    """The difference of two means, each with its own variance.

    >>> np.round(hola.meta.effects.mean_difference(5, 2, 4, 3, 3, 9), 3)
    array([2., 2.])
    """
    mean1, sd1, n1, mean2, sd2, n2 = _floats(mean1, sd1, n1, mean2, sd2, n2)
    return mean1 - mean2, sd1**2 / n1 + sd2**2 / n2


def standardised_mean_difference(
    mean1: ArrayLike, sd1: ArrayLike, n1: ArrayLike, mean2: ArrayLike, sd2: ArrayLike, n2: ArrayLike
) -> Effects:
    """Hedges's (1981) g, with the exact correction in logarithms, where it cannot overflow.

    >>> np.round(hola.meta.effects.standardised_mean_difference(5, 2, 4, 3, 3, 9), 3)
    array([0.673, 0.379])
    """
    from scipy.special import gammaln

    mean1, sd1, n1, mean2, sd2, n2 = _floats(mean1, sd1, n1, mean2, sd2, n2)
    df = n1 + n2 - 2
    pooled = np.sqrt(((n1 - 1) * sd1**2 + (n2 - 1) * sd2**2) / df)
    g = np.exp(gammaln(df / 2) - gammaln((df - 1) / 2)) / np.sqrt(df / 2) * (mean1 - mean2) / pooled
    return g, 1 / n1 + 1 / n2 + g**2 / (2 * (n1 + n2))


def log_rate(events: ArrayLike, time: ArrayLike) -> Effects:
    """The log of events over person-time.

    >>> np.round(hola.meta.effects.log_rate(4, 80), 3)
    array([-2.996,  0.25 ])
    """
    (count,) = _corrected(events)
    return np.log(count / np.asarray(time)), 1 / count


def log_rate_ratio(
    events1: ArrayLike, time1: ArrayLike, events2: ArrayLike, time2: ArrayLike
) -> Effects:
    """The log of the ratio of two rates.

    >>> np.round(hola.meta.effects.log_rate_ratio(4, 80, 8, 80), 3)
    array([-0.693,  0.375])
    """
    a, c = _corrected(events1, events2)
    return np.log(a / c * np.divide(time2, time1)), 1 / a + 1 / c


def logit_proportion(events: ArrayLike, n: ArrayLike) -> Effects:
    """The log odds of one proportion.

    >>> np.round(hola.meta.effects.logit_proportion(4, 20), 3)
    array([-1.386,  0.312])
    """
    a, b = _corrected(events, np.subtract(n, events))
    return np.log(a / b), 1 / a + 1 / b


def single_mean(mean: ArrayLike, sd: ArrayLike, n: ArrayLike) -> Effects:
    """One mean.

    >>> np.round(hola.meta.effects.single_mean(5, 2, 16), 3)
    array([5.  , 0.25])
    """
    mean, sd, n = _floats(mean, sd, n)
    return mean, sd**2 / n


def log_ratio_of_means(
    mean1: ArrayLike, sd1: ArrayLike, n1: ArrayLike, mean2: ArrayLike, sd2: ArrayLike, n2: ArrayLike
) -> Effects:
    """With the delta method's variance (Hedges, Gurevitch and Curtis, 1999).

    >>> np.round(hola.meta.effects.log_ratio_of_means(5, 2, 4, 3, 3, 9), 3)
    array([0.511, 0.151])
    """
    mean1, sd1, n1, mean2, sd2, n2 = _floats(mean1, sd1, n1, mean2, sd2, n2)
    return np.log(mean1 / mean2), (sd1 / mean1) ** 2 / n1 + (sd2 / mean2) ** 2 / n2


def from_observed_minus_expected(difference: ArrayLike, variance: ArrayLike) -> Effects:
    """Peto's log odds ratio or log hazard ratio, (O − E) / V.

    >>> np.round(hola.meta.effects.from_observed_minus_expected(-3, 12), 3)
    array([-0.25 ,  0.083])
    """
    difference, variance = _floats(difference, variance)
    return difference / variance, 1 / variance


def fisher_z(correlation: ArrayLike, n: ArrayLike) -> Effects:
    """The inverse hyperbolic tangent of a correlation.

    >>> np.round(hola.meta.effects.fisher_z(0.5, 28), 3)
    array([0.549, 0.04 ])
    """
    correlation, n = _floats(correlation, n)
    return np.arctanh(correlation), 1 / (n - 3)


def from_limits(
    estimate: ArrayLike, lower: ArrayLike, upper: ArrayLike, level: float = 0.95
) -> Effects:
    """An estimate with a symmetric normal confidence interval.

    >>> np.round(hola.meta.effects.from_limits(2, 1, 3), 3)
    array([2.  , 0.26])
    """
    from scipy.special import ndtri

    estimate, lower, upper = _floats(estimate, lower, upper)
    return estimate, ((upper - lower) / (2 * ndtri((1 + check_level(level)) / 2))) ** 2


def log_ratio_from_limits(
    ratio: ArrayLike, lower: ArrayLike, upper: ArrayLike, level: float = 0.95
) -> Effects:
    """A ratio whose limits are symmetric on the log scale.

    >>> np.round(hola.meta.effects.log_ratio_from_limits(2, 1, 4), 3)
    array([0.693, 0.125])
    """
    ratio, lower, upper = _floats(ratio, lower, upper)
    return from_limits(np.log(ratio), np.log(lower), np.log(upper), level)
