"""A network's file, with a row for each arm, contrast or trial, as each trial's contrasts."""

import collections
import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from hola import HolaError
from hola._base.errors import check_choice, quoted, warn
from hola._tables.factors import is_year, with_one_spelling
from hola._tables.notes import Omission
from hola._tables.table import Table, key
from hola.meta._reading.matcher import ALIASES, Columns, command
from hola.meta._reading.measures import MEASURES, Layout
from hola.meta._reading.networks import arm_differences
from hola.meta._reading.networks.by_contrast import from_pairs, pair_columns
from hola.meta._reading.networks.by_trial import stacked
from hola.meta._reading.networks.trials import (
    ARMS,
    Grouping,
    Trial,
    Trials,
    groupings,
    study_columns,
    with_treatments_checked,
)
from hola.meta._reading.repeated_studies import one_value
from hola.meta._reading.rows import recognise
from hola.meta._reading.studies import Choices

_LAYOUTS: dict[Layout, tuple[str, ...]] = {  # with the measures that each gives
    ("events", "n"): ("or", "rr", "rd"),
    ("events", "time"): ("irr",),
    ("mean", "sd", "n"): ("md", "smd"),
    ("mean", "se"): ("md",),
}
_DIFFERENCES = [name for name in ("diff", "difference", *ALIASES["effect"]) if name != "y"]
_WANTED = (
    "A network needs a study and a treatment, with events and n, with events and time, or with a "
    "mean, sd and n; or treat1 and treat2, with an effect and its standard error. --column "
    "ROLE=NAME names them."
)


class Arms(NamedTuple):
    """A row for each arm."""

    table: Table
    treatments: list[str]
    grouping: Grouping
    values: dict[str, np.ndarray]  # by role
    columns: dict[str, str]


def read_trials(table: Table, given: Mapping[str, str], choices: Choices) -> Trials:
    pair = pair_columns(table, given)
    ready = any(table.matching(x) for role in ("effect", "ratio") for x in ALIASES[role])
    ready |= bool(given.keys() & {"effect", "ratio"})
    if not (pair and ready) and (wide := stacked(table, given)):
        long, roles = wide
        if roles.keys() <= {*ARMS.aliases, "study"}:
            columns = _recognised(long, roles, choices)
            if not pair or _layout(columns, choices.measure):
                return _from_arms(columns, roles, choices, wide=True)
    if pair:
        return from_pairs(table, pair, given, choices)
    return _from_arms(_recognised(table, given, choices), given, choices, wide=False)


def _recognised(table: Table, given: Mapping[str, str], choices: Choices) -> Columns:
    """With the roles that only their neighbours can tell: differences, and the events."""
    roles = {"mean" if role == "effect" else role: name for role, name in given.items()}
    roles = {role: name for role, name in roles.items() if role not in ("study", "label")}
    roles |= {"label": found[0][0]} if (found := study_columns(table, given)) else {}
    columns = recognise(table, roles, choices.all_rows, ARMS)
    if columns.has("events") or columns.candidates("mean", True):
        return columns
    differences = [name for alias in _DIFFERENCES for name in table.matching(alias)]
    if differences and columns.has("se"):
        guessed = {"mean": differences[0]}
    else:
        guessed = {} if columns.has("mean") else _lone_events(columns)
    return dataclasses.replace(columns, given={**columns.given, **guessed})


def _lone_events(columns: Columns) -> dict[str, str]:
    """Beside sample sizes or person-time, a lone column of counts that never exceed the sizes."""
    if not (columns.has("n") or columns.has("time")):
        return {}
    table = columns.table
    taken = {name for role in ARMS.aliases for name in columns.candidates(role)}
    taken |= {name for names in study_columns(table, {}) for name in names}
    taken |= {name for name in table.columns if is_year(name) or key(name) in ("na", "narms")}
    most = columns.values("n") if columns.has("n") else np.inf
    numeric = [name for name in table.columns if name not in taken and table.is_numeric(name)]
    counts = {name: np.nan_to_num(table.numbers(name, True)) for name in numeric}
    fitting = [
        x for x, k in counts.items() if k.any() and np.all((k % 1 == 0) & (k >= 0) & ~(k > most))
    ]
    if len(fitting) > 1:
        raise columns.two_readings(
            f"The columns {quoted(fitting)} could each be the events.",
            {repr(name): ["--column", f"events={name}"] for name in fitting[:6]},
        )
    return {"events": fitting[0]} if fitting else {}


def _layout(columns: Columns, measure: str | None) -> Layout | None:
    """Conventional names go first. For ready-made differences, a measure only names them."""
    possible = [x for x in _LAYOUTS if measure in (None, *_LAYOUTS[x])] + [("mean", "se")]
    has = lambda roles, strict: all(columns.candidates(role, strict) for role in roles)
    return next((x for strict in (True, False) for x in possible if has(x, strict)), None)


