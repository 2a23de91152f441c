"""Bands whose points have names, such as a factor's levels or pairs of them."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hola._api.answers import exceptions_note, method_name
from hola._api.band import Band
from hola._api.summary import shown
from hola._base.display import Summary, percent
from hola._base.figures import COLOURS, GREY, axes, fonts_for, literal
from hola._base.status import Status
from hola._base.types import Array, Values
from hola._tables.writer import Record

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_SIMULTANEOUS = "The p-values and the intervals are simultaneous, in the manner of {}'s test."
_ADJUSTED = {
    "holm": "The p-values, but not the intervals, have Holm's adjustment.",
    "tukey": _SIMULTANEOUS.format("Tukey"),
    "dunnett": _SIMULTANEOUS.format("Dunnett"),
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Means(Band):
    """A factor's marginal means, with a point for each of `labels`. `se` is by the delta method."""

    factor: str
    se: Array

    def _numbers(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in ("estimate", "se", "lower", "upper")}

    def records(self) -> list[Record]:
        numbers, statuses = self._numbers() | {"mc_error": self.mc_error}, np.ravel(self.status)
        return [
            {"label": label, **{name: float(x[k]) for name, x in numbers.items()}}
            | {"status": str(Status(int(statuses[k]))), "method": str(np.ravel(self.methods)[k])}
            for k, label in enumerate(self.labels)
        ]

    def to_frame(self) -> "pd.DataFrame":
        return self._table().to_frame()

    def plot(self, x: Values | None = None, ax: "Axes | None" = None) -> "Axes":
        """A row for each label; or with `x`, a band against those numbers."""
        if x is not None:
            return super().plot(x, ax)
        ax = whiskers(self.labels, self.estimate, self.lower, self.upper, ax)
        ax.set_xlabel(f"{self.interest}, with a {self._intervals}")
        ax.set_ylabel(literal(self.factor))
        return ax

    @property
    def _intervals(self) -> str:
        by = method_name(self.method, self.estimator, self.lower_status & self.upper_status)
        return f"{percent(self.level)} {by} interval"

    def _title(self) -> str:
        return f"Marginal {self.interest}s by {self.factor}, with {self._intervals}s"

    def _notes(self) -> list[str]:
        flagged = zip(self.labels, map(Status, np.ravel(self.status).tolist()), strict=True)
        others = exceptions_note(self.methods, self.labels)
        return [
            others,
            self.note,
            *(f"{name}: {x}. {x.advice}" for name, x in flagged if not x.sound),
        ]

    def _cell(self, record: Record, name: str) -> str:
        return shown(record, name)

    def _table(self) -> Summary:
        names, records = list(self._numbers()), self.records()
        rows = [[x["label"], *(self._cell(x, name) for name in names)] for x in records]
        header = ["", *(name.replace("pvalue", "p-value") for name in names)]
        return Summary.of(self._title(), header, rows, self._notes(), records=records)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Contrasts(Means):
    """Differences or ratios of marginal means, each with a test that the two are equal."""

    statistic: Array
    pvalue: Array
    adjust: str | None

    def _numbers(self) -> dict[str, Array]:
        return super()._numbers() | {"statistic": self.statistic, "pvalue": self.pvalue}

    def plot(self, x: Values | None = None, ax: "Axes | None" = None) -> "Axes":
        """A row for each contrast, and a line where the two means would be equal."""
        ax, ratio = super().plot(x, ax), self.interest.endswith("ratio")
        (ax.axvline if x is None else ax.axhline)(1.0 * ratio, color=GREY, linewidth=1)
        return ax

    def _title(self) -> str:
        return f"Contrasts of {self.factor}: each {self.interest}, with a {self._intervals}"

    def _notes(self) -> list[str]:
        plain = "Nothing is adjusted for the number of tests." * (len(self.labels) > 1)
        return [_ADJUSTED[self.adjust] if self.adjust else plain, *super()._notes()]


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Slopes(Contrasts):
    """The slope in each level, with a test that it is 0."""

    def _title(self) -> str:
        by = f" by {self.factor}" * bool(self.factor)
        return f"The {self.interest}{by}, with {self._intervals}s"


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Ratios(Contrasts):
    """Each coefficient as a ratio, with a test that it is 1."""

    def _title(self) -> str:
        return f"{self.interest.capitalize()}s, with {self._intervals}s"


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Variances(Means):
    """Standard deviations and correlations. `pvalue` tests that a random term's variance is 0."""

    pvalue: Array

    def _numbers(self) -> dict[str, Array]:
        return super()._numbers() | ({} if np.isnan(self.pvalue).all() else {"pvalue": self.pvalue})

    def _cell(self, record: Record, name: str) -> str:
        return "" if name == "pvalue" and np.isnan(record[name]) else shown(record, name)

    def _title(self) -> str:
        both = " and correlations" * any(not label.startswith("sd(") for label in self.labels)
        return f"Standard deviations{both}, with {self._intervals}s"


def whiskers(
    labels: Sequence[str], estimate: Array, lower: Array, upper: Array, ax: "Axes | None"
) -> "Axes":
    """A point and its interval in each row. An end with no limit runs to the edge."""
    ax, rows = axes(ax, (6.0, 1.3 + 0.32 * len(labels))), np.arange(len(labels))
    values = np.concatenate([estimate, lower, upper])
    ax.update_datalim([(x, 0) for x in values[np.isfinite(values)]])
    ax.plot(estimate, rows, "o", color=COLOURS[0])
    far = 1e3 * np.abs(ax.get_xlim()).max()
    ends = np.clip([lower, upper], -far, far)
    ax.plot(ends, [rows, rows], color=COLOURS[0], scalex=False)
    ax.set_xlim(ax.get_xlim())
    ax.set_yticks(rows, [literal(x) for x in labels], fontfamily=fonts_for("".join(labels)))
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return ax
