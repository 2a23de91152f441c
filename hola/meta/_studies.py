"""From a table's columns to effects and variances."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hola._errors import HolaError, check_choice, quoted
from hola._tables import formula
from hola._tables.numbers import is_missing
from hola._tables.reader import as_table
from hola._tables.table import Table, is_absent, key
from hola._types import Array
from hola.meta import _exports, effects
from hola.meta._columns import Columns, arm_sizes, describe


class Measure(NamedTuple):
    name: str
    function: Callable[..., effects.Effects]
    shown_as: str | None = None  # the name of its back-transform


MEASURES = {
    "or": Measure("log odds ratio", effects.log_odds_ratio, "odds ratio"),
    "rr": Measure("log risk ratio", effects.log_risk_ratio, "risk ratio"),
    "rd": Measure("risk difference", effects.risk_difference),
    "md": Measure("mean difference", effects.mean_difference),
    "smd": Measure("standardised mean difference", effects.standardised_mean_difference),
    "irr": Measure("log rate ratio", effects.log_rate_ratio, "rate ratio"),
    "rate": Measure("log rate", effects.log_rate, "rate"),
    "z": Measure("Fisher's z", effects.fisher_z, "correlation"),
    "ratio": Measure("log ratio", effects.log_ratio_from_limits, "ratio"),
}
COUNTS = ("events_treated", "n_treated", "events_control", "n_control")
CELLS = ("events_treated", "nonevents_treated", "events_control", "nonevents_control")
RATES = ("events_treated", "time_treated", "events_control", "time_control")
_MEANS = tuple(f"{x}_{arm}" for arm in ("treated", "control") for x in ("mean", "sd", "n"))
# Sets of roles in order of preference, each with the measures that it yields.
_LAYOUTS: dict[Sequence[str], tuple[str, ...]] = {
    ("effect", "variance"): (),
    ("effect", "se"): (),
    ("effect", "weight"): (),
    COUNTS: ("or", "rr", "rd"),
    CELLS: ("or", "rr", "rd"),
    RATES: ("irr",),
    _MEANS: ("md", "smd"),
    ("ratio", "lower", "upper"): ("ratio",),
    ("effect", "lower", "upper"): (),
    ("correlation", "n"): ("z",),
    ("events", "time"): ("rate",),
}
_WANTED = (
    "Name the effect and its variance or standard error (--effect with --variance or --se): hola "
    "never guesses between the two. Counts, rates, means and ratios with limits are also read."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Studies:
    """Effects `y` and variances `v`, with what was read to get them."""

    y: Array
    v: Array
    labels: list[str]
    measure: str
    shown_as: str | None
    columns: dict[str, str]  # by role
    table: Table  # the rows that were used
    events: Array = None  # in each study, where the data are counts

    @property
    def notes(self) -> tuple[str, ...]:
        return self.table.notes

    def back(self, values: Array) -> Array:
        """On the scale of `shown_as`."""
        with np.errstate(over="ignore"):
            return np.tanh(values) if self.shown_as == "correlation" else np.exp(values)

    def null_note(self, null: float) -> list[str]:
        """Someone who tests "an odds ratio of 1" with null=1 must see that it is another test."""
        if not (null and self.shown_as):
            return []
        return [
            f"The value under test, {null:g}, is on the scale of the {self.measure}, and not of "
            f"the {self.shown_as}. No effect is 0."
        ]

    def __repr__(self) -> str:
        return f"{len(self.y):,} studies: {self.measure}, from {describe(self.columns)}"


class Reading(NamedTuple):
    """The complete rows of a table, with the numbers of each role."""

    table: Table
    values: dict[str, Array]
    columns: dict[str, str]
    labels: list[str]


def read_roles(columns: Columns, roles: Sequence[str], also: Iterable[str] = ()) -> Reading:
    """Rows that lack a role, or one of the columns `also`, are left out with a note."""
    table, names = columns.table, {role: columns.name(role) for role in roles}
    values = {role: columns.values(role) for role in roles}
    missing = {names[role]: np.isnan(values[role]) for role in roles}
    for name in also:
        lacks = is_missing if table.is_numeric(name) else is_absent
        missing[name] = np.array([lacks(cell) for cell in table.columns[name]])
    arm_sizes(columns, values)
    if "n_treated" in values:
        _exports.check_no_sums(table, [values[role] for role in COUNTS if role in values])
    table, kept = table.without_missing(missing)
    labels = table.texts(columns.name("label")) if columns.has("label") else [""] * len(kept)
    labels = [label or f"Study {row}" for label, row in zip(labels, table.rows, strict=True)]
    values = {role: column[kept] for role, column in values.items()}
    if (
        "events_treated" in values
        and not (values["events_treated"] + values["events_control"]).any()
    ):
        raise HolaError(
            "There are no events in either arm of any study, so no effect can be estimated."
        )
    return Reading(table, values, names, labels)


def recognise(
    data: Any, given: Mapping[str, str], subset: Any = None, by: str | None = None
) -> Columns:
    table = formula.subset(as_table(data), subset)
    columns = _exports.without_traps(
        Columns(table, {k: v for k, v in given.items() if v is not None})
    )
    _exports.check_one_outcome(columns, by)
    return columns


def studies(
    data: Any, *, measure: str | None = None, subset: Any = None, **columns: str
) -> Studies:
    """Effects and variances from a frame or a file. Arguments are as for `analyse`."""
    return to_studies(recognise(data, columns, subset), measure)


def to_studies(columns: Columns, measure: str | None, also: Iterable[str] = ()) -> Studies:
    if measure is not None:
        check_choice("measure", measure := str(measure).lower(), MEASURES)
    layouts = [roles for roles, yields in _LAYOUTS.items() if measure is None or measure in yields]
    # With ready-made effects, a measure only says what they are.
    roles = columns.first_layout(layouts) or columns.first_layout(
        r for r in _LAYOUTS if not _LAYOUTS[r]
    )
    if roles is None:
        raise columns.unknown_layout(
            f"They do not give {measure!r}. {_WANTED}" if measure else _WANTED
        )
    if "variance" in roles and "variance" not in columns.given and columns.has("se"):
        _check_consistent(columns)
    table, values, names, labels = read_roles(columns, roles, also)
    measure = measure or next(iter(_LAYOUTS[roles]), None)
    notes = _check_values(table, values, names, labels, measure)
    if "effect" not in roles:
        order = COUNTS if roles == CELLS else roles
        y, v = MEASURES[str(measure)].function(*(values[role] for role in order))
    elif "lower" in roles:
        y, v = effects.from_limits(*values.values())
    else:
        y, v = (
            values["effect"],
            values[roles[1]] ** {"variance": 1, "se": 2, "weight": -1}[roles[1]],
        )
    table.require(
        np.isfinite(y) & (v > 0) & np.isfinite(v),
        names[roles[0]],
        "this row gives no finite effect and variance",
    )
    if measure == "ratio" and "ratio" in names and key(names["ratio"]) in ("or", "rr", "irr"):
        measure = key(names["ratio"])
    name, _, shown_as = MEASURES[measure] if measure else ("effect", None, None)
    events = [values[role] for role in values if role.startswith("events")]
    return Studies(
        y, v, labels, name, shown_as, names, table.noting(*notes), sum(events) if events else None
    )


def _check_consistent(columns: Columns) -> None:
    """Rounding may part a variance from its standard error, but not by much."""
    variance, se = columns.values("variance"), columns.values("se")
    if np.any(np.abs(np.sqrt(variance) - se) > 0.1 * se + 0.005):
        raise HolaError(
            f"The variance {columns.name('variance')!r} is not the square of the standard error "
            f"{columns.name('se')!r}. Name the one to use, with --variance or --se."
        )


def _check_values(
    table: Table,
    values: dict[str, Array],
    names: dict[str, str],
    labels: list[str],
    measure: str | None,
) -> list[str]:
    """Errors for impossible values, and notes for those that need a look."""

    def listed(where: Array) -> str:
        return quoted((labels[k] for k in np.flatnonzero(where)), 8)

    notes = []
    if "lower" in values:
        centre, lower, upper = values.values()
        table.require(lower < upper, names["lower"], "the lower limit must be below the upper")
        table.require(
            (lower <= centre) & (centre <= upper),
            next(iter(names.values())),
            "an estimate must lie within its limits",
        )
        if "ratio" in values:
            table.require(lower > 0, names["lower"], "a ratio's limit must be positive")
            centre, lower, upper = np.log([centre, lower, upper])
        if (skew := np.abs(lower + upper - 2 * centre) > 0.2 * (upper - lower)).any():
            doubt = "on the log scale" if "ratio" in values else "(is it a ratio? Then use --ratio)"
            notes.append(f"The limits of {listed(skew)} are far from symmetric {doubt}.")
        notes.append("The limits were taken as those of 95% normal intervals.")
    if "correlation" in values:
        table.require(
            np.abs(values["correlation"]) < 1,
            names["correlation"],
            "a correlation must lie between −1 and 1",
        )
        table.require(values["n"] > 3, names["n"], "Fisher's z needs more than 3 pairs")
    events = [values[role] for role in values if role.startswith("events")]
    others = [
        values[f"n_{arm}"] - values[f"events_{arm}"]
        for arm in ("treated", "control")
        if measure in ("or", "rr", "rd") and events
    ]
    if events and not np.any(events):
        raise HolaError("There are no events in any study, so no rate can be estimated.")
    if events and (zero := np.any(np.equal(events + others, 0), axis=0)).any():
        cells = "every cell" if others else "the events"
        notes.append(f"Zero cells: ½ was added to {cells} of {listed(zero)}.")
    if len(events) == 2 and (none := events[0] + events[1] == 0).any():
        notes.append(f"Kept, with no events in either arm: {listed(none)}.")
    return notes
