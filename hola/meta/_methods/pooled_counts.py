"""Fixed-effect methods that pool the counts themselves, and so need no correction for zeros."""

import dataclasses

import numpy as np

from hola import HolaError, Status
from hola.meta._methods.answers import Question, Row, symmetric_row
from hola.meta._reading.measures import COUNTS, MEASURES, RATES
from hola.meta._reading.studies import Studies

COUNT_METHODS = {"mh": "Mantel-Haenszel", "peto": "Peto"}
_MEASURES = {"mh": ("or", "rr", "rd", "irr"), "peto": ("or",)}


def count_methods(studies: Studies) -> list[str]:
    """Those that apply."""
    if "events_treated" not in studies.raw:
        return []
    return [
        m for m, keys in _MEASURES.items() if studies.measure in (MEASURES[k].name for k in keys)
    ]


def count_row(method: str, studies: Studies, rows: np.ndarray, question: Question) -> Row:
    if method not in count_methods(studies) or question.term != "Intercept":
        raise HolaError(
            f"{COUNT_METHODS[method]}'s method needs both arms' counts, no covariates, and "
            f"--measure {' or '.join(_MEASURES[method])}."
        )
    key = next(key for key, measure in MEASURES.items() if measure.name == studies.measure)
    counts = [studies.raw[role][rows] for role in (RATES if key == "irr" else COUNTS)]
    with np.errstate(all="ignore"):
        estimate, variance = (_peto if method == "peto" else _MANTEL_HAENSZEL[key])(*counts)
        row = symmetric_row(np.array([estimate]), np.sqrt([variance]), 0.0, question).member(0)
    if np.isinf(estimate):  # one arm has no events at all
        return dataclasses.replace(row, status=Status.INFINITE_ESTIMATE)
    return row


def _peto(a: np.ndarray, n1: np.ndarray, c: np.ndarray, n2: np.ndarray) -> tuple[float, float]:
    """Yusuf et al. (1985): Σ(O − E) / ΣV, with the hypergeometric mean and variance."""
    n, events = n1 + n2, a + c
    information = np.sum(events * (n - events) * n1 * n2 / (n**2 * (n - 1)))
    return np.sum(a - events * n1 / n) / information, 1 / information


def _odds_ratio(
    a: np.ndarray, n1: np.ndarray, c: np.ndarray, n2: np.ndarray
) -> tuple[float, float]:
    """With the variance of Robins, Breslow and Greenland (1986)."""
    b, d, n = n1 - a, n2 - c, n1 + n2
    r, s, agree = a * d / n, b * c / n, (a + d) / n
    variance = np.sum((agree / r.sum() + (1 - agree) / s.sum()) * (r / r.sum() + s / s.sum())) / 2
    return np.log(r.sum() / s.sum()), variance


def _risk_ratio(
    a: np.ndarray, n1: np.ndarray, c: np.ndarray, n2: np.ndarray
) -> tuple[float, float]:
    """With the variance of Greenland and Robins (1985), as for rates."""
    n = n1 + n2
    r, s = np.sum(a * n2 / n), np.sum(c * n1 / n)
    return np.log(r / s), np.sum((n1 * n2 * (a + c) - a * c * n) / n**2) / (r * s)


def _rate_ratio(
    a: np.ndarray, t1: np.ndarray, c: np.ndarray, t2: np.ndarray
) -> tuple[float, float]:
    t = t1 + t2
    r, s = np.sum(a * t2 / t), np.sum(c * t1 / t)
    return np.log(r / s), np.sum(t1 * t2 * (a + c) / t**2) / (r * s)


def _risk_difference(
    a: np.ndarray, n1: np.ndarray, c: np.ndarray, n2: np.ndarray
) -> tuple[float, float]:
    """With the variance of Sato, Greenland and Robins (1989). Tables without events count too."""
    n = n1 + n2
    weight = np.sum(n1 * n2 / n)
    estimate = np.sum((a * n2 - c * n1) / n) / weight
    p = np.sum((n1**2 * c - n2**2 * a + n1 * n2 * (n2 - n1) / 2) / n**2)
    q = np.sum((a * (n2 - c) + c * (n1 - a)) / (2 * n))
    return estimate, (estimate * p + q) / weight**2


_MANTEL_HAENSZEL = {
    "or": _odds_ratio,
    "rr": _risk_ratio,
    "irr": _rate_ratio,
    "rd": _risk_difference,
}
