"""From a table's columns to effects and variances."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hola._base.errors import check_choice, quoted
from hola._tables.reader import Source, as_table
from hola._tables.summary_rows import looks_like_a_study
from hola._tables.table import Table, key
from hola.meta import effects
from hola.meta._reading import measures, pooled_rows
from hola.meta._reading.headings import ratio_named, read_heading, stated_level
from hola.meta._reading.matcher import Columns, describe
from hola.meta._reading.measures import (
    CELLS,
    COUNTS,
    LAST_RESORTS,
    LAYOUTS,
    MEASURES,
    PROPORTION,
    RATE,
    Layout,
)
from hola.meta._reading.repeated_studies import warned_of_repeats
from hola.meta._reading.rows import Reading, Subset, noting, read_roles, recognise, study_table
from hola.meta._reading.unlogged_ratios import on_the_right_scale, stated_ratio

_YIELDS = LAYOUTS | LAST_RESORTS
_WANTED = (
    "Name the effect and its variance or standard error (--effect with --variance or --se): hola "
    "never guesses between the two. Counts, rates, means and ratios with limits are also read, and "
    "--column names their columns."
)


class Choices(NamedTuple):
    """How to read a table, where its user says."""

    measure: str | None = None
    se_scale: str | None = None  # of a ratio's standard error: "log" or "ratio"
    all_rows: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Studies:
    """Effects `y` and variances `v`, with what was read to get them."""

    y: np.ndarray
    v: np.ndarray
    labels: list[str]
    measure: str
    shown_as: str | None
    columns: dict[str, str]  # by role
    table: Table  # the rows that were used
    events: np.ndarray | None = None  # in each study, where the data are counts
    raw: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # the numbers, by role
    label_column: str | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        return self.table.notes

    def back(self, values: ArrayLike) -> np.ndarray:
        """On the scale of `shown_as`."""
        return measures.back(self.shown_as, values)

    def natural(self, values: ArrayLike) -> np.ndarray:
        """On the scale of `shown_as`, if there is one."""
        return self.back(values) if self.shown_as else np.asarray(values)[()]

    def null_note(self, null: float) -> list[str]:
        """Someone who tests "an odds ratio of 1" with null=1 must see that it is another test."""
        if not (null and self.shown_as):
            return []
        return [
            f"The value under test, {null:g}, is on the scale of the {self.measure}, and not of "
            f"the {self.shown_as}, where it is {self.back(null):.4g}."
        ]

    def warned_of_repeats(self, by: str | None = None) -> "Studies":
        table = warned_of_repeats(self.table, self.label_column, list(self.columns.values()), by)
        return dataclasses.replace(self, table=table)

    def __repr__(self) -> str:
        return f"{len(self.y):,} studies: {self.measure}, from {describe(self.columns)}"


def studies(
    data: Source,
    *,
    measure: str | None = None,
    subset: Subset = None,
    se_scale: str | None = None,
    all_rows: bool = False,
    encoding: str | None = None,
    **columns: str,
) -> Studies:
    """Effects and variances from a frame or a file. Arguments are as for `analyse`.

    >>> import hola
    >>> hola.meta.studies({"Treated": ["12/50", "8/80"], "Placebo": ["20/50", "15/82"]}).y.round(3)
    array([-0.747, -0.701])
    """
    data = as_table(data, encoding=encoding)
    found = recognise(study_table(data, subset), columns, all_rows)
    return to_studies(found, Choices(measure, se_scale, all_rows)).warned_of_repeats()


def to_studies(columns: Columns, choices: Choices, also: Iterable[str] = ()) -> Studies:
    measure = choices.measure
    if measure is not None:
        check_choice("measure", measure := str(measure).lower(), MEASURES)
    columns, roles = _choose_layout(columns, measure)
    if (
        roles == ("effect", "variance")
        and "variance" not in columns.given
        and columns.has_one("se")
    ):
        _check_consistent(columns)
    se_scale = _se_scale(columns, roles, choices.se_scale)
    reading = read_roles(columns, roles, also, choices.all_rows)
    if measure is None and "ratio" in roles:
        said = ratio_named(reading.columns["ratio"]) or stated_ratio(columns)
        measure = said or "ratio"
    measure = measure or next(iter(_YIELDS[roles]), "effect")
    _check_values(reading, measure)
    y, v = _effects(reading, measure, se_scale)
    rule = "this row gives no finite effect and variance"
    reading.table.require(np.isfinite(y) & (v > 0) & np.isfinite(v), columns.name(roles[0]), rule)
    doubts = []
    if not choices.all_rows and not roles[0].startswith(("events", "mean_")):
        labels = reading.given_labels
        pools = pooled_rows.pools_of_others(y, v, _rounding(reading, measure, se_scale), labels)
        doubts = [labels[k] for k in pools if looks_like_a_study(labels[k])]
        pools = [k for k in pools if labels[k] not in doubts]
        reading = reading.without(pools, "it equals the pool of other rows")
        y, v = np.delete(y, pools), np.delete(v, pools)
    notes = _notes(reading, measure)
    notes += [
        f"{x!r} equals the pool of the other rows. It was kept: is it a study?" for x in doubts
    ]
    events = [values for role, values in reading.values.items() if role.startswith("events")]
    return Studies(
        y,
        v,
        reading.labels,
        MEASURES[measure].name,
        MEASURES[measure].shown_as,
        reading.columns,
        reading.table.noting(*notes),
        np.sum(events, axis=0) if events else None,
        reading.values,
        columns.name("label") if columns.has("label") else None,
    )


def _choose_layout(columns: Columns, measure: str | None) -> tuple[Columns, Layout]:
    """Conventional names go first, so that a heading that is merely plausible changes nothing."""

    def first(columns: Columns) -> Layout | None:
        usual, rare = ([r for r in x if measure in (None, *x[r])] for x in (LAYOUTS, LAST_RESORTS))
        ready = [roles for roles, yields in LAYOUTS.items() if not yields]
        tries = (usual, True), (ready, True), (usual, False), (ready, False), (rare, False)
        found = next(filter(None, (columns.first_layout(*how) for how in tries)), None)
        two_arms = columns.inferred.unnamed_arms or columns.has("events_control")
        single = found and found[0] in ("events", "mean") and not columns.given.keys() - {"label"}
        return None if two_arms and single and found != RATE else found

    roles = first(columns)
    if roles and roles[0] == "effect":
        roles = first(columns := on_the_right_scale(columns, measure))
    if roles is None:
        raise columns.unknown_layout(f"They do not give {measure!r}. " * bool(measure) + _WANTED)
    if roles == COUNTS and columns.first_layout([CELLS], True):
        a, b, c, d, n1, n2 = map(columns.values, (*CELLS, *COUNTS[1::2]))
        if np.any(np.abs([a + b - n1, c + d - n2]) > 0):  # then the totals are another outcome's
            note = "The four cells do not add up to the arms' sizes, and the cells were used."
            columns, roles = noting(columns, note), CELLS
    if measure is None and roles == RATE and columns.first_layout([PROPORTION], True):
        time, size = (columns.values(role) for role in ("time", "n"))
        said = key(columns.name("time")) != "time"
        # Less time than people is each one's length of follow-up, and no person-time.
        roles = roles if said or np.nansum(time) >= np.nansum(size) else PROPORTION
    others = {yields[0] for r, yields in _YIELDS.items() if yields and columns.first_layout([r])}
    others -= {*_YIELDS[roles], "ratio", "mean"}
    if measure is None and _YIELDS[roles] and others:
        also = "; ".join(f"--measure {m} ({MEASURES[m].name})" for m in sorted(others))
        chosen = MEASURES[_YIELDS[roles][0]].name
        columns = noting(columns, f"The {chosen} was analysed. The columns also allow {also}.")
    return columns, roles


def _se_scale(columns: Columns, roles: Layout, given: str | None) -> str:
    if given is not None:
        check_choice("scale of the standard error", given, ("log", "ratio"))
    if roles[0] != "ratio" or "lower" in roles or given:
        return given or "log"
    ratio, error = map(columns.name, roles)
    if read_heading(error).logged:
        return "log"
    noun = "standard error" if "se" in roles else "variance"
    raise columns.two_readings(
        f"{ratio!r} is a ratio. On which scale is its {noun} {error!r}?",
        {
            "that of its logarithm, as most programs print": ["--se-scale", "log"],
            "that of the ratio itself, as Stata prints": ["--se-scale", "ratio"],
        },
    )


def _level(reading: Reading) -> float:
    return stated_level(reading.columns["lower"]) or stated_level(reading.columns["upper"]) or 0.95


def _effects(reading: Reading, measure: str, se_scale: str) -> effects.Effects:
    values, (first, second, *_) = reading.values, reading.columns
    if "lower" in values:
        from_limits = effects.log_ratio_from_limits if first == "ratio" else effects.from_limits
        return from_limits(values[first], values["lower"], values["upper"], _level(reading))
    if first == "o_minus_e":
        return effects.from_observed_minus_expected(values[first], values[second])
    if second in ("variance", "se", "weight"):
        y, v = values[first], values[second] ** {"variance": 1, "se": 2, "weight": -1}[second]
        return (y, v) if first != "ratio" else (np.log(y), v / y**2 if se_scale == "ratio" else v)
    roles = list(reading.columns)
    if second.startswith("nonevents"):
        roles = list(PROPORTION if first == "events" else COUNTS)
    raw = [values[r] * np.sqrt(values["n" + r[2:]]) if r[:3] == "se_" else values[r] for r in roles]
    function = MEASURES[measure].function
    assert function is not None
    return function(*raw)


def _rounding(reading: Reading, measure: str, se_scale: str) -> np.ndarray:
    """How far half a unit in each column's last digit moves the effects and standard errors."""
    y, v = _effects(reading, measure, se_scale)
    total = np.zeros((len(y), 2))
    for role, name in reading.columns.items():
        moved = reading.values[role] + reading.table.resolution(name) / 2 * (role != "n")
        with np.errstate(all="ignore"):
            other = _effects(
                reading._replace(values=reading.values | {role: moved}), measure, se_scale
            )
        total += np.nan_to_num(np.abs(np.c_[other[0] - y, np.sqrt(other[1]) - np.sqrt(v)]))
    return total


