"""The left side of a formula as entries of the data, checked against what the family can take."""

import re
from typing import NamedTuple

import numpy as np

from hola._base.errors import HolaError, check_choice, quoted
from hola._regression.parsing import Response, arguments
from hola._tables import formula as formulas
from hola._tables.code import columns_in, variables
from hola._tables.column import text_of
from hola._tables.factors import as_binary, level_key
from hola._tables.table import Table

SEEN, ABOVE, BELOW, BETWEEN = range(4)  # the entry "censoring": where the true value lies
_PRINTED = 0.005  # by which a proportion may miss a whole count over its total
MOST_CATEGORIES = 50
RULES = {  # each kind of response that is a plain number
    "real": (lambda y: y == y, ""),
    "positive": (lambda y: y > 0, "the response must be positive"),
    "excess": (lambda y: y >= 0, "the response cannot be negative"),
    "share": (lambda y: (y > 0) & (y < 1), "the response must lie strictly between 0 and 1"),
    "count": (lambda y: (y >= 0) & (y % 1 == 0), "a count must be a whole number, 0 or more"),
}


class Read(NamedTuple):
    table: Table  # with notes on how the response was read
    entries: dict[str, np.ndarray]
    names: tuple[str, ...] = ()  # of the categories

    @property
    def categories(self) -> int:
        return len(self.names)


def numbers(table: Table, code: str) -> np.ndarray:
    """A column, or what some code makes of the columns."""
    if code in table.columns or code.strip("`") in variables(code, table):
        return table.numbers(table.named(code.strip("`")))
    X = formulas.design(formulas.sides(f"0 + I(1.0 * ({code}))")[1], table).X
    return X[:, 0]


def _require(table: Table, code: str, good: np.ndarray, rule: str) -> None:
    table.require(good, columns_in(table, code)[0], rule)


def _as_binary(table: Table, code: str) -> Table:
    alone = code in table.columns or code.strip("`") in variables(code, table)
    return as_binary(table, columns_in(table, code)[0]) if alone else table


def checked(table: Table, code: str, kind: str, zeros: bool = False) -> np.ndarray:
    """With `zeros`, a 0 is allowed whatever the kind."""
    y, (good, rule) = numbers(table, code), RULES[kind]
    _require(table, code, good(y) | zeros & (y == 0), rule)
    if kind == "count" and not y.any():
        name = columns_in(table, code)[0]
        raise HolaError(f"Every count in {name!r} is 0, so no effect can be estimated.")
    return y


def successes(table: Table, response: Response, totals: str | None, shares: bool) -> Read:
    """Out of those `totals`, or those of cbind(), or 1. With totals, they may come as `shares`."""
    code, *failures = response.parts
    table = table if failures or totals and not shares else _as_binary(table, code)
    n = table.numbers(totals) if totals else np.ones(len(table))
    if totals and shares:
        share = numbers(table, code)
        y, rule = np.round(share * n), f"times {totals!r} it must be a whole number of successes"
        inside = (share >= 0) & (share <= 1)
        _require(table, code, inside, "with weights, it must be a proportion (or use cbind)")
        _require(table, code, np.abs(share * n - y) <= _PRINTED * n, rule)
    else:
        y = checked(table, code, "count")
        n = y + numbers(table, failures[0]) if failures else n
    rule = "a count cannot exceed its total, which is a whole number (1 unless given)"
    _require(table, code, (y <= n) & (n % 1 == 0), rule)
    if not y.any() or np.all(y == n):
        name, same = columns_in(table, code)[0], "its total" if y.any() else "0"
        raise HolaError(f"Every count in {name!r} is {same}, so no effect can be estimated.")
    return Read(table, {"y": y, "n": n})


def two_levels(table: Table, response: Response) -> Read:
    """A binary response by factor(), whose second level is the success."""
    if "levels" not in response.options and not table.is_numeric(
        columns_in(table, response.parts[0])[0]
    ):
        return successes(table, response, None, False)
    table, entries, names = ordered(table, response)
    if (count := len(names)) != 2:
        raise HolaError(
            f"A binary response needs two levels, and {response.parts[0]!r} has {count}."
        )
    return Read(table, entries | {"n": np.ones(len(table))})


