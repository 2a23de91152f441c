"""Many small meta-analyses side by side: of one long table, or of one review's parts."""

import collections
import dataclasses
import functools
import itertools
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from hola import HolaError
from hola._base.display import Shown, Summary, number, percent, probability
from hola._base.errors import quoted
from hola._base.files import write_whole
from hola._tables.notes import omissions, remarks
from hola._tables.reader import Source, as_table
from hola._tables.table import Table
from hola._tables.writer import Record, as_csv, strict
from hola.meta._analyses.comparison import RECOMMENDED, natural_text
from hola.meta._analyses.many_at_once import Group, Members, analyse_sets, by_value, qvalues
from hola.meta._methods.answers import NUMBERS, REPLICATES, Methods, Question, chosen
from hola.meta._methods.catalogue import EVERY_METHOD, NAMES, with_restricted
from hola.meta._methods.pooled_counts import COUNT_METHODS
from hola.meta._output.call import recording_its_call
from hola.meta._output.references import cited
from hola.meta._output.report import Report, data_as_read
from hola.meta._reading import revman
from hola.meta._reading.matcher import describe
from hola.meta._reading.rows import Subset
from hola.meta._reading.studies import Choices, Studies
from hola.meta._reading.with_design import Column, named_table, prepare

if TYPE_CHECKING:
    import pandas as pd