def _check_consistent(columns: Columns) -> None:
    """Rounding may part a variance from its standard error, but not by much."""
    variance, se = columns.values("variance"), columns.values("se")
    if columns.candidates("se", True) and np.any(np.abs(np.sqrt(variance) - se) > 0.1 * se + 0.005):
        names = {role: columns.name(role) for role in ("variance", "se")}
        raise columns.two_readings(
            f"The variance {names['variance']!r} is not the square of the standard error "
            f"{names['se']!r}.",
            {f"by {name!r}": [f"--{role}", name] for role, name in names.items()},
        )


def _check_values(reading: Reading, measure: str) -> None:
    table, values, names, _ = reading
    if "lower" in values:
        centre, lower, upper = values.values()
        table.require(lower < upper, names["lower"], "the lower limit must be below the upper")
        inside = (lower <= centre) & (centre <= upper)
        table.require(inside, next(iter(names.values())), "an estimate must lie within its limits")
        if "ratio" in values:
            table.require(lower > 0, names["lower"], "a ratio's limit must be positive")
    if "correlation" in values:
        rule = "a correlation must lie between −1 and 1"
        table.require(np.abs(values["correlation"]) < 1, names["correlation"], rule)
        table.require(values["n"] > 3, names["n"], "Fisher's z needs more than 3 pairs")
    if measure == "rom" and "mean_treated" in values:
        alike = values["mean_treated"] * values["mean_control"] > 0
        table.require(alike, names["mean_treated"], "a ratio needs two means of one sign")


