"""Columns by role, for the layouts that are not a study's one effect."""

import dataclasses
import re
from collections.abc import Iterable, Mapping

import numpy as np

from hola import HolaError
from hola.meta._tables.table import Table
from hola.toolkit import check_choice, quoted


class Roles:
    """Each role's column: the one that the user names, or else that with a usual name."""

    def __init__(self, table: Table, aliases: Mapping[str, str], given: Mapping[str, str]) -> None:
        for role in given:
            check_choice("column role", role, aliases)
        self.table, self.aliases = table, aliases
        self.given = {role: table.named(name) for role, name in given.items()}
        self.used: dict[str, str] = {}

    def candidates(self, role: str) -> list[str]:
        if role in self.given:
            return [self.given[role]]
        found = (
            name for alias in self.aliases[role].split() for name in self.table.matching(alias)
        )
        return [name for name in dict.fromkeys(found) if name not in self.given.values()]

    def has(self, *roles: str) -> bool:
        return all(map(self.candidates, roles))

    def name(self, role: str) -> str:
        first, *others = found = self.candidates(role)
        if any(self.table.columns[other] != self.table.columns[first] for other in others):
            raise HolaError(
                f"The columns {quoted(found)} could each be {role!r}. Name one: --column "
                f"{role}=NAME."
            )
        return self.used.setdefault(role, first)

    def numbers(self, role: str, least: float = -np.inf, whole: bool = False) -> np.ndarray:
        """NaN where a cell is missing. The others must be above `least`."""
        values = self.table.numbers(name := self.name(role), whole)
        rule = "a count cannot be negative" if least == -1 else f"it must be above {least:g}"
        self.table.require(~(values <= least) & ~(whole & (values < 0)), name, rule)
        return values


def stacked(table: Table, stems: Iterable[str]) -> Table | None:
    """A row for each arm, if each study has columns such as treat1, n1, treat2 and n2."""
    numbered: dict[str, dict[str, str]] = {}
    for name in table.columns:
        if found := re.fullmatch(r"(.*?[^\d\s._-])[\s._-]?(\d)", name):
            numbered.setdefault(found[1], {})[found[2]] = name
    arms = next(
        (list(numbered[s]) for s in numbered if s.casefold() in stems and len(numbered[s]) > 1),
        None,
    )
    if arms is None:
        return None
    long = table.take(np.repeat(np.arange(len(table)), len(arms)))
    wide = {name for names in numbered.values() for name in names.values()}
    columns = {name: cells for name, cells in long.columns.items() if name not in wide}
    for stem, names in numbered.items():
        cells = [table.columns[names[arm]] if arm in names else [None] * len(table) for arm in arms]
        columns[stem] = [cell for row in zip(*cells, strict=True) for cell in row]
    return dataclasses.replace(long, columns=columns)