_DEFAULT = ("dl", "hk", "wald", "r", "rstar")
_SHOWN = 200
_ADVICE = (
    "The recommended method is {}. Of the groups whose q-value by it is under 0.05, "
    "5% or fewer are expected to be false discoveries (Benjamini and Hochberg, 1995)."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Groups(Shown):
    """`groups` maps each value of the column `by` to its results, in order of appearance."""

    by: str
    question: Question
    studies: Studies
    groups: Mapping[str, Group]
    notes: tuple[str, ...]
    title: str = ""  # where the groups are parts of one analysis
    call: str = ""  # that made it, for a report

    @functools.cached_property
    def qvalues(self) -> Mapping[str, Mapping[str, float]]:
        """By method and then by group: the p-values, adjusted for the number of groups.

        They are Benjamini and Hochberg's (1995). The parts of one analysis have none.
        """
        found: dict[str, dict[str, float]] = collections.defaultdict(dict)
        for name, group in {} if self.title else self.groups.items():
            for key, row in group.methods.items():
                found[key][name] = row.pvalue
        adjusted = lambda pvalues: qvalues(np.fromiter(pvalues.values(), float)).tolist()
        return {key: dict(zip(x, adjusted(x), strict=True)) for key, x in found.items()}

    def _qvalue(self, name: str, key: str) -> Record:
        return {} if self.title else {"qvalue": self.qvalues[key][name] if key else np.nan}

    def records(self) -> list[Record]:
        return list(self._records())

    def _records(self) -> Iterator[Record]:
        absent = {"": dict.fromkeys(NUMBERS, np.nan) | {"status": "invalid data"}}
        for name, group in self.groups.items():
            for key, row in ({k: r.to_dict() for k, r in group.methods.items()} or absent).items():
                which = {"group": name, "k": group.k, "method": key, "term": self.question.term}
                yield {**which, **row, "measure": group.measure, **self._qvalue(name, key)}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.records())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        write_whole(path, as_csv(self._records()))

    def to_dict(self) -> Record:
        groups = {
            name: {
                "k": group.k,
                "measure": group.measure,
                "notes": [group.cause] if group.cause else [],
                "heterogeneity": group.heterogeneity,
                "methods": {
                    key: row.to_dict() | self._qvalue(name, key)
                    for key, row in group.methods.items()
                },
            }
            for name, group in self.groups.items()
        }
        top = {"format": 1, "k": len(self.studies.y), "term": self.question.term, "by": self.by}
        return strict(top | {"notes": self.notes, "groups": groups})

    def summary(self) -> Summary:
        return self._table()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the table, the data, the methods and their references as one HTML file."""
        write_whole(path, self._report().html())

    def _report(self) -> Report:
        studies, keys = self.studies, [key for g in self.groups.values() for key in g.methods]
        named = cited((key, NAMES[key]) for key in dict.fromkeys(keys))
        methods = f"Each group was analysed on its own, by {named}."
        used = [
            name for name in (self.by, *studies.columns.values()) if name in studies.table.columns
        ]
        read = data_as_read(
            studies.table, studies.labels, used, {"effect": studies.y, "its variance": studies.v}
        )
        title = self.title or f"{len(self.groups):,} meta-analyses by {self.by}"
        tables = dataclasses.replace(self, notes=())._table(None)
        return Report(
            title, omissions(self.notes), remarks(self.notes), {}, tables, read, methods, self.call
        )

    def _table(self, most: int | None = _SHOWN) -> Summary:
        names, chances = ("estimate", "lower", "upper", "tau2"), {"pvalue": "p-value"}
        chances |= {} if self.title else {"qvalue": "q-value"}
        scales = {group.shown_as for group in self.groups.values() if group.methods}
        natural = self.question.term == "Intercept" and scales != {None}
        header = [self.by, "method", "studies", *names, *chances.values()]
        header += [str(*scales) if len(scales) == 1 else "natural scale"] * natural
        rows = []
        for r in itertools.islice(self._records(), most):
            group = self.groups[str(r["group"])]
            row = group.methods.get(str(r["method"]))
            cells = [str(r["group"]), NAMES.get(str(r["method"]), ""), str(r["k"])]
            cells += [number(r[n]) for n in names]
            shown = natural_text(row, group.shown_as) if row and group.shown_as else ""
            cells += [probability(r[n]) for n in chances]
            doubt = str(r["status"]) if row is None or not row.status.sound else ""
            rows.append([*cells, *[shown] * natural, doubt])
        title = self.title or (
            f"{len(self.groups):,} meta-analyses by {self.by}: {self.studies.measure}\n"
            f"Columns: {describe(self.studies.columns)}"
        )
        title = "\n".join([title, *omissions(self.notes)])
        title += f"\nTests of {self.question}, with {percent(self.question.level)} intervals"
        total = sum(len(group.methods) or 1 for group in self.groups.values())
        more = f"The first {most} of {total:,} rows. --output and --json give them all."
        used = {key for group in self.groups.values() for key in group.methods}
        leading = next((key for key in RECOMMENDED if key in used), "rstar")
        advice = "" if self.title else _ADVICE.format(leading)
        notes = [more * (len(rows) < total), advice, *remarks(self.notes)]
        return Summary.of(title, [*header, "warning"], rows, notes, left=2)


@recording_its_call
def analyse_groups(
    data: Source,
    by: str,
    formula: str | None = None,
    *,
    term: str | None = None,
    null: float = 0.0,
    alternative: str = "two-sided",
    level: float = 0.95,
    methods: Methods = None,
    measure: str | None = None,
    subset: Subset = None,
    offset: Column = None,
    seed: int = 0,
    replicates: int = REPLICATES,
    se_scale: str | None = None,
    all_rows: bool = False,
    encoding: str | None = None,
    **columns: Column,
) -> Groups:
    """`analyse` for each value of the column `by`. By default: dl, hk, wald, r and rstar.

    A group that cannot be analysed gets a note, and the others go on.

    >>> import hola
    >>> table = {"arm": list("aaabbb"), "y": [0.1, 0.5, 0.3, 1.2, 0.9, 1.5], "v": [0.1] * 6}
    >>> found = hola.meta.analyse_groups(table, "arm", methods="dl")
    >>> [round(group.methods["dl"].estimate, 3) for group in found.groups.values()]
    [0.3, 1.2]
    """
    data = as_table(data, encoding=encoding)
    table, given = named_table(data, columns | {"offset": offset}, subset, [by])
    by, choices = table.named(by), Choices(measure, se_scale, all_rows)
    if revman.source(table):
        studies, sets, unread = _outcome_by_outcome(table, by, formula, given, choices)
    else:
        studies, design = prepare(table, formula, given, choices, [by])
        studies, unread = studies.warned_of_repeats(by), {}
        found = by_value(studies.table.texts(by))
        sets = {name: Members(studies, design, rows) for name, rows in found.items()}
    design = next(iter(sets.values())).design
    question = Question(
        design.labels[design.column(term)], null, alternative, level, seed, replicates
    )
    keys = chosen(
        methods, list(EVERY_METHOD), with_restricted(_DEFAULT, design.labels), list(COUNT_METHODS)
    )
    groups = analyse_sets(sets, question, keys) | unread
    if all(group.cause for group in groups.values()):
        name, group = next(iter(groups.items()))
        raise HolaError(f"No group of {by!r} can be analysed. For {name!r}: {group.cause}")
    notes = (*studies.notes, *studies.null_note(null), *cautions(groups, len(design.labels)))
    return Groups(by, question, studies, groups, notes)


def cautions(groups: Mapping[str, Group], coefficients: int) -> list[str]:
    notes = []
    if skipped := [name for name, group in groups.items() if group.cause]:
        notes.append(f"Not analysed: {quoted(skipped)}. For the first: {groups[skipped[0]].cause}")
    if few := [name for name, g in groups.items() if g.methods and g.k == coefficients + 1]:
        notes.append(
            f"One study more than coefficients says very little about tau2: {quoted(few)}."
        )
    return notes


def _outcome_by_outcome(
    table: Table, by: str, formula: str | None, given: Mapping[str, str], choices: Choices
) -> tuple[Studies, dict[str, Members], dict[str, Group]]:
    """Each outcome of an export fills other columns, so each is read on its own."""
    sets, unread, notes = {}, {}, list(table.notes)
    for name, rows in by_value(table.texts(by)).items():
        part = dataclasses.replace(table.take(rows), notes=())
        # A measure for counts leaves the outcomes with means to their default, and the reverse.
        for attempt in dict.fromkeys([choices, choices._replace(measure=None)]):
            try:
                studies, design = prepare(part, formula, given, attempt)
            except HolaError as error:
                unread[name] = Group(len(rows), {}, {}, str(error))
            else:
                sets[name] = Members(studies, design, np.arange(len(studies.y)))
                notes += [type(note)(f"{name}: {note}") for note in studies.notes]
                unread.pop(name, None)
                break
    if not sets:
        name, group = next(iter(unread.items()))
        raise HolaError(f"No group of {by!r} can be analysed. For {name!r}: {group.cause}")
    parts = [members.studies for members in sets.values()]
    if len({tuple(members.design.labels) for members in sets.values()}) > 1:
        raise HolaError(f"The formula has other terms in some groups of {by!r} than in others.")
    measures = dict.fromkeys(part.measure for part in parts)
    if len(measures) > 1:
        notes += [
            f"The {m}: {quoted(n for n, s in sets.items() if s.studies.measure == m)}."
            for m in measures
        ]
    whole = Studies(
        np.concatenate([part.y for part in parts]),
        np.concatenate([part.v for part in parts]),
        [label for part in parts for label in part.labels],
        " or ".join(measures),
        parts[0].shown_as if len(measures) == 1 else None,
        {role: name for part in parts for role, name in part.columns.items()},
        dataclasses.replace(
            table.take(np.searchsorted(table.rows, np.concatenate([p.table.rows for p in parts]))),
            notes=tuple(notes),
        ),
    )
    return whole, sets, unread