def has_two_ends(response: Response) -> bool:
    """Whether it gives the ends of an interval, of which one may be missing."""
    return response.call == "Surv" and _type(response) == "interval2"


def _type(response: Response) -> str:
    kind = response.options.get("type", "right").strip("'\"")
    check_choice("type of Surv()", kind, ("right", "left", "interval2"))
    return kind


def censored(table: Table, response: Response, kind: str) -> Read:
    """The entries "left" and "right" are equal, except around an interval."""
    first, second = response.parts
    if has_two_ends(response):
        left, right = numbers(table, first), numbers(table, second)
        left = np.where((left == 0) & (kind != "real") & (right > 0), np.nan, left)
        _require(table, first, ~(left > right), f"it cannot be above {second!r}")
        where = np.select([np.isnan(right), np.isnan(left), left < right], [ABOVE, BELOW, BETWEEN])
        left, right = np.fmin(left, right), np.fmax(left, right)
    else:
        table = _as_binary(table, second)
        left = right = numbers(table, first)
        event = numbers(table, second)
        if set(event) == {1, 2}:  # as R's survival reads it
            event, table = event - 1, table.noting(f"In {second!r}, 2 is an event and 1 is none.")
        _require(table, second, np.isin(event, (0, 1)), "it must be 1 for an event, or else 0")
        where = (1 - event) * (ABOVE if _type(response) == "right" else BELOW)
    good, rule = RULES[kind]
    _require(table, first, good(left) & good(right), rule)
    if np.all(where == ABOVE) or np.all(where == BELOW):
        raise HolaError("Every response is censored on the same side, so none can be estimated.")
    table = table.noting(f"{np.count_nonzero(where):,} of {len(where):,} responses are censored.")
    return Read(table, {"y": right, "left": left, "right": right, "censoring": 1.0 * where})


def ordered(table: Table, response: Response) -> Read:
    """Codes from 0. Text has no order of its own, so it must be given one."""
    (code,), name = response.parts, columns_in(table, response.parts[0])[0]
    if "levels" in response.options:
        levels = _listed(response.options["levels"])
    elif table.columns[name].declared:
        levels = [text_of(level) for level in table.columns[name].levels]
    elif table.is_numeric(name):
        values = numbers(table, code)
        table, levels = table.with_column(name, values), None
    else:
        shown = ", ".join(f"'{x}'" for x in list(dict.fromkeys(table.texts(name)))[:8])
        raise HolaError(
            f"The categories of {name!r} need an order. List them from the lowest to the highest, "
            f"as in ordered({code}, c({shown}))."
        )
    texts = table.texts(name)
    levels = levels or sorted(set(texts), key=float)
    present = {level_key(text) for text in texts}
    places = {x: k for k, x in enumerate(x for x in map(level_key, levels) if x in present)}
    known = np.array([level_key(text) in places for text in texts])
    table.require(known, name, f"the category must be one of {quoted(levels)}")
    if not 2 <= len(places) <= MOST_CATEGORIES:
        raise HolaError(f"{name!r} needs 2 to {MOST_CATEGORIES} categories, and has {len(places)}.")
    names = tuple(x for x in levels if level_key(x) in places)
    y = np.array([places[level_key(text)] for text in texts], float)
    return Read(
        table.noting(f"The categories, numbered from 0: {' < '.join(names)}."), {"y": y}, names
    )


def _listed(code: str) -> list[str]:
    """The levels in c(...), or in R's 1:3."""
    if ends := re.fullmatch(r"(-?\d{1,3})\s*:\s*(-?\d{1,3})", code):
        first, last = int(ends[1]), int(ends[2])
        return [f"{x:g}" for x in np.linspace(first, last, abs(last - first) + 1)]
    if not re.fullmatch(r"c?\s*\(.*\)", code, re.DOTALL):
        raise HolaError(f'Give the levels as c("low", "high") or as 1:3, and not as {code}.')
    return [x.strip("'\"") for x in arguments(code)]
