"""From a user's table, formula and options to studies and a design."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hola import HolaError
from hola._tables import formula as formulas
from hola._tables.code import variables
from hola._tables.formula import Design
from hola._tables.reader import Source, as_table
from hola._tables.rows import as_covariates
from hola._tables.table import Table
from hola.meta._reading.matcher import ALIASES
from hola.meta._reading.rows import Subset, recognise, study_table
from hola.meta._reading.studies import Choices, Studies, to_studies

Column = str | Sequence[float] | np.ndarray | None  # a name, or the values themselves


def named_table(
    data: Source, given: Mapping[str, Column], subset: Subset, groupings: Iterable[str | None] = ()
) -> tuple[Table, dict[str, str]]:
    """The rows asked for, with a column for each role that was given as values."""
    table, names = as_table(data), {}
    for role, values in given.items():
        if isinstance(values, str):
            names[role] = values
        elif values is not None:
            table, names[role] = table.with_column(f"given {role}", values), f"given {role}"
    return study_table(table, subset, groupings), names


def prepare(
    table: Table,
    formula: str | None,
    given: Mapping[str, str],
    choices: Choices,
    groupings: Iterable[str | None] = (),
) -> tuple[Studies, Design]:
    """`given` may name an offset. A row needs a value in each column of `groupings`."""
    given = dict(given)
    offset = given.pop("offset", None)
    response, right = formulas.sides(formula)
    if response and not given.keys() & {"effect", "ratio"} and not choices.measure:
        column = table.named(response) if response not in ("y", "yi") else None
        usual = [
            name
            for role in ("effect", "ratio")
            for a in ALIASES[role]
            for name in table.matching(a)
        ]
        if table.matching(response) and usual != [table.named(response)]:
            column = table.named(response)
        if column and usual != [column]:
            ratios = [name for alias in ALIASES["ratio"] for name in table.matching(alias)]
            given["ratio" if column in ratios else "effect"] = column
    groups = [table.named(x) for x in groupings if x]
    factors = [*variables(right, table).values(), *groups]
    columns = recognise(as_covariates(table, [right], groups), given, choices.all_rows)
    studies = to_studies(columns, choices, [*factors, *([table.named(offset)] if offset else [])])
    design = formulas.design(right, studies.table)
    if offset:
        shift = design.offset + studies.table.numbers(table.named(offset))
        design = dataclasses.replace(design, offset=shift)
    return studies, design


def check_estimable(X: np.ndarray, labels: list[str]) -> None:
    count, size = X.shape
    if count <= size:
        have = "one study" if count == 1 else f"{count} studies"
        raise HolaError(
            f"tau2 (τ²) cannot be estimated from {have}: it needs more studies than the "
            f"{size} coefficient{'s' * (size > 1)}."
        )
    if labels != ["Intercept"]:
        formulas.check_rank(np.asarray(X), labels)
