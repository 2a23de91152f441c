"""The question that every method is asked, and the row in which each answers."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hola import Fit, HolaError, Status
from hola._base.errors import check_choice, check_count, check_level

Methods: TypeAlias = str | Sequence[str] | None
REPLICATES = 1999
NUMBERS = ("estimate", "se", "tau2", "statistic", "pvalue", "lower", "upper")


@dataclasses.dataclass(frozen=True)
class Question:
    term: str
    null: float = 0.0
    alternative: str = "two-sided"
    level: float = 0.95
    seed: int = 0
    replicates: int = REPLICATES
    intervals: bool = True

    def __post_init__(self) -> None:
        check_choice("alternative", self.alternative, ("two-sided", "less", "greater"))
        check_level(self.level)
        check_count("seed", self.seed, 0, 2**53)
        check_count("replicates", self.replicates, 1, 10**6)
        if not isinstance(self.null, int | float | np.number) or not np.isfinite(self.null):
            raise HolaError(f"null must be a finite number, not {self.null!r}.")

    @property
    def tail(self) -> float:
        return (1 - self.level) / (2 if self.alternative == "two-sided" else 1)

    def __str__(self) -> str:
        sides = {"less": "against smaller values", "greater": "against greater values"}
        return f"{self.term} = {self.null:g}, {sides.get(self.alternative, self.alternative)}"


@dataclasses.dataclass(frozen=True)
class Row:
    """One method's answer. `se` is NaN where the method has none."""

    estimate: float
    se: float
    tau2: float
    statistic: float
    pvalue: float
    lower: float
    upper: float
    status: Status
    note: str = ""

    @classmethod
    def of(cls, *fields: object, note: str = "") -> "Row":
        """For a batch, each field may be an array."""
        return cls(*(*fields, note))  # type: ignore[arg-type]

    def member(self, k: int) -> "Row":
        """From the arrays of a batch, one data set's numbers."""
        return self._rows([k])[0]

    def _rows(self, members: list[int] | slice = slice(None)) -> list["Row"]:
        column = lambda x, kind: np.broadcast_to(x, np.size(self.pvalue))[members].astype(kind)
        numbers = [column(getattr(self, name), float).tolist() for name in NUMBERS]
        statuses = map(Status, column(self.status, int).tolist())
        return [Row.of(*x, note=self.note) for x in zip(*numbers, statuses, strict=True)]

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in NUMBERS} | {"status": str(self.status)}


def symmetric_row(
    estimate: np.ndarray,
    se: np.ndarray,
    tau2: ArrayLike,
    question: Question,
    df: np.ndarray | None = None,
) -> Row:
    """A z test, or with `df` a t test."""
    from scipy.special import ndtr, ndtri, stdtr, stdtrit

    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (estimate - question.null) / np.where(se > 0, se, np.nan)
    tail = ndtr if df is None else lambda x: stdtr(df, x)
    pvalue = combine_tails(tail(statistic), tail(-statistic), question.alternative)
    cut = -(ndtri(question.tail) if df is None else stdtrit(df, question.tail))
    ends = one_sided(estimate - cut * se, estimate + cut * se, question)
    return Row.of(
        estimate,
        se,
        tau2,
        statistic,
        pvalue,
        *ends,
        (np.isnan(statistic)) * int(Status.SINGULAR_INFORMATION),
    )


def combine_tails(less: np.ndarray, greater: np.ndarray, alternative: str) -> np.ndarray:
    both = np.minimum(2 * np.minimum(less, greater), 1.0)
    return {"less": less, "greater": greater}.get(alternative, both)


def one_sided(
    lower: ArrayLike, upper: ArrayLike, question: Question
) -> tuple[ArrayLike, ArrayLike]:
    return (
        -np.inf if question.alternative == "less" else lower,
        np.inf if question.alternative == "greater" else upper,
    )


def likelihood_row(
    fit: Fit,
    name: str,
    method: str | None,
    question: Question,
    boundary: str = "expected",
    tau2: float | None = None,
) -> Row:
    """The engine's test and interval for the parameter `name`."""
    how: Any = {
        "method": method,
        "alternative": question.alternative,
        "boundary": boundary,
        "replicates": question.replicates if method else None,
    }
    test = fit.test(name, question.null, **how)
    status, note = test.status, ""
    ends: tuple[object, object] = np.nan, np.nan
    if method == "bootstrap" and question.tail * (question.replicates + 1) <= 1:
        note = f"{question.replicates:,} replicates are too few for a bootstrap interval."
    elif question.intervals:
        interval = fit.confint(name, question.level, **how)
        ends, sides = (
            (interval.lower, interval.upper),
            {"less": interval.upper_status, "greater": interval.lower_status},
        )
        status = status | sides.get(question.alternative, interval.status)
    if method == "bootstrap" and np.sum(test.failed):
        note += f" {np.sum(test.failed):,} bootstrap replicates failed and were left out."
    parameter, _, place = name.rstrip("]").partition("[")
    se = fit.se[parameter][..., int(place) if place else None] if question.intervals else np.nan
    return Row.of(
        test.estimate,
        np.ravel(se),
        fit.params["tau2"] if tau2 is None else tau2,
        test.statistic,
        test.pvalue,
        *ends,
        status,
        note=note.strip(),
    )


def chosen(
    methods: Methods, known: Sequence[str], default: Sequence[str], special: Sequence[str] = ()
) -> list[str]:
    """`special` methods suit only some data: "all" has those that `default` has."""
    if methods is None:
        return list(default)
    names = [
        name.strip().lower()
        for name in (methods.split(",") if isinstance(methods, str) else methods)
    ]
    if names == ["all"]:
        return [*known, *(name for name in special if name in default)]
    for name in names or [""]:
        check_choice("method", name, [*known, *special])
    return list(dict.fromkeys(names))
