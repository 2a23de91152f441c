"""Mixed models with one grouping factor, in lme4's notation."""

import dataclasses
import functools
import shlex
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hola import HolaError, blocks
from hola._base.errors import check_choice
from hola._regression import response as responses
from hola._regression.frame import rows_for
from hola._regression.groups import blocks_of, check_identified, group_names
from hola._regression.parsing import EXAMPLE, Parsed, Response, parsed
from hola._tables import formula as formulas
from hola._tables.reader import Source, as_table
from hola._tables.table import Table
from hola.meta._grouped.result import Grouped
from hola.meta._grouped.setup import (
    Setup,
    check_grouped,
    containment,
    covariance_components,
    parameter,
)
from hola.meta._methods.answers import REPLICATES, Methods, Question
from hola.meta._output import grouped_plots
from hola.meta._output.call import recording_its_call
from hola.meta._output.report import data_as_read
from hola.meta._reading.rows import Subset
from hola.models import linear_mixed, logistic_mixed, poisson_mixed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAMILIES = {"normal": "Linear", "binomial": "Logistic", "poisson": "Poisson"}
_SCALES = {"normal": "response", "binomial": "log odds", "poisson": "log rate"}
_MORE = "hola regress, or hola.regress in Python, has no such limit."
_REML = "and by REML (Laird and Ware, 1982)"
_QUADRATURE = "with adaptive quadrature (Liu and Pierce, 1994)"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Mixed(Grouped):
    """A `Grouped` result of a mixed model."""

    family: str = dataclasses.field(kw_only=True)

    def _plots(self) -> dict[str, tuple[str, Callable[["Axes | None"], "Axes"]]]:
        what = self.setup.terms.index(self.term), (self.term, self.setup.columns["response"])
        draw = functools.partial(
            grouped_plots.groups, self.setup.data, self.fit.params["beta"], self.family, *what
        )
        return {
            "groups": ("Each group's data, and the fit for a typical group.", draw)
        } | super()._plots()


@recording_its_call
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
    encoding: str | None = None,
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
    check_choice("family", family, FAMILIES)
    parts, table = parsed(formula), as_table(data, encoding=encoding)
    _check_form(parts, formula, family, n)
    factors = [table.named(name) for name in parts.random[0].factors]
    table, columns = rows_for(table, parts, [], n and table.named(n), subset)
    table, long = _response(table, parts.response, family, n and table.named(n))
    design, random = formulas.design(parts.fixed, table), blocks_of(table, parts.random)
    group, members = random[0].group, group_names(table, factors)
    names = [effect for block in random for effect in block.effects]
    effects, diagonal = [name.partition(" (at ")[0] for name in names], len(names) == len(random)
    if not diagonal and len(random) > 1:
        raise HolaError(
            f"Put the random effects in one term, as (x | {group}), or give each its own."
        )
    if family == "normal":
        long = {"y": long["y"] - design.offset, "Z": np.hstack([block.Z for block in random])}
        formulas.check_rank(long["Z"], effects)
    long |= {"X": design.X} | ({} if family == "normal" else {"offset": design.offset})
    entries, groups = blocks(members, long), len(random[0].levels)
    check_grouped(design.X, design.labels, groups, group)
    check_identified(random, family == "normal", long["n"] if family == "binomial" else None)
    setup = Setup(
        title=f"{FAMILIES[family]} mixed model of {len(table):,} rows in {groups:,} groups: "
        f"{formula}",
        model={"binomial": logistic_mixed.model, "poisson": poisson_mixed.model}.get(
            family, linear_mixed.diagonal if diagonal else linear_mixed.model
        ),
        data=entries,
        folded=blocks(members, long, fold=True) if family == "normal" else None,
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
        read=functools.partial(data_as_read, table, members, columns, {}),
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
    return Mixed.of(setup, question, methods, family=family)


def _check_form(parts: Parsed, formula: str, family: str, n: str | None) -> None:
    if not parts.random:
        raise HolaError(f"A mixed model's formula needs a response and a random term, {EXAMPLE}.")
    if len({term.factors for term in parts.random}) > 1:
        raise HolaError(
            "This analysis takes one grouping factor, and no crossed and nested factors. For "
            f"those, run\n  hola regress FILE --formula {shlex.quote(formula)} --family {family}"
        )
    if family != "normal" and [term.effects for term in parts.random] != [None]:
        intercept = f"(1 | {':'.join(parts.random[0].factors)})"
        raise HolaError(f"A {family} model takes a random intercept alone: {intercept}. {_MORE}")
    if parts.response.call not in (None, "cbind"):
        raise HolaError(f"This analysis takes no {parts.response.call}(). {_MORE}")
    if family == "normal" and (n or parts.response.call):
        raise HolaError("Totals and cbind() are for counts, and this is a linear model.")
    if parts.response.call and (n or family != "binomial"):
        raise HolaError("cbind() gives a binomial model its totals, and goes with no other n.")


def _response(
    table: Table, response: Response, family: str, n: str | None
) -> tuple[Table, dict[str, np.ndarray]]:
    if family == "binomial":
        return responses.successes(table, response, n, shares=False)[:2]
    y = responses.checked(table, response.parts[0], "real" if family == "normal" else "count")
    if n:
        table.require(table.numbers(n) > 0, n, "an exposure must be positive")
    return table, {"y": y, "n": table.numbers(n) if n else np.ones(len(y))}