def _notes(reading: Reading, measure: str) -> list[str]:
    """What was assumed, and the rows that need a look."""
    values, labels, notes = reading.values, reading.labels, []
    listed = lambda where: quoted((labels[k] for k in np.flatnonzero(where)), 8)
    if "lower" in values:
        centre, lower, upper = (np.log if "ratio" in values else np.array)(list(values.values()))
        if (skew := np.abs(lower + upper - 2 * centre) > 0.2 * (upper - lower)).any():
            doubt = "on the log scale" if "ratio" in values else "(is it a ratio? Then use --ratio)"
            notes.append(f"The limits of {listed(skew)} are far from symmetric {doubt}.")
        notes.append(
            f"The limits were taken as those of {100 * _level(reading):g}% normal intervals."
        )
    if any(name.endswith("[sd]") for name in reading.columns.values()):
        notes.append("The number beside each mean was taken as a standard deviation.")
    events = [values[role] for role in values if role.startswith("events")]
    others = [
        values[n] - values["events" + n[1:]] for n in values if events and n.split("_")[0] == "n"
    ]
    if events and (zero := np.any(np.equal(events + others, 0), axis=0)).any():
        cells = "every cell" if others else "the events"
        notes.append(f"Zero cells: ½ was added to {cells} of {listed(zero)}.")
    if len(events) == 2 and (none := events[0] + events[1] == 0).any():
        notes.append(f"Kept, with no events in either arm: {listed(none)}.")
    return notes
