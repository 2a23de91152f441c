"""Several methods' answers to one question, side by side."""

import dataclasses
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hola import Status
from hola._base.display import Shown, Summary, number, percent, probability
from hola._base.files import write_whole
from hola._base.status import warn_if_unsound
from hola._tables.writer import as_csv, strict
from hola.meta._methods.answers import Question, Row
from hola.meta._output.report import Report
from hola.meta._reading.measures import back

if TYPE_CHECKING:
    import pandas as pd


RECOMMENDED = "counts", "restricted", "rstar"  # for their sizes in docs/simulations.md
_USUAL = (
    ("dl", "reml", "wald"),
    ("hk", "cr2", "reml_t", "r"),
)  # of each kind, the first that was run
_FEW = 4  # methods, which a report shows without folding any away


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Shown):
    """`methods` maps each method's key to its `Row`."""

    question: Question
    methods: Mapping[str, Row]
    names: Mapping[str, str]
    recommended: str | None
    notes: tuple[str, ...]
    k: int
    call: str = dataclasses.field(default="", kw_only=True)  # that made it, for a report

    @property
    def term(self) -> str:
        return self.question.term

    @property
    def _tested(self) -> str:
        """The term, as the tables name it."""
        return self.term

    @property
    def verdict(self) -> str:
        """In a sentence, whether the methods agree at the chosen level."""
        alpha = 1 - self.question.level
        tested = {
            self.names[key]: row.pvalue <= alpha
            for key, row in self.methods.items()
            if row.pvalue >= 0
        }
        if len(tested) < 2:
            return ""
        at, null = f"at the {percent(alpha)} level", f"{self._tested} = {self.question.null:g}"
        rejecting = [name for name, rejects in tested.items() if rejects]
        if len(rejecting) in (0, len(tested)):
            return f"{'Every' if rejecting else 'No'} method rejects {null} {at}."
        return (
            f"The methods disagree {at}: {len(rejecting)} of {len(tested)} reject {null} "
            f"({'; '.join(rejecting)})."
        )

    def records(self) -> list[dict[str, Any]]:
        return [
            {
                "method": key,
                "name": self.names[key],
                "term": self.term,
                **row.to_dict(),
                "recommended": key == self.recommended,
            }
            for key, row in self.methods.items()
        ]

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.records()).set_index("method")

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        write_whole(path, as_csv(self.records()))

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        question = {
            name: getattr(self.question, name) for name in ("null", "alternative", "level", "seed")
        }
        methods = {key: row.to_dict() for key, row in self.methods.items()}
        whole = {
            "format": 1,
            "k": self.k,
            "term": self.term,
            **question,
            "recommended": self.recommended,
        }
        return strict(
            whole
            | {"verdict": self.verdict, "notes": self.notes, **self._details(), "methods": methods}
        )

    def summary(self) -> Summary:
        return self._table()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write everything, with plots, methods and references, as one HTML file."""
        write_whole(path, self._report().html())

    def _report(self) -> Report:
        raise NotImplementedError

    def _details(self) -> dict[str, Any]:
        return {}

    @property
    def _main_methods(self) -> list[str]:
        """The recommended method, the usual one, and the usual one's form for small samples."""
        usual = [next((x for x in keys if x in self.methods), None) for keys in _USUAL]
        chosen = [key for key in self.methods if key in (self.recommended, *usual)]
        return chosen if self.recommended and len(self.methods) > _FEW else list(self.methods)

    def _folded(self, shown_as: str | None) -> Summary:
        """For a report, the whole table of methods, if its main one leaves any out."""
        everything = len(self._main_methods) == len(self.methods)
        return Summary.of("") if everything else self._methods_table(shown_as)

    def _methods_table(self, shown_as: str | None = None, brief: bool = False) -> Summary:
        header = ["", "estimate", "se", "lower", "upper", "statistic", "p-value"]
        with_tau2 = any(row.tau2 >= 0 for row in self.methods.values())
        header += ["tau2"] * with_tau2
        rows = []
        for key in self._main_methods if brief else self.methods:
            row = self.methods[key]
            cells = [
                number(x) if x == x else ""
                for x in (row.estimate, row.se, row.lower, row.upper, row.statistic)
            ]
            mark = (
                ("> " if key == self.recommended else "")
                + self.names[key]
                + ("" if row.status.sound else " (!)")
            )
            rows.append([mark, *cells, probability(row.pvalue)])
            if with_tau2:
                rows[-1].append(number(row.tau2, 3) if row.tau2 >= 0 else "")
            if shown_as:
                rows[-1].append(natural_text(row, shown_as))
        question = dataclasses.replace(self.question, term=self._tested)
        title = f"Test of {question}, with {percent(self.question.level)} intervals"
        mark = "> marks the recommended method." if self.recommended else ""
        return Summary.of(title, header + [shown_as] * bool(shown_as), rows, [mark, self.verdict])  # type: ignore[list-item]


def natural_text(row: Row, shown_as: str) -> str:
    figures = (number(back(shown_as, x), 3) for x in (row.estimate, row.lower, row.upper))
    return "{} ({}, {})".format(*figures)


def recommend(rows: Mapping[str, Row]) -> str | None:
    """Never a row that is not sound: the bootstrap then stands in, if it can."""
    order = (*RECOMMENDED, "bootstrap") if rows.keys() & RECOMMENDED else ()
    return next((key for key in order if key in rows and rows[key].status.sound), None)


def row_notes(rows: Mapping[str, Row], names: Mapping[str, str]) -> list[str]:
    """Each row's own note, and what each status other than a boundary means."""
    notes = [row.note for row in rows.values() if row.note]
    for status in Status:
        flagged = [names[key] for key, row in rows.items() if row.status & status]
        if flagged and status != Status.BOUNDARY:
            named = "" if status == Status.GUARDED else f"{status}. "
            notes.append(f"{'; '.join(flagged)}: {named}{status.advice}")
    return list(dict.fromkeys(notes))


def warn_of_unsound(comparison: Comparison) -> None:
    for key, row in comparison.methods.items():
        warn_if_unsound(comparison.names[key], np.array([row.status]))