def _from_arms(columns: Columns, given: Mapping[str, str], choices: Choices, wide: bool) -> Trials:
    if (measure := choices.measure) is not None:
        check_choice("measure", measure := measure.lower(), MEASURES)
    layout, studies = _layout(columns, measure), study_columns(columns.table, given)
    if layout is None or not columns.has("treatment") or not (studies or wide):
        raise columns.unknown_layout(f"They do not give {measure!r}. " * bool(measure) + _WANTED)
    arms = _read_arms(columns, layout, studies, wide)
    baselines = _baselines(arms) if layout == ("mean", "se") else None
    if baselines is None and measure not in (None, *_LAYOUTS[layout]):
        raise columns.unknown_layout(f"They do not give {measure!r}. {_WANTED}")
    measure = measure or (_LAYOUTS[layout][0] if baselines is None else "effect")
    if baselines is not None and wide and (variance := arms.table.matching("V")):
        errors = np.where(baselines, np.sqrt(arms.table.numbers(variance[0])), arms.values["se"])
        arms = arms._replace(values=arms.values | {"se": errors})  # BUGS's V is the baseline's

    table, members = _complete_trials(arms, baselines, wide)
    trials, alone, zeros = [], [], []
    for rows in members:
        name, treatments = arms.grouping.labels[rows[0]], [arms.treatments[k] for k in rows]
        if len(set(treatments)) < 2:
            alone.append(name)
        elif baselines is None:
            y, V, corrected = arm_differences.of_arms(
                measure, {r: x[rows] for r, x in arms.values.items()}
            )
            trials.append(Trial(name, treatments, y, V))
            zeros += [name] * corrected
        else:
            figures = arms.values["mean"][rows], arms.values["se"][rows]
            trials.append(Trial(name, treatments, *arm_differences.of_differences(name, *figures)))
    twice = [trial.name for trial in trials if len(set(trial.treatments)) < len(trial.treatments)]
    said = {
        Omission(f"Left out, with only one treatment: {quoted(alone)}."): bool(alone),
        f"Zero cells: ½ was added to every cell of {quoted(zeros, 8)}.": bool(zeros),
        f"Arms with the same treatment were kept apart in {quoted(twice, 8)}.": bool(twice),
        f"Each {arms.columns.get('mean')!r} was read as a difference from the baseline arm of its "
        "trial, which has none.": baselines is not None,
    }
    notes = [*table.notes, *(x for x in said if said[x]), *_several_under_one_name(arms, members)]
    return Trials(trials, measure, arms.columns, notes)


def _read_arms(columns: Columns, layout: Layout, studies: list[list[str]], wide: bool) -> Arms:
    table, names = columns.table, {role: columns.name(role) for role in ("treatment", *layout)}
    if layout == ("mean", "se"):  # a baseline's difference from itself may be given as 0, with se 0
        none = ~(np.abs(table.numbers(names["mean"])) > 0) & (table.numbers(names["se"]) == 0)
        errors = np.where(none, np.nan, table.numbers(names["se"]))
        columns = dataclasses.replace(columns, table=table.with_column(names["se"], errors))
    values = {role: columns.values(role) for role in layout}
    if layout == ("events", "n"):
        rule = "the events cannot exceed the total"
        table.require(~(values["events"] > values["n"]), names["events"], rule)
    table = table.noting(*columns.unread(names.values()))
    table = with_treatments_checked(table, names["treatment"])
    table = with_one_spelling(table, [name for own in studies for name in own])
    treatments = table.columns[names["treatment"]].labels

    def faults(grouping: Grouping) -> int:
        """The rows that are alone in their trial, or that repeat one of its treatments."""
        own = [[treatments[k] for k in rows if treatments[k]] for rows in grouping.rows.values()]
        return sum((len(x) == 1) + len(x) - len(set(x)) for x in own) + grouping.labels.count("")

    found = groupings(table, studies, faults) or [Grouping([], [str(row) for row in table.rows])]
    # Rows of arms that share a name may be its pairs of arms, which a row number would part.
    fewest = (lambda x: len(x.rows)) if wide else (lambda x: (faults(x), -len(x.rows)))
    grouping = min(found, key=fewest)
    return Arms(
        table,
        treatments,
        grouping,
        values,
        names | {"study": " and ".join(grouping.columns) or "row"},
    )


