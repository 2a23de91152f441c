"""A network's file, with a row for each arm, contrast or trial, as each trial's contrasts."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hola import HolaError
from hola.meta._columns import ALIASES
from hola.meta._grouped.plain import Roles, stacked
from hola.meta._measures import MEASURES
from hola.meta._rows import recognise
from hola.meta._studies import Choices, to_studies
from hola.meta._tables.factors import level_key, with_one_spelling
from hola.meta._tables.numbers import Cell
from hola.meta._tables.table import Table, is_absent, key
from hola.toolkit import check_choice, quoted, warn

_TREATMENT = "treatment treat trt t tx intervention drug"
ROLES = {
    "study": "study studlab study_id trial trial_id id author",
    "treatment": f"{_TREATMENT} arm",
    "treatment1": " ".join(name + "1" for name in _TREATMENT.split()),
    "treatment2": " ".join(name + "2" for name in _TREATMENT.split()) + " comparator control",
    "events": "events event xi x r responders cases deaths death",
    "n": "n ni total size sample_size randomized randomised patients",
    "time": "time ti person_time person_years exposure",
    "mean": "mean mi m y diff change",
    "sd": "sd sdi std_dev",
    "se": "se sei std_err",
}
_UNEVEN = 0.1  # standard errors by which a trial's contrasts may fail to add up, as in rounding


class Trial(NamedTuple):
    name: str
    treatments: list[str]
    y: np.ndarray  # each later arm, less the first
    V: np.ndarray


class Trials(NamedTuple):
    trials: list[Trial]
    measure: str  # its key
    columns: dict[str, str]
    notes: list[str]


def read_trials(table: Table, given: Mapping[str, str], choices: Choices) -> Trials:
    own = {
        role: name for role, name in given.items() if role in ("study", "treatment1", "treatment2")
    }
    roles, others = Roles(table, ROLES, own), {r: name for r, name in given.items() if r not in own}
    by_contrast = roles.has("treatment1", "treatment2")
    long = stacked(table, _TREATMENT.split()) if by_contrast and "treatment1" not in own else None
    ready = any(table.matching(x) for role in ("effect", "ratio") for x in ALIASES[role])
    if long is not None and not ready and not others.keys() - ROLES.keys():
        if not roles.has("study"):
            long = long.with_column("study", long.rows)
        if (arms := Roles(long, ROLES, given)).has("n") or arms.has("mean"):
            return _from_arms(arms, choices.measure, long.rows if _one_row_each(roles) else None)
    if by_contrast:
        return _from_contrasts(roles, others, choices)
    return _from_arms(Roles(table, ROLES, given), choices.measure, None)


def _one_row_each(roles: Roles) -> bool:
    """In a table with columns for each arm, rows that share a study may be its pairs of arms."""
    if not roles.has("study"):
        return True
    counts = [len(set(roles.table.texts(name))) for name in roles.candidates("study")]
    return max(counts) == len(roles.table)


def _study_column(roles: Roles, treatments: list[str]) -> str:
    """Of `id`, `study` and `author`, the one that best groups the rows into trials."""

    def faults(name: str) -> int:
        names = roles.table.texts(name)
        alone = np.sum(np.unique(names, return_counts=True)[1] == 1)
        return int(alone) + len(names) - len(set(zip(names, treatments, strict=True)))

    roles.used["study"] = min(roles.candidates("study"), key=faults)
    return roles.used["study"]


def _guess_events(roles: Roles) -> None:
    """Beside a sample size, a lone column of counts that never exceed it."""
    table, taken = roles.table, {name for role in ROLES for name in roles.candidates(role)}
    n = roles.numbers("n", -1, True)
    numeric = [
        x for x in table.columns if x not in taken and key(x) != "year" and table.is_numeric(x)
    ]
    counts = {name: np.nan_to_num(table.numbers(name, True)) for name in numeric}
    fitting = [name for name, x in counts.items() if np.all((x % 1 == 0) & (x >= 0) & ~(x > n))]
    if len(fitting) > 1:
        raise HolaError(
            f"The columns {quoted(fitting)} could each be the events. Name one: --column "
            "events=NAME."
        )
    roles.given |= {"events": fitting[0]} if fitting else {}


def _from_arms(roles: Roles, measure: str | None, rows: np.ndarray | None) -> Trials:
    """`rows` tell the trials apart, where each has one row of the file."""
    if roles.has("n") and not (roles.has("events") or roles.has("mean")):
        _guess_events(roles)
    layouts = {
        ("events", "n"): ("or", "rr", "rd"),
        ("events", "time"): ("irr",),
        ("mean", "sd", "n"): ("md", "smd"),
        ("mean", "se"): ("md",),
    }
    if measure is not None:
        check_choice(
            "measure", measure := measure.lower(), [m for x in layouts.values() for m in x]
        )
    layout = next((x for x in layouts if roles.has(*x) and measure in (None, *layouts[x])), None)
    if layout is None or not roles.has("study", "treatment"):
        raise HolaError(
            f"Cannot tell what the columns {quoted(roles.table.columns, 30)} are. A network needs "
            "a study and a treatment, with events and n or with a mean, sd and n; or treat1 and "
            "treat2, with an effect and its standard error. --column ROLE=NAME names them."
        )
    measure, treatment = measure or layouts[layout][0], roles.name("treatment")
    least = {"events": -1, "n": -1, "mean": -np.inf}
    values = {r: roles.numbers(r, least.get(r, 0), r in ("events", "n")) for r in layout}
    if layout == ("events", "n"):
        roles.table.require(
            ~(values["events"] > values["n"]),
            roles.name("events"),
            "the events cannot exceed the total",
        )
    table = with_one_spelling(roles.table, [treatment])
    study = _study_column(roles, table.texts(treatment))
    table = with_one_spelling(table, [study])
    names = table.texts(study)
    codes = names if rows is None else rows.tolist()
    lacking = {roles.used[r]: np.isnan(x) | ((r == "n") & (x == 0)) for r, x in values.items()}
    lacking |= {c: np.array([is_absent(x) for x in table.columns[c]]) for c in (treatment, study)}
    real = np.flatnonzero(~np.all([x for c, x in lacking.items() if c != study], axis=0))
    kept, index = table.take(real).without_missing({c: x[real] for c, x in lacking.items()})
    treatments, arms = table.texts(treatment), dict[object, dict[object, int]]()
    for k in real[index]:  # a table of pairs prints an arm more than once
        arms.setdefault(codes[k], {}).setdefault(
            (treatments[k], *(x[k] for x in values.values())), k
        )
    trials, alone, zeros = [], [], []
    for places in (list(one.values()) for one in arms.values()):
        if len({treatments[k] for k in places}) < 2:
            alone.append(names[places[0]])
            continue
        y, V, corrected = _contrasts(measure, {r: x[places] for r, x in values.items()})
        trials.append(Trial(names[places[0]], [treatments[k] for k in places], y, V))
        zeros += [names[places[0]]] * corrected
    twice = [trial.name for trial in trials if len(set(trial.treatments)) < len(trial.treatments)]
    said = {
        f"Left out, with only one treatment: {quoted(alone)}.": alone,
        f"Zero cells: ½ was added to every cell of {quoted(zeros, 8)}.": zeros,
        f"Arms with the same treatment were kept apart in {quoted(twice, 8)}.": twice,
    }
    return Trials(trials, measure, roles.used, [*kept.notes, *(x for x in said if said[x])])


def _contrasts(measure: str, arms: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, bool]:
    """With their covariance, and whether ½ was added."""
    zero, spread = False, 0.0
    if "events" in arms:
        events, rest = arms["events"], arms.get("n", np.inf) - arms["events"]
        zero = bool(np.any(events * np.sign(rest) == 0))
        events, rest = events + zero / 2, rest + zero / 2
        n = events + rest
        with np.errstate(all="ignore"):
            y, v = {
                "or": (np.log(events / rest), 1 / events + 1 / rest),
                "rr": (np.log(events / n), 1 / events - 1 / n),
                "rd": (events / n, events * rest / n**3),
                "irr": (np.log(events / arms.get("time", 1.0)), 1 / events),
            }[measure]
    elif measure == "md":
        y, v = arms["mean"], arms["se"] ** 2 if "se" in arms else arms["sd"] ** 2 / arms["n"]
    else:  # Hedges's g over one standard deviation for all arms (Gleser and Olkin, 2009)
        from scipy.special import gammaln

        n, df = arms["n"], np.sum(arms["n"] - 1)
        shrink = np.exp(gammaln(df / 2) - gammaln((df - 1) / 2)) / np.sqrt(df / 2)
        y = shrink * arms["mean"] / np.sqrt(np.sum((n - 1) * arms["sd"] ** 2) / df)
        v, spread = 1 / n, 1 / (2 * n.sum())
    y = y[1:] - y[0]
    return y, np.diag(v[1:]) + v[0] + spread * np.outer(y, y), zero


def _from_contrasts(roles: Roles, given: Mapping[str, str], choices: Choices) -> Trials:
    """Each effect is of the first treatment against the second."""
    pair = [roles.name(f"treatment{k}") for k in (1, 2)]
    study = roles.candidates("study")[:1]
    found = to_studies(
        recognise(roles.table, given, True), choices._replace(all_rows=True), [*pair, *study]
    )
    table = with_one_spelling(found.table, study)
    spelt: dict[Cell, str] = {}
    first, second = (
        [spelt.setdefault(level_key(x), x) for x in table.texts(name)] for name in pair
    )
    table.require(np.not_equal(first, second), pair[1], "a contrast needs two different treatments")
    names = table.texts(study[0]) if study else [f"Row {row}" for row in table.rows]
    rows: dict[str, list[int]] = {}
    for k, name in enumerate(names):
        rows.setdefault(name, []).append(k)
    trials = [
        _from_pairs(name, [(first[k], second[k], found.y[k], found.v[k]) for k in places])
        for name, places in rows.items()
    ]
    notes = [*table.notes, f"Each effect was read as that of {pair[0]!r} against {pair[1]!r}."]
    notes += [] if study else ["No column names the study, so each row is a trial of its own."]
    measure = next(name for name, x in MEASURES.items() if x.name == found.measure)
    return Trials(
        trials,
        measure,
        found.columns | roles.used | dict(zip(["study"], study, strict=False)),
        notes,
    )


def _from_pairs(name: str, pairs: list[tuple[str, str, float, float]]) -> Trial:
    """The variances of all pairs of arms give the covariances."""
    treatments = list(dict.fromkeys(x for first, second, *_ in pairs for x in (second, first)))
    size = len(treatments)
    y, v = np.zeros((2, size, size))
    for first, second, effect, variance in pairs:
        a, b = treatments.index(first), treatments.index(second)
        if v[a, b]:
            raise HolaError(f"Study {name!r} compares {first!r} with {second!r} twice.")
        y[a, b], y[b, a], v[a, b], v[b, a] = effect, -effect, variance, variance
    for a, b in itertools.combinations(range(size), 2):
        if not v[a, b]:
            raise HolaError(
                f"Study {name!r} has {size} arms, and no row for {treatments[a]!r} against "
                f"{treatments[b]!r}. Their correlation needs every pair, or a row for each arm."
            )
    V, levels = (v[0, 1:, None] + v[0, 1:] - v[1:, 1:]) / 2, y.mean(axis=1)
    if not np.linalg.eigvalsh(V)[0] > 0:
        raise HolaError(f"The standard errors of study {name!r} cannot come from one trial.")
    if np.any(np.abs(y - (levels[:, None] - levels)) > _UNEVEN * np.sqrt(v)):
        warn(
            f"The contrasts of study {name!r} do not add up. Is a sign wrong? Their mean was used."
        )
    return Trial(name, treatments, levels[1:] - levels[0], V)
