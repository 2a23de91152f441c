"""RevMan's and Cochrane's exports: several outcomes in one file, and zeros in unused cells."""

import collections
import dataclasses
from typing import NamedTuple

import numpy as np

from hola import HolaError
from hola._base.errors import quoted
from hola._tables.notes import Omission
from hola._tables.numbers import is_missing, readings
from hola._tables.table import Table
from hola.meta._reading.matcher import Columns, command

_REVMAN = ("Events 1", "Total 1", "Mean 1", "CI Start")
_COCHRANE = ("Analysis group", "Analysis number", "Experimental N", "GIV Mean")
_FAMILIES = [
    ("events_treated", "events_control"),
    ("sd_treated", "sd_control"),
    ("o_minus_e",),
    ("se",),
]
OUTCOME = "Outcome"
_ADVICE = "Keep the study rows of one outcome, by --subset or in a copy of the file."


def source(table: Table) -> str | None:
    """A file that hola has merged or split headings of is someone's own, and no export."""
    if any(map(table.matching, (*_COCHRANE[:2], *_COCHRANE[3:]))) or all(
        map(table.matching, ("Experimental cases", "Experimental N"))
    ):
        return "Cochrane"
    revman = table.matching("Name") or table.matching("Effect Estimate")
    return "RevMan" if revman and any(map(table.matching, _REVMAN)) else None


def study_rows(table: Table) -> Table:
    """An export's studies alone, each with its outcome in a column of that name."""
    kind = source(table)
    if kind is None or table.matching(OUTCOME):
        return table
    if kind == "RevMan":
        return _without_headings(table)
    number, title = (
        [table.texts(found[0]) for name in names if (found := table.matching(name))]
        for names in (_COCHRANE[:2], ["Analysis name"])
    )
    names = [
        " ".join([".".join(x[k] for x in number), *(x[k] for x in title)]).strip()
        for k in range(len(table))
    ]
    return table.with_column(OUTCOME, names) if any(names) else table


class _Heading(NamedTuple):
    studies: list[int]
    sums: np.ndarray


def _without_headings(table: Table) -> Table:
    """RevMan puts each outcome's and subgroup's pooled row above its studies. Read from below."""

    def numbers(*names: str) -> np.ndarray:
        found = [table.numbers(x[0], "SD" not in n) for n in names if (x := table.matching(n))]
        return np.nan_to_num(np.reshape(found, (len(found), len(table))).T)

    counts, spreads = numbers("Events 1", "Total 1", "Events 2", "Total 2"), numbers("SD 1", "SD 2")
    if not (counts.any() and table.matching("Name")):
        return table
    names = table.texts(table.named("Name"))
    outcome, subgroup = dict[int, int](), dict[int, str]()  # by study
    loose: list[int] = []
    blocks: list[_Heading] = []
    for k in reversed(range(len(table))):
        row, sums = counts[k], np.cumsum([block.sums for block in blocks[::-1]], axis=0)
        spanned = [n + 1 for n, total in enumerate(sums) if (total == row).all()]
        pooled = not spreads[k].any()
        if pooled and loose and (counts[loose].sum(axis=0) == row).all():
            blocks.append(_Heading(loose, row))
            outcome |= dict.fromkeys(loose, k)
            loose = []
        elif pooled and not loose and spanned:
            for study in (s for block in blocks[-spanned[0] :] for s in block.studies):
                subgroup[study], outcome[study] = names[outcome[study]], k
            blocks = []
        elif row.any():
            loose.append(k)
    if not outcome:
        return table
    if loose:
        raise HolaError(
            f"This RevMan export mixes pooled rows among its studies, and {table.place(loose[-1])} "
            f"is under no heading that adds up. {_ADVICE}"
        )
    kept, heads = sorted(outcome), sorted(set(outcome.values()))
    uses = collections.Counter(names[k] for k in heads)
    titles = {k: names[k] + f" (row {table.rows[k]})" * (uses[names[k]] > 1) for k in heads}
    note = f"Left out as RevMan's headings and pooled rows: {len(table) - len(kept)} rows."
    table = table.take(np.array(kept)).with_column(OUTCOME, [titles[outcome[k]] for k in kept])
    if subgroup and not table.matching("Subgroup"):
        table = table.with_column("Subgroup", [subgroup.get(k, "") for k in kept])
    return table.noting(Omission(note))


def one_outcome(columns: Columns) -> Columns:
    """Refuse an export that stacks outcomes or lists a study twice. Hide its unused columns."""
    table = columns.table
    if (name := source(table)) is None:
        return columns
    marks = [table.texts(c) for alias in (OUTCOME, *_COCHRANE[:2]) for c in table.matching(alias)]
    if len(set(zip(*marks, strict=True))) > 1:
        raise HolaError(
            f"This {name} export stacks several analyses. For each of them, run:\n"
            f"  {command(table, ['--by', OUTCOME])}"
        )
    if columns.has("label"):
        labels = collections.Counter(table.texts(columns.name("label")))
        if twice := [label for label, count in labels.items() if count > 1]:
            raise HolaError(
                f"This {name} export lists {quoted(twice, 3)} more than once. {_ADVICE}"
            )
    used = lambda role: columns.has_one(role) and _any(table, columns.name(role))
    filled = [family for family in _FAMILIES if any(map(used, family))]
    if filled[:2] == _FAMILIES[:2]:
        raise HolaError(f"This {name} export mixes outcomes with events and with means. {_ADVICE}")
    ignored = {role for family in _FAMILIES if family not in filled for role in family}
    ignored |= {"lower", "upper", "mean"}
    if filled and filled[0] != ("se",):
        ignored.add("effect")  # RevMan's is an unlogged ratio
    elif name == "RevMan" and not columns.given.keys() - {"label"}:
        raise HolaError(
            "This is a RevMan export without raw data. Its pooled rows cannot be told from its "
            f"studies, and a ratio in it is not logged while its SE is. {_ADVICE} Then name the "
            'columns: --ratio "Effect Estimate" --lower "CI Start" --upper "CI End", '
            "or --effect and --se."
        )
    if filled[:1] != [("o_minus_e",)]:
        ignored.add("variance")  # it is that of O − E
    return dataclasses.replace(columns, ignored=frozenset(ignored))


def _any(table: Table, name: str) -> bool:
    cells = (str(cell) for cell in table.columns[name].cells.tolist() if not is_missing(cell))
    return any(any(readings(cell).values()) for cell in cells)
