"""The trials of a network, and which rows of a file make up each."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hola._tables.factors import doubting, is_year, misspellings, with_one_spelling
from hola._tables.table import Table
from hola.meta._reading.headings import words
from hola.meta._reading.matcher import ALIASES, Vocabulary

TREATMENT = ["treatment", "treat", "trt", "t", "tx", "intervention", "drug"]
_STUDY = ["study", "studlab", "study_id", "trial", "trial_id", "id", "author"]
_STUDY_WORDS = {"study", "author", "authors", "trial", "reference", "citation", "paper"}
_NAME_WORDS = {"name", "label", "id", "no", "number", "first", "year", "code", "and"}
ARMS = Vocabulary(
    "network",
    {
        role: names.split()
        for role, names in {
            "label": " ".join(_STUDY),
            "treatment": " ".join([*TREATMENT, "arm"]),
            "events": "events event xi x r responders cases deaths death",
            "n": "n ni total size sample_size randomized randomised patients",
            "time": "time ti person_time person_years exposure years pyears py",
            "mean": "mean mi m y diff change",
            "sd": "sd sdi std_dev",
            "se": " ".join(ALIASES["se"]),
        }.items()
    },
    {"treatment": ["treatment name", "treatment arm", "treatment group", "treatment label"]},
)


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


class Grouping(NamedTuple):
    """One way to tell a table's rows into trials."""

    columns: list[str]
    labels: list[str]  # of each row's trial; empty where it has none

    @classmethod
    def by(cls, table: Table, columns: list[str]) -> "Grouping":
        cells = zip(table.columns[columns[0]].missing, *map(table.texts, columns), strict=True)
        labels = ["" if gone else " ".join(texts).strip() for gone, *texts in cells]
        return cls(columns, labels)

    @property
    def rows(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for k, label in enumerate(self.labels):
            found.setdefault(label, []).append(k)
        return found


def study_columns(table: Table, given: Mapping[str, str]) -> list[list[str]]:
    """Each set of columns that may name the trials. A user may name several, as "author,year"."""
    if (name := given.get("study", given.get("label"))) is not None:
        parts = [name] if table.matching(name) else name.split(",")
        return [[table.named(part.strip()) for part in parts]]
    usual = [name for alias in _STUDY for name in table.matching(alias)]
    said = [
        name
        for name in table.columns
        if _STUDY_WORDS & (own := set(words(name))) and own <= _STUDY_WORDS | _NAME_WORDS
    ]
    taken = set(given.values())
    return [[x] for x in dict.fromkeys([*usual, *said]) if x not in taken and not is_year(x)]


def groupings(
    table: Table, candidates: Sequence[list[str]], faults: Callable[[Grouping], int]
) -> list[Grouping]:
    """A grouping for each candidate. One author's rows of two years are two trials."""
    found, years = [], [name for name in table.columns if is_year(name)]
    for columns in candidates:
        plain = Grouping.by(table, columns)
        dated = Grouping.by(table, [*columns, *(x for x in years[:1] if x not in columns)])
        splits = len(dated.rows) > len(plain.rows) and faults(dated) <= faults(plain)
        found.append(dated if splits else plain)
    return found


def with_treatments_checked(table: Table, name: str) -> Table:
    """A treatment that is mistyped would silently become another node of the network."""
    table = with_one_spelling(table, [name])
    return doubting(table, name, misspellings(table.texts(name)))
