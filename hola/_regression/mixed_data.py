"""A table's rows, groups and response, as a mixed model's formula asks for them."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from hola._base.errors import HolaError
from hola._regression.mixed_formula import MixedFormula
from hola._tables import formula as formulas
from hola._tables.factors import as_binary, with_one_spelling
from hola._tables.formula import Design
from hola._tables.numbers import is_missing
from hola._tables.table import Table, is_absent

if TYPE_CHECKING:
    pass

_FAR = 20  # standard deviations from 0, of a covariate with a random slope


def centred(Z: np.ndarray, effects: list[str]) -> tuple[np.ndarray, list[str]]:
    """The loadings and their names, with the random intercept moved to where the data are.

    With an unstructured covariance that is the same model. At the year 0, an intercept's
    correlation with its slope would differ from −1 by little more than rounding error.
    """
    mean, sd = Z.mean(axis=0), Z.std(axis=0)
    far = np.flatnonzero((np.abs(mean) > _FAR * sd) & (sd > 0))
    if "Intercept" not in effects or not len(far):
        return Z, effects
    origin = np.zeros(len(effects))
    origin[far] = [np.round(mean[k], -int(np.floor(np.log10(sd[k])))) for k in far]
    at = ", ".join(f"{effects[k]} = {origin[k]:.12g}" for k in far)
    return Z - origin, [f"Intercept (at {at})" if x == "Intercept" else x for x in effects]


def with_groups(table: Table, factors: list[str]) -> tuple[Table, str]:
    """The table with one column that names each row's group, and that column."""
    if len(factors) == 1:
        return table, factors[0]
    escaped = ([x.replace(":", "::") for x in table.texts(name)] for name in factors)
    name = ":".join(factors)
    return table.with_column(name, [" : ".join(row) for row in zip(*escaped, strict=True)]), name


def complete_rows(
    table: Table, parts: MixedFormula, n: str | None, family: str
) -> tuple[Table, list[str]]:
    """The rows that have every variable, and those variables, with the response first."""
    texts = [*map(functools.partial(_as_code, table), parts.responses), parts.fixed, *parts.random]
    if not formulas.variables(texts[0], table):
        table.named(parts.responses[0])
    used = [column for text in texts for column in formulas.variables(text, table).values()]
    used = list(dict.fromkeys([*used, *(table.named(x) for x in (*parts.factors, n) if x)]))
    table = with_one_spelling(table, used)
    table = as_binary(table, used[0]) if family == "binomial" else table
    lacks = lambda name: is_missing if table.is_numeric(name) else is_absent
    missing = {name: np.array([*map(lacks(name), table.columns[name])]) for name in used}
    return table.without_missing(missing)[0], used


def _as_code(table: Table, response: str) -> str:
    return f"`{response}`" if response in table.columns else response


def _numbers(table: Table, response: str) -> np.ndarray:
    if name := (response in table.columns and response) or (
        response.isidentifier() and table.find(response)
    ):
        return table.numbers(name)
    return formulas.design(formulas.sides(f"0 + I({response})")[1], table).X[:, 0]


def response_entries(
    table: Table, parts: MixedFormula, n: str | None, family: str, design: Design
) -> dict[str, np.ndarray]:
    y, *failures = (_numbers(table, text) for text in parts.responses)
    if family == "normal":
        return {"y": y - design.offset}
    if failures and (n or family != "binomial"):
        raise HolaError("cbind() gives a binomial model its totals, and goes with no other n.")
    sizes = y + failures[0] if failures else table.numbers(table.named(n)) if n else np.ones(len(y))
    name = next(iter(formulas.variables(_as_code(table, parts.responses[0]), table).values()))
    table.require((y >= 0) & (y % 1 == 0), name, "a count must be a whole number, 0 or more")
    if family == "binomial":
        rule = "a count cannot exceed its total, which is a whole number (1 unless given)"
        table.require((y <= sizes) & (sizes % 1 == 0), name, rule)
    elif n:
        table.require(sizes > 0, table.named(n), "an exposure must be positive")
    if not y.any() or (family == "binomial" and np.all(y == sizes)):
        same = "its total" if y.any() else "0"
        raise HolaError(f"Every count in {name!r} is {same}, so no effect can be estimated.")
    return {"y": y, "n": sizes, "offset": design.offset}
