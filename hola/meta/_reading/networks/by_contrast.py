"""A network's file with a row for each contrast: one treatment against another."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from hola import HolaError
from hola._base.errors import quoted, warn
from hola._tables.factors import with_one_spelling
from hola._tables.table import Table
from hola.meta._reading.matcher import ALIASES, Columns, Vocabulary
from hola.meta._reading.measures import MEASURES
from hola.meta._reading.networks.trials import (
    TREATMENT,
    Grouping,
    Trial,
    Trials,
    groupings,
    study_columns,
    with_treatments_checked,
)
from hola.meta._reading.rows import recognise
from hola.meta._reading.studies import Choices, to_studies

PAIR = ("treatment1", "treatment2")
PAIRS = Vocabulary(
    "network",
    ALIASES
    | {
        "treatment1": [*(name + "1" for name in TREATMENT), "treatment_a", "treat_a"],
        "treatment2": [*(name + "2" for name in TREATMENT), "treatment_b", "treat_b"]
        + ["comparator", "control"],
    },
)
_UNEVEN = 0.1  # standard errors by which a trial's contrasts may fail to add up, as in rounding


def pair_columns(table: Table, given: Mapping[str, str]) -> list[str] | None:
    """The columns of the two treatments, if the table has them."""
    columns = Columns.of(table, {role: given[role] for role in PAIR if role in given}, PAIRS)
    if not columns.has(PAIR[1]):
        return None
    if columns.has(PAIR[0]):
        return [columns.name(role) for role in PAIR]
    first = [name for alias in TREATMENT for name in table.matching(alias)]  # beside "comparator"
    named = not table.is_numeric(columns.name(PAIR[1]))  # "control" may be a count, or a flag
    ready = any(columns.candidates(role, True) for role in ("effect", "ratio"))
    return [first[0], columns.name(PAIR[1])] if first and named and ready else None


def from_pairs(table: Table, pair: list[str], given: Mapping[str, str], choices: Choices) -> Trials:
    """Each effect is of the first treatment against the second."""
    candidates = study_columns(table, given)
    roles = {role: name for role, name in given.items() if role not in (*PAIR, "study", "label")}
    roles |= {"label": candidates[0][0]} if candidates else {}
    columns = recognise(table, roles, choices.all_rows, PAIRS)
    # A contrast may well equal the pool of others, so only its label can show a row to be a total.
    needed = [*pair, *(candidates[0][:1] if candidates else [])]
    found = to_studies(columns, choices._replace(all_rows=True), needed)
    table = with_one_spelling(found.table, [name for names in candidates for name in names])

    names = " and ".join(pair)
    both = Table({}, np.tile(table.rows, 2))
    both = both.with_cells(names, [*table.texts(pair[0]), *table.texts(pair[1])])
    both = with_treatments_checked(both, names)
    first, second = both.texts(names)[: len(table)], both.texts(names)[len(table) :]
    table.require(np.not_equal(first, second), pair[1], "a contrast needs two different treatments")
    grouping, doubts = _grouping(table, candidates, list(zip(first, second, strict=True)))
    trials = [
        _trial(name, [(first[k], second[k], found.y[k], found.v[k]) for k in rows])
        for name, rows in grouping.rows.items()
    ]
    direction = f"Each effect was read as that of {pair[0]!r} against {pair[1]!r}."
    measure = next(name for name, x in MEASURES.items() if x.name == found.measure)
    used = found.columns | dict(zip(PAIR, pair, strict=True))
    used |= {"study": " and ".join(grouping.columns)} if grouping.columns else {}
    return Trials(trials, measure, used, [*table.notes, *both.notes, direction, *doubts])


def _grouping(
    table: Table, candidates: list[list[str]], pairs: list[tuple[str, str]]
) -> tuple[Grouping, list[str]]:
    """A row number makes a trial of each row, so a column that finds whole trials is preferred."""
    if not candidates:
        alone = Grouping([], [f"Row {row}" for row in table.rows])
        return alone, ["No column names the study, so each row is a trial of its own."]

    def faults(grouping: Grouping) -> int:
        """The trials that do not have each pair of their arms just once."""
        own = [[frozenset(pairs[k]) for k in rows] for rows in grouping.rows.values()]
        whole = lambda x: len(set(x)) == len(x) == math.comb(len(frozenset().union(*x)), 2)
        return sum(not whole(x) for x in own) + grouping.labels.count("")

    found = groupings(table, candidates, faults)
    best = min(found, key=lambda grouping: (faults(grouping), len(grouping.rows)))
    numbers_rows = len(best.rows) == len(table) and table.is_numeric(best.columns[0])
    other = min(found, key=lambda grouping: len(grouping.rows))
    if not numbers_rows or len(other.rows) == len(table):
        return best, []
    repeated = [label for label, rows in other.rows.items() if len(rows) > 1]
    doubt = (
        f"By {best.columns[0]!r} each row is a trial of its own, but {quoted(repeated, 6)} are on "
        "several rows. If those share an arm, give each pair of their arms a row."
    )
    warn(doubt)
    return best, [doubt]


def _trial(name: str, pairs: list[tuple[str, str, float, float]]) -> Trial:
    """The variances of all pairs of arms give the covariances."""
    treatments = list(dict.fromkeys(x for first, second, *_ in pairs for x in (second, first)))
    size = len(treatments)
    y, v = np.zeros((2, size, size))
    for first, second, effect, variance in pairs:
        a, b = treatments.index(first), treatments.index(second)
        if v[a, b]:
            raise HolaError(
                f"Study {name!r} compares {first!r} with {second!r} twice. If these are two "
                "trials, give each its own name; if two outcomes, choose one by --subset."
            )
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
