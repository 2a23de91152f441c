"""Tests and intervals, of one data set or of a batch."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hola._base.display import (
    Shown,
    Summary,
    digits_for,
    first_rows,
    number,
    percent,
    probability,
    status_note,
)
from hola._base.errors import HolaError
from hola._base.status import Status, has
from hola._base.types import Array
from hola._core.batch import distinct

if TYPE_CHECKING:
    import pandas as pd

METHOD_NAMES = {
    "wald": "Wald",
    "score": "score",
    "r": "r",
    "rstar": "r*",
    "restricted": "restricted r*",
    "exact": "exact",
    "rstar_unguarded": "unguarded r*",
    "tem": "tangent r*",
    "near_optimal": "nearly optimal",
    "modified_profile": "modified profile",
    "bartlett": "Bartlett",
    "bootstrap": "bootstrap",
    "cls": "CLs",
}
_LABELLED = 60  # rows that are printed


def method_name(method: str, estimator: str, status: Status | Array = Status.OK) -> str:
    if np.size(status) and np.all(has(status, Status.NO_ADJUSTMENT)):
        method = "r"
    name = METHOD_NAMES.get(method, method)  # a user's own has no other
    if estimator in ("ml", "reml"):
        return "REML " * (estimator == "reml" and method in ("wald", "score", "r")) + name
    return f"{estimator}-{'penalised' if method == 'r' else 'adjusted'} {name}"


def commonest(methods: Array) -> str:
    """Of the names of some numbers' methods."""
    if len(names := distinct(np.asarray(methods))) == 1:
        return str(*names)
    return collections.Counter(np.ravel(methods).tolist()).most_common(1)[0][0]


def exceptions_note(methods: Array | str, labels: Sequence[str] = ()) -> str:
    """Which numbers are by another method than most are: by name, or else how many."""
    methods, notes = np.ravel(methods), []
    for method in dict.fromkeys(methods[methods != commonest(methods)].tolist()):
        own = methods == method
        which = ", ".join(itertools.compress(labels, own)) or f"{own.sum():,} of {own.size:,}"
        notes.append(f"By {METHOD_NAMES.get(method, method)}: {which}.")
    return " ".join(notes)


def pieces_text(pieces: list[tuple[float, float]]) -> str:
    return " and ".join(f"{number(low)} to {number(high)}" for low, high in pieces)