def _baselines(arms: Arms) -> np.ndarray | None:
    """The rows of the baseline arms, if the others hold differences from them, as in gemtc."""
    effects, named = arms.values["mean"], np.not_equal(arms.treatments, "")
    said = key(arms.columns["mean"]) in map(key, _DIFFERENCES)
    none = named & (np.isnan(effects) | ((effects == 0) & (said | np.isnan(arms.values["se"]))))
    counts = {label: int(none[rows].sum()) for label, rows in arms.grouping.rows.items() if label}
    without = [label for label, count in counts.items() if count == 0]
    if 2 * sum(count == 1 for count in counts.values()) <= len(counts):
        return None
    if without:
        raise HolaError(
            f"Most trials have a baseline's row, with no {arms.columns['mean']!r}, so the others "
            f"are differences from it. But {quoted(without)} has no such row: add one. If these "
            "are the arms' own means, delete the rows that lack one."
        )
    # Where several lack an effect, the one with a standard error, or else the first, is meant.
    marked = np.zeros(len(effects), bool)
    for rows in arms.grouping.rows.values():
        lacking = sorted((k for k in rows if none[k]), key=lambda k: np.isnan(arms.values["se"][k]))
        marked[lacking[:1]] = True
    return marked


def _complete_trials(
    arms: Arms, baselines: np.ndarray | None, wide: bool
) -> tuple[Table, list[list[int]]]:
    """The table with notes on what is left out, and the rows of each trial, any baseline first."""
    table, labels = arms.table, arms.grouping.labels
    exempt = np.zeros(len(table), bool) if baselines is None else baselines
    lacking = {arms.columns[role]: np.isnan(x) & ~exempt for role, x in arms.values.items()}
    lacking[arms.columns["treatment"]] = np.equal(arms.treatments, "")
    real = np.flatnonzero(~np.all(list(lacking.values()), axis=0))  # a trial may have fewer arms
    lacking[arms.columns["study"]] = np.array([not label for label in labels])
    noted, kept = table.take(real).without_missing({name: x[real] for name, x in lacking.items()})

    figures = lambda k: (arms.treatments[k], *(str(x[k]) for x in arms.values.values()))
    trials: dict[tuple[str, int], dict[tuple[str, ...], int]] = {}
    owners = _linked_rows(arms, real[kept], figures) if wide else collections.defaultdict(int)
    copies = []
    for k in sorted(real[kept], key=lambda k: (not exempt[k], k)):
        own = trials.setdefault((labels[k], owners[table.rows[k]]), {})
        copies += [table.place(k)] if figures(k) in own and not wide else []
        own.setdefault(figures(k), k)
    if copies:
        noted = noted.noting(Omission(f"Left out, as a copy of an arm: {'; '.join(copies[:10])}."))
    return noted, [list(own.values()) for own in trials.values()]


def _linked_rows(
    arms: Arms, places: np.ndarray, figures: Callable[[int], tuple[str, ...]]
) -> dict[int, int]:
    """A trial for each row of the file. Rows of one name are one trial if they share an arm."""
    parent = {int(row): int(row) for row in arms.table.rows}

    def root(row: int) -> int:
        return row if parent[row] == row else root(parent[row])

    first: dict[tuple[str, ...], int] = {}
    for k in places:
        row = int(arms.table.rows[k])
        parent[root(row)] = root(first.setdefault((arms.grouping.labels[k], *figures(k)), row))
    return {row: root(row) for row in parent}


def _several_under_one_name(arms: Arms, members: list[list[int]]) -> list[str]:
    """A warning where one name has two sets of arms: two trials, or two outcomes of one trial."""
    table, labels = arms.table, arms.grouping.labels
    uses = collections.Counter(labels[rows[0]] for rows in members)
    repeated = lambda rows: (
        collections.Counter(arms.treatments[k] for k in rows)
        - (collections.Counter({arms.treatments[k] for k in rows}))
    )
    doubled = [k for rows in members if len(repeated(rows)) > 1 for k in rows]
    apart = [k for rows in members if uses[labels[rows[0]]] > 1 for k in rows]
    if not (suspects := doubled or apart):
        return []
    names = quoted(dict.fromkeys(labels[k] for k in suspects), 6)
    text = (
        f"The labels {names} have several treatments twice, and each was taken as one trial."
        if doubled
        else f"The labels {names} are on more than one row, and these are independent trials."
    )
    for column in (
        x for x in table.columns if x not in (*arms.columns.values(), *arms.grouping.columns)
    ):
        cells = table.texts(column)
        parts = collections.Counter((labels[k], cells[k]) for k in suspects)
        distinct = {(labels[k], cells[k], arms.treatments[k]) for k in suspects}
        if doubled and min(parts.values()) > 1 and len(distinct) == len(suspects):
            separate = ["--column", f"study={','.join([*arms.grouping.columns, column])}"]
            text += (
                f" The column {column!r} tells them apart. To keep one of its values, run: "
                f"{command(table, one_value(table, column), 'network')}; or if they are separate "
                f"trials, run: {command(table, separate, 'network')}"
            )
            break
    warn(text)
    return [text]
