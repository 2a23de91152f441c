"""Is a column of estimates a ratio that has yet to be logged? Its limits and its table may tell."""

import dataclasses

import numpy as np

from hola._tables.numbers import is_missing
from hola._tables.table import key
from hola.meta._reading.headings import ratio_named, read_heading, words
from hola.meta._reading.matcher import Columns
from hola.meta._reading.measures import RATIOS

_ALREADY_LOGGED = ("y", "yi", "te", "givmean")  # by their packages' conventions
_DIFFERENCES = {"md", "smd", "wmd", "rd", "difference", "diff", "hedges", "cohen", "g", "d"}
_SLACK = 0.01  # of an interval's width: few published intervals are exactly Wald's
_DECISIVE = 6.0  # a difference of χ²: a likelihood ratio of 20


def stated_ratio(columns: Columns) -> str | None:
    """The measure that a column such as `measure` gives in every row, if it is a ratio."""
    for name, column in columns.table.columns.items():
        texts = {cell for cell in column.cells[:200].tolist() if not is_missing(cell)}
        if 0 < len(texts) < 4 and all(isinstance(x, str) and len(words(x)) < 3 for x in texts):
            kinds = {ratio_named(str(text)) for text in texts}
            if None not in kinds and key(name) != "state":  # Oregon
                return kinds.pop() if len(kinds) == 1 else "ratio"
    return None


def on_the_right_scale(columns: Columns, measure: str | None) -> Columns:
    """`columns`, with the estimates as "ratio" where that is what they are."""
    if measure == "effect" or not columns.has_one("effect"):
        return columns
    name = columns.name("effect")
    if not np.nanmin(columns.table.numbers(name), initial=np.inf) > 0:
        return columns
    if read_heading(name).logged or _DIFFERENCES & set(words(name)):
        return columns
    conventional, chosen = key(name) in _ALREADY_LOGGED, "effect" in columns.given
    stated = ratio_named(name) or (not conventional and not chosen and stated_ratio(columns))
    lean = _log_symmetry(columns, name)
    if lean is None:
        if stated and (columns.has_one("se") or columns.has_one("variance")):
            return _as_ratio(columns, name, "the table says so")
        return columns
    if stated or (measure in RATIOS and lean > -_DECISIVE and not conventional):
        return _as_ratio(columns, name, "the table says so" if stated else "of --measure")
    if chosen or measure not in (None, *RATIOS):
        return columns
    if lean > _DECISIVE:
        return _as_ratio(columns, name, "its limits are symmetric only on the log scale")
    typical = np.nanmedian(columns.table.numbers(name))
    if lean > -_DECISIVE and 0.5 < typical < 2 and not conventional:
        raise columns.two_readings(
            f"{name!r} could hold ratios or differences: its limits suit both.",
            {"as ratios": ["--ratio", name], "as they stand": ["--effect", name]},
        )
    return columns


def _as_ratio(columns: Columns, name: str, reason: str) -> Columns:
    given = {role: column for role, column in columns.given.items() if role != "effect"}
    table = columns.table.noting(
        f"{name!r} was read as a ratio and logged, because {reason}. "
        "--measure effect takes it as it stands."
    )
    return dataclasses.replace(columns, table=table, given=given | {"ratio": name})


def _log_symmetry(columns: Columns, name: str) -> float | None:
    """How much better the limits are symmetric after logging than before, beyond their rounding.

    None without limits, and −∞ where they cannot be a ratio's.
    """
    if not (columns.has_one("lower") and columns.has_one("upper")):
        return None
    table, names = columns.table, [name, columns.name("lower"), columns.name("upper")]
    values = np.array([table.numbers(column) for column in names])
    values = values[:, np.isfinite(values).all(axis=0)]
    centre, lower, upper = values
    if not values.size or np.any((lower > centre) | (centre > upper) | (lower == upper)):
        return None
    if np.any(lower <= 0):
        return -np.inf
    rounding = np.array([[table.resolution(column)] for column in names]) / np.sqrt(12)
    weights = np.array([[-2.0], [1.0], [1.0]])

    def misfit(x: np.ndarray, errors: np.ndarray) -> float:
        variance = np.sum((weights * errors) ** 2, axis=0) + (_SLACK * (x[2] - x[1])) ** 2
        return float(np.sum(np.sum(weights * x, axis=0) ** 2 / variance))

    plain, logged = misfit(values, rounding), misfit(np.log(values), rounding / values)
    neither = plain > logged > max(plain / 4, 3 * len(centre))
    return -np.inf if neither else plain - logged