class Frozen(Shown):
    """Arrays stay read-only through pickling."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(state)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Test(Frozen):
    """A test. For a batch, the numbers and the status are arrays.

    Attributes:
        statistic: signed, positive when the estimate is above the value; for a joint test, χ² on
            `df` degrees of freedom. An exact test shows t, F, or for a variance χ². A bootstrap
            shows the statistic that it calibrates; or as the default of one number, the normal
            score of its p-value.
        method, methods: the name of the method. The default may take another for some of a batch's
            data sets, so `methods` has each one's, and `method` is the commonest.
        mc_error: the Monte Carlo error of the statistic, or for a bootstrap of the p-value.
        failed: how many bootstrap replicates, of `replicates`, failed and were left out.
        nuisance_adjustment, information_adjustment: the two parts of r* − r (Pierce and Peters,
            1992), before any guard. NaN for other methods.
        better_start: with the status `LOCAL_MAXIMUM`, the parameters at the higher maximum.
        note: why the method is not the usual default, if it is not.
    """

    __test__ = False  # not one for pytest to collect

    interest: str
    value: Array
    estimate: Array
    method: str
    estimator: str
    alternative: str
    df: int
    statistic: Array
    pvalue: Array
    status: Status | Array
    mc_error: Array
    replicates: int
    failed: Array
    nuisance_adjustment: Array | float = np.nan
    information_adjustment: Array | float = np.nan
    better_start: Mapping[str, Array] | None = None
    note: str = ""
    methods: Array | str = ""

    def _table(self) -> Summary:
        name = method_name(self.method, self.estimator, self.status)
        if self.df > 1:
            scale = "F with" if self.method == "exact" else "χ² on"
            title = f"Joint {name} test of {self.interest}, {scale} {self.df} degrees of freedom"
        else:
            null = f" = {float(self.value):g}" if np.ndim(self.value) == 0 else ""
            title = f"{name} test of {self.interest}{null}, {self.alternative}"
        columns: dict[str, Any] = {"estimate": (self.estimate, number)} if self.df == 1 else {}
        columns |= {"statistic": (self.statistic, number), "p-value": (self.pvalue, probability)}
        if np.any(self.mc_error > 0):
            columns["MC error"] = self.mc_error, lambda error: number(error, 2)
        if np.any(self.status & Status.LARGE_ADJUSTMENT):
            columns["nuisance part"] = self.nuisance_adjustment, number
            columns["information part"] = self.information_adjustment, number
        shown, more = first_rows(np.size(self.pvalue))
        rows = [[show(np.ravel(values)[k]) for values, show in columns.values()] for k in shown]
        failed = f"{np.max(self.failed):,} of {self.replicates:,} replicates failed"
        failed += ", in the data set that lost most." if np.size(self.failed) > 1 else "."
        notes = [more, exceptions_note(self.methods), failed if self.replicates else ""]
        notes += [self.note, status_note(self.status)]
        return Summary.of(title, list(columns), rows, notes, left=0)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Interval(Frozen):
    """A confidence interval, with a status for each end. It unpacks as `lower, upper`.

    Attributes:
        mc_error: the larger Monte Carlo error of the statistic at the two ends.
        gaps: up to three stretches of rejected values between the ends, as rows of two numbers.
            The other rows are NaN. `pieces` has what lies between them.
        expected: for CLs, the upper limits expected with no signal, at −2, −1, 0, 1 and 2 standard
            deviations. Otherwise None.
        better_start, note, alternative, methods: as in `Test`.
    """

    interest: str
    estimate: Array
    level: float
    method: str
    estimator: str
    lower: Array
    upper: Array
    lower_status: Status | Array
    upper_status: Status | Array
    mc_error: Array
    gaps: Array = dataclasses.field(default_factory=lambda: np.zeros((0, 2)))
    better_start: Mapping[str, Array] | None = None
    note: str = ""
    alternative: str = dataclasses.field(default="two-sided", kw_only=True)
    methods: Array | str = dataclasses.field(default="", kw_only=True)
    expected: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def pieces(self) -> list[tuple[float, float]]:
        """The accepted values, as intervals. A ratio's can be two half-lines."""
        if np.ndim(self.lower):
            raise HolaError("pieces is for one interval. For many, see their gaps.")
        edges = np.r_[self.lower, self.gaps[~np.isnan(self.gaps).any(axis=1)].ravel(), self.upper]
        return [(low, high) for low, high in edges.reshape(-1, 2).tolist()]

    @property
    def status(self) -> Status | Array:
        """The flags of both ends."""
        return self.lower_status | self.upper_status

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        keys = dict(zip(self._axes, np.indices(np.shape(self.lower)), strict=False))
        numbers = {name: getattr(self, name) for name in ("estimate", "lower", "upper", "mc_error")}
        frame = pd.DataFrame({name: np.ravel(x) for name, x in (keys | numbers).items()})
        return frame.assign(status=[str(Status(int(x))) for x in np.ravel(self.status)])

    def _point(self, k: int) -> "Interval":
        """Of one fit's band, the interval at one point."""
        if not np.ndim(self.lower):
            return self
        own = {n: getattr(self, n)[k] for n in ("estimate", "lower", "upper", "mc_error", "gaps")}
        own |= {n: Status(int(getattr(self, n)[k])) for n in ("lower_status", "upper_status")}
        own |= dict.fromkeys(["method", "methods"], np.ravel(self.methods)[k])
        names = [field.name for field in dataclasses.fields(Interval)]
        return Interval(**({name: getattr(self, name) for name in names} | own))

    @property
    def _axes(self) -> tuple[str, ...]:
        return ("member",)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.lower, self.upper))

    @property
    def _asked_status(self) -> Status | Array:
        """The open side of a one-sided interval is no finding."""
        sides = {"less": self.upper_status, "greater": self.lower_status}
        return sides.get(self.alternative, self.status)

    def _labels(self) -> tuple[str, ...]:
        return ()

    def _table(self) -> Summary:
        name = method_name(self.method, self.estimator, self.lower_status & self.upper_status)
        labels, both = self._labels(), self.alternative == "two-sided"
        shown, more = (
            first_rows(np.size(self.lower), _LABELLED)
            if labels
            else first_rows(np.size(self.lower))
        )
        numbers = np.column_stack([np.ravel(x) for x in (self.estimate, self.lower, self.upper)])
        rows = [
            [*labels[k : k + 1], *(number(x, digits_for(*numbers[k, 1:])) for x in numbers[k])]
            for k in shown
        ]
        plain = labels and not np.any(self.status)
        notes = [more, exceptions_note(self.methods, labels), self.note]
        notes += ["" if plain else status_note(self._asked_status)]
        if not np.ndim(self.lower) and len(self.pieces) > 1:
            notes.insert(0, f"The accepted values are {pieces_text(self.pieces)}.")
        if self.expected is not None and not np.ndim(self.lower):
            band = ", ".join(number(x, 3) for x in self.expected)
            notes.insert(0, f"Expected with no signal, from −2 to 2 standard deviations: {band}.")
        if both and isinstance(self.status, Status) and self.lower_status != self.upper_status:
            notes.append(f"Lower end: {self.lower_status}. Upper end: {self.upper_status}.")
        title = (
            f"{percent(self.level)} {'one-sided ' * (not both)}{name} interval for {self.interest}"
        )
        header = [*[""] * bool(labels), "estimate", "lower", "upper"]
        return Summary.of(title, header, rows, notes, left=int(bool(labels)))
