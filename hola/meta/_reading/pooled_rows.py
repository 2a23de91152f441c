"""Rows that are no studies, because they equal a pool of the others."""

from collections.abc import Sequence

import numpy as np

from hola._tables.summary_rows import hints_at_summary
from hola.meta._methods import classical

_AT_THE_END = 3  # rows that may be pools of the rest: fixed effects, random effects, and one more
_MOST = 2000  # studies, beyond which a pool is looked for only by its label


def pools_of_others(
    y: np.ndarray, v: np.ndarray, rounding: np.ndarray, labels: Sequence[str]
) -> list[int]:
    """Rows that equal a pool of the rows before them, or for the first, of those after it.

    `rounding` (rows × 2) is how far printing may have moved each effect and standard error.
    """
    count, named = len(y), any(labels)
    if count > _MOST:
        return []
    found: list[int] = []
    for k in range(count):
        hinted = named and hints_at_summary(labels[k])
        if not (hinted or k == 0 or k >= count - _AT_THE_END):
            continue
        before = np.setdiff1d(np.arange(k), found) if k else np.arange(1, count)
        runs = [before, before[before > found[-1]]] if found else [before]
        slack = np.minimum(2 * rounding[k] / np.sqrt(v[k]), (0.25, 0.1)) + (0.1 if hinted else 1e-3)
        if any(len(r) >= 3 - hinted and _is_pool(y[k], v[k], y[r], v[r], slack) for r in runs):
            found.append(k)
    # A match by values alone counts only at an end of the table.
    trailing = lambda k: all(other in found for other in range(k, count))
    return [k for k in found if k == 0 or trailing(k) or named and hints_at_summary(labels[k])]


def _is_pool(
    effect: float, variance: float, y: np.ndarray, v: np.ndarray, slack: np.ndarray
) -> bool:
    """Under fixed effects or any usual estimate of τ², by Wald or by Hartung and Knapp."""
    if not y.min() <= effect <= y.max():
        return False
    data = classical.Data.of(y[None], v[None], np.ones((1, len(y), 1)))
    moments = [classical.moment_estimate(data, method)[0] for method in ("fe", "dl", "eb")]
    spreads = np.r_[moments, np.linspace(0.5 * min(moments[1:]), 1.2 * max(moments), 8)]
    fit = classical.weighted(data, spreads[: 3 if slack.min() < 0.002 else None])
    errors = np.sqrt(fit.covariance[:, 0, 0] * np.array([np.ones(len(fit.q)), fit.q / data.df]))
    same_place = np.abs(fit.coefficients[:, 0] - effect) <= slack[0] * np.sqrt(variance)
    return bool(np.any(same_place & (np.abs(errors / np.sqrt(variance) - 1) <= slack[1])))
