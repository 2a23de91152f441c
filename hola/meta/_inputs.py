"""From a user's table, formula and options to studies and a design."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from hola._errors import HolaError
from hola._tables import formula as formulas
from hola._tables.formula import Design
from hola._tables.reader import as_table
from hola._types import Array
from hola.meta._columns import ALIASES
from hola.meta._studies import Studies, recognise, to_studies


def prepare(
    data: Any,
    formula: str | None,
    given: Mapping[str, Any],
    measure: str | None,
    subset: Any,
    offset: Any,
    by: str | None = None,
) -> tuple[Studies, Design]:
    table, given = as_table(data), dict(given)
    # A role or the offset may be given as values, and not as a column's name.
    for role, values in (given | {"offset": offset}).items():
        if values is not None and not isinstance(values, str):
            table = table.with_column(f"given {role}", values)
            given[role] = f"given {role}"
    offset = given.pop("offset", offset)
    response, right = formulas.sides(formula)
    if response and not given.get("effect") and not given.get("ratio"):
        column = (
            table.named(response)
            if response not in ("y", "yi") or table.matching(response)
            else None
        )
        ratios = [name for alias in ALIASES["ratio"] for name in table.matching(alias)]
        if column and column not in ratios and not measure:
            given["effect"] = column
    columns = recognise(table, given, subset, by)
    also = [
        *formulas.variables(right, table).values(),
        *(table.named(x) for x in (offset, by) if x),
    ]
    studies = to_studies(columns, measure, also)
    design = formulas.design(right, studies.table)
    if offset:
        design = dataclasses.replace(
            design, offset=design.offset + studies.table.numbers(table.named(offset))
        )
    return studies, design


def check_estimable(X: Array, labels: list[str]) -> None:
    count, size = X.shape
    if count <= size:
        have = "one study" if count == 1 else f"{count} studies"
        raise HolaError(
            f"tau2 (τ²) cannot be estimated from {have}: it needs more studies than the "
            f"{size} coefficient{'s' * (size > 1)}."
        )
    formulas.check_rank(np.asarray(X), labels)
