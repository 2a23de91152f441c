"""The slope of the linear predictor in a covariate, for each level of some factors."""

from collections.abc import Mapping

import numpy as np

from hola._base.errors import HolaError
from hola._base.types import How
from hola._regression.contrasts import tested
from hola._regression.grid import Grid, Names
from hola._regression.labelled import Slopes
from hola._regression.linear import Fitted, Linear
from hola._regression.scales import scale_note
from hola._tables.column import Kind

_STEP = 1e-4  # standard deviations of the covariate, to each side


def slopes(
    fitted: Fitted, covariate: str, by: Names, at: Mapping[str, object], level: float, method: How
) -> Slopes:
    grid, table = Grid(fitted.frame, [by], at), fitted.frame.table
    if (name := grid.variable(covariate)) in grid.factors:
        raise HolaError(f"{name!r} is a factor, so it has no slope. Ask for its contrasts.")
    column = table.columns[heading := table.named(name)]
    step = _STEP * np.std(column.values if column.kind is Kind.DATE else table.numbers(heading))
    step = 2 ** np.ceil(np.log2(step)) if step else step  # which a far origin does not round
    below, above = (grid.margins(moved={name: h}) for h in (-step, step))
    if np.any(below.offset != above.offset):
        raise HolaError(
            f"The offset depends on {name!r}. Give it a column of its own, and fit again."
        )
    found = tested(Linear(fitted, (above.L - below.L) / (2 * step), method), level)
    fields = {
        "interest": f"slope in {name}"
        + f" on the {fitted.link} scale" * (fitted.link != "identity"),
        "factor": ", ".join(grid.names),
        "labels": tuple(", ".join(levels) or "all" for levels in grid.levels),
    }
    return Slopes.like(found, fields).noting(grid.note, scale_note(fitted))
