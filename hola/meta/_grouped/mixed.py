"""Mixed models with one grouping factor, in lme4's notation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hola import HolaError, blocks
from hola._base.errors import check_choice
from hola._regression.mixed_data import centred, complete_rows, response_entries, with_groups
from hola._regression.mixed_formula import parsed
from hola._tables import formula as formulas
from hola._tables.factors import filled_down
from hola._tables.reader import Source, as_table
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
    parts = parsed(formula)
    if family == "normal" and (n or len(parts.responses) > 1):
        raise HolaError("Totals and cbind() are for counts, and this is a linear model.")
    table = as_table(data)
    table = filled_down(table, [table.named(name) for name in parts.factors])
    table, columns = complete_rows(formulas.subset(table, subset), parts, n, family)
    table, group = with_groups(table, [table.named(name) for name in parts.factors])
    design = formulas.design(parts.fixed, table)
    random = [formulas.design(text, table) for text in parts.random]
    effects = [label for part in random for label in part.labels]
    if len(set(effects)) < len(effects) or (len(random) > 1 and len(effects) > len(random)):
        raise HolaError(
            f"Put the random effects in one term, as (x | {group}), or give each its own."
        )
    if family != "normal" and effects != ["Intercept"]:
        raise HolaError(f"A {family} model takes a random intercept alone: (1 | {group}).")
    long = response_entries(table, parts, n, family, design) | {"X": design.X}
    diagonal, names = parts.uncorrelated or len(random) > 1 or len(effects) == 1, effects
    if family == "normal":
        Z = np.hstack([part.X for part in random])
        long["Z"], names = (Z, effects) if diagonal else centred(Z, effects)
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
    return Mixed.of(setup, question, methods, family=family)
