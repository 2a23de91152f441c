"""Mixed models with one grouping factor, in lme4's notation."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hola import HolaError, blocks
from hola.meta._comparison import REPLICATES, Methods, Question
from hola.meta._grouped import plots
from hola.meta._grouped.result import Grouped
from hola.meta._grouped.setup import (
    Setup,
    check_grouped,
    containment,
    covariance_components,
    parameter,
)
from hola.meta._report import data_as_read, python_call
from hola.meta._rows import Subset
from hola.meta._tables import formula as formulas
from hola.meta._tables.factors import as_binary, filled_down, with_one_spelling
from hola.meta._tables.formula import Design
from hola.meta._tables.numbers import is_missing
from hola.meta._tables.reader import Source, as_table
from hola.meta._tables.table import Table, is_absent
from hola.models import linear_mixed, logistic_mixed, poisson_mixed
from hola.toolkit import check_choice, quoted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAMILIES = {"normal": "Linear", "binomial": "Logistic", "poisson": "Poisson"}
_SCALES = {"normal": "response", "binomial": "log odds", "poisson": "log rate"}
_REML = "and by REML (Laird and Ware, 1982)"
_QUADRATURE = "with adaptive quadrature (Liu and Pierce, 1994)"
_FAR = 20  # standard deviations from 0, of a covariate with a random slope
_INSIDE = r"(?:[^()|]|\((?:[^()|]|\([^()|]*\))*\))*"
_RANDOM = re.compile(rf"\+?\s*\(({_INSIDE})(\|\|?)({_INSIDE})\)")


class Parts(NamedTuple):
    responses: list[str]  # one; or for cbind, the successes and the failures
    fixed: str | None
    random: list[str | None]
    uncorrelated: bool
    factors: list[str]  # a group is one combination of their levels


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Mixed(Grouped):
    """A `Grouped` result of a mixed model."""

    family: str = dataclasses.field(kw_only=True)

    def _plots(self) -> dict[str, tuple[str, Callable[["Axes | None"], "Axes"]]]:
        what = self.setup.terms.index(self.term), (self.term, self.setup.columns["response"])
        draw = functools.partial(
            plots.groups, self.setup.data, self.fit.params["beta"], self.family, *what
        )
        return {
            "groups": ("Each group's data, and the fit for a typical group.", draw)
        } | super()._plots()


def mixed(
    data: Source,
    formula: str,
    family: str = "normal",
    *,
    n: str | None = None,
    term: str | None = None,
    null: float = 0.0,
    alternative: str = "two-sided",
    level: float = 0.95,
    methods: Methods = None,
    subset: Subset = None,
    seed: int = 0,
    replicates: int = REPLICATES,
) -> Mixed:
    """A linear mixed model, or a logistic or Poisson model with a random intercept.

    Args:
        formula: such as "Reaction ~ Days + (Days | Subject)". `||` gives uncorrelated effects,
            `(1 | centre:id)` a group for each combination, and a binomial response may be
            "cbind(ill, size - ill)". It is run as code.
        family: "normal", "binomial" or "poisson".
        n: the column of binomial totals, or of Poisson exposures.

    >>> import hola
    >>> table = {"lab": list("aabbccdd"), "y": [1, 2, 4, 6, 0, 1, 3, 2]}
    >>> result = hola.meta.mixed(table, "y ~ 1 + (1 | lab)", methods="reml")
    >>> round(result.components["residual variance"].reml, 3)
    0.875
    """
    call = python_call(mixed, locals())
    check_choice("family", family, FAMILIES)
    parts = _parts(formula)
    if family == "normal" and (n or len(parts.responses) > 1):
        raise HolaError("Totals and cbind() are for counts, and this is a linear model.")
    table = as_table(data)
    table = filled_down(table, [table.named(name) for name in parts.factors])
    table, columns = _complete(formulas.subset(table, subset), parts, n, family)
    table, group = _with_groups(table, [table.named(name) for name in parts.factors])
    design = formulas.design(parts.fixed, table)
    random = [formulas.design(text, table) for text in parts.random]
    effects = [label for part in random for label in part.labels]
    if len(set(effects)) < len(effects) or (len(random) > 1 and len(effects) > len(random)):
        raise HolaError(
            f"Put the random effects in one term, as (x | {group}), or give each its own."
        )
    if family != "normal" and effects != ["Intercept"]:
        raise HolaError(f"A {family} model takes a random intercept alone: (1 | {group}).")
    long = _response(table, parts, n, family, design) | {"X": design.X}
    diagonal, names = parts.uncorrelated or len(random) > 1 or len(effects) == 1, effects
    if family == "normal":
        Z = np.hstack([part.X for part in random])
        long["Z"], names = (Z, effects) if diagonal else _centred(Z, effects)
        formulas.check_rank(long["Z"], effects)
    entries = blocks(table.texts(group), long)
    groups, largest = entries["y"].shape
    check_grouped(design.X, design.labels, groups, group)
    if family == "normal" and len(table) <= groups * len(effects) and largest <= len(effects):
        raise HolaError(
            f"No {group!r} has more than {largest} row{'s' * (largest > 1)}, so its random effects "
            "cannot be told from the residuals."
        )
    if family == "binomial" and entries["n"].sum(axis=1).max() == 1:
        raise HolaError(
            f"Each {group!r} has one binary result, so its variance cannot be estimated."
        )
    setup = Setup(
        title=f"{FAMILIES[family]} mixed model of {len(table):,} rows in {groups:,} groups: "
        f"{formula}",
        model={"binomial": logistic_mixed.model, "poisson": poisson_mixed.model}.get(
            family, linear_mixed.diagonal if diagonal else linear_mixed.model
        ),
        data=entries,
        folded=blocks(table.texts(group), long, fold=True) if family == "normal" else None,
        terms=design.labels,
        components=covariance_components(names, diagonal) | {"residual variance": parameter("var")}
        if family == "normal"
        else {"variance of Intercept": parameter("tau2")},
        rows=len(table),
        groups=groups,
        measure=_SCALES[family],
        shown_as=None,
        leading=[],
        columns={"response": columns[0], "group": group} | ({"n": table.named(n)} if n else {}),
        notes=table.notes,
        read=functools.partial(data_as_read, table, table.texts(group), columns, {}),
        description=f"The {FAMILIES[family].lower()} mixed model {formula} was fitted by maximum "
        f"likelihood {_REML if family == 'normal' else _QUADRATURE}.",
        df=containment(
            entries["X"],
            entries["present"],
            [k for k, x in enumerate(design.labels) if x in effects],
        )
        if family == "normal"
        else None,
    )
    question = Question(
        design.labels[design.column(term)], null, alternative, level, seed, replicates
    )
    return Mixed.of(setup, question, methods, call, family=family)


def _centred(Z: np.ndarray, effects: list[str]) -> tuple[np.ndarray, list[str]]:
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


def _parts(formula: str) -> Parts:
    example = 'as in "y ~ x + (1 | group)"'
    left, tilde, right = str(formula).partition("~")
    if not (found := _RANDOM.findall(right)) or not (tilde and left.strip()):
        raise HolaError(f"A mixed model's formula needs a response and a random term, {example}.")
    fixed = _RANDOM.sub("", right).strip().removeprefix("+").strip()
    if "|" in fixed:
        raise HolaError(f"A random term must be in brackets, {example}.")
    groups = list(dict.fromkeys(group.strip() for _, _, group in found))
    factors = [
        [x.strip().strip("`") for x in re.findall(r"`[^`]*`|[^:\s][^:]*", g)] for g in groups
    ]
    if not all(factors):
        raise HolaError(f"A random term needs a grouping factor, {example}.")
    if len(groups) > 1 or re.search("[/*+]", re.sub("`[^`]*`", "", groups[0])):
        raise _more_than_one_factor(groups)
    counts = re.fullmatch(r"\s*cbind\(([^,]+),(.+)\)\s*", left)
    return Parts(
        [x.strip() for x in (counts.groups() if counts else [left])],
        formulas.sides(fixed or "1")[1],
        [formulas.sides(text.strip() or "1")[1] for text, _, _ in found],
        any(bar == "||" for _, bar, _ in found),
        factors[0],
    )


def _more_than_one_factor(groups: list[str]) -> HolaError:
    names = [name.strip() for group in groups for name in re.findall(r"`[^`]*`|[^:/*+]+", group)]
    outer, inner = names[0], names[-1]
    return HolaError(
        f"hola fits one grouping factor, and {quoted(groups)} names more: crossed and nested "
        "factors are not supported. One with few levels can be a fixed effect. If each "
        f"{outer} has its own {inner}s, write C({outer}) + (1 | {outer}:{inner}); if they are the "
        f"same ones in each, write C({outer}) + (1 | {inner})."
    )


def _with_groups(table: Table, factors: list[str]) -> tuple[Table, str]:
    """The table with one column that names each row's group, and that column."""
    if len(factors) == 1:
        return table, factors[0]
    escaped = ([x.replace(":", "::") for x in table.texts(name)] for name in factors)
    name = ":".join(factors)
    return table.with_column(name, [" : ".join(row) for row in zip(*escaped, strict=True)]), name


def _complete(table: Table, parts: Parts, n: str | None, family: str) -> tuple[Table, list[str]]:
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


def _response(
    table: Table, parts: Parts, n: str | None, family: str, design: Design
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
