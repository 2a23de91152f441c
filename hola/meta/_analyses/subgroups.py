"""Each subgroup's own analysis, and tests of whether their means differ."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hola import HolaError, Status
from hola._base.display import Shown, Summary, number, probability
from hola._base.errors import collect_warnings
from hola._base.status import warn_if_unsound
from hola._tables.formula import Design
from hola._tables.writer import Record
from hola.meta._analyses.by_column import Groups, cautions
from hola.meta._analyses.comparison import RECOMMENDED
from hola.meta._analyses.many_at_once import Members, analyse_sets, by_value
from hola.meta._methods import classical
from hola.meta._methods.answers import Question
from hola.meta._methods.catalogue import EVERY_METHOD, Batch
from hola.meta._reading.studies import Studies

TESTS = {
    "q": "Q between, each with its own tau2",
    "dl": EVERY_METHOD["dl"],
    "hk": "Hartung-Knapp F",
}
TESTS |= {key: EVERY_METHOD[key] for key in ("r", "rstar", "restricted", "bartlett", "bootstrap")}
_WITHIN = ("dl", "hk", "rstar")
_MOST = 30  # subgroups


class Difference(NamedTuple):
    """A test that the subgroups have one mean. The statistic is χ², or for "hk" F."""

    statistic: float
    df: int
    pvalue: float
    status: Status = Status.OK


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Subgroups(Shown):
    """`within.groups` has each subgroup's results, and `tests` those of their difference."""

    within: Groups
    rows: Mapping[str, np.ndarray]  # each subgroup's studies
    tests: Mapping[str, Difference]

    @property
    def recommended(self) -> str | None:
        sound = [key for key, test in self.tests.items() if test.status.sound]
        return next((key for key in (*RECOMMENDED, "bootstrap") if key in sound), None)

    @property
    def sentence(self) -> str:
        said = [
            f"p = {probability(self.tests[key].pvalue)} by {name}".replace("= <", "< ")
            for key, name in (
                (self.recommended, TESTS.get(self.recommended or "")),
                ("q", "the usual Q"),
            )
            if key
        ]
        return f"Difference between the subgroups of {self.within.by}: {'; '.join(said)}."

    def to_dict(self) -> Record:
        tests = {k: test._asdict() | {"status": str(test.status)} for k, test in self.tests.items()}
        groups = self.within.to_dict()["groups"]
        return {
            "by": self.within.by,
            "groups": groups,
            "recommended": self.recommended,
            "tests": tests,
        }

    def _table(self) -> Summary:
        rows = [
            [
                "> " * (key == self.recommended) + TESTS[key] + " (!)" * (not test.status.sound),
                number(test.statistic),
                str(test.df),
                probability(test.pvalue),
            ]
            for key, test in self.tests.items()
        ]
        notes = ["All but the first take tau2 to be the same in every subgroup."] * (len(rows) > 1)
        notes += [
            f"{TESTS[key]}: {test.status}. {test.status.advice}"
            for key, test in self.tests.items()
            if not test.status.sound
        ]
        title, header = "Tests of one mean for all subgroups", ["", "statistic", "df", "p-value"]
        return Summary.joined(self.within._table(), Summary.of(title, header, rows, notes))


def subgroups(studies: Studies, design: Design, column: str, question: Question) -> Subgroups:
    if design.labels != ["Intercept"]:
        raise HolaError(f"With a formula, put {column!r} in the formula, and not in --subgroup.")
    rows = by_value(studies.table.texts(column))
    if not 2 <= len(rows) <= _MOST:
        raise HolaError(f"{column!r} has {len(rows)} values; subgroups need from 2 to {_MOST}.")
    sets = {name: Members(studies, design, own) for name, own in rows.items()}
    groups = analyse_sets(sets, question, _WITHIN, related=True)
    notes = tuple(cautions(groups, 1))
    within = Groups(column, question, studies, groups, notes, f"Subgroups by {column}")
    y = studies.y - design.offset
    tests = {"q": _between([(y[own], studies.v[own]) for own in rows.values()])}
    if len(y) > len(rows):
        X = np.transpose([np.isin(np.arange(len(y)), own) for own in rows.values()]).astype(float)
        X[:, 0] = 1
        labels = ["Intercept", *(f"beta[{k}]" for k in range(1, len(rows)))]
        tests |= _by_regression(Batch(y[None], studies.v[None], X[None], labels, question))
    for key, test in tests.items():
        warn_if_unsound(f"The test of subgroups by {TESTS[key]}", np.array([test.status]))
    return Subgroups(within, rows, tests)


def _between(parts: list[tuple[np.ndarray, np.ndarray]]) -> Difference:
    """Cochran's Q of the subgroups' DerSimonian–Laird estimates, as in RevMan."""
    from scipy.special import chdtrc

    means, weights = np.empty((2, len(parts)))
    for k, (y, v) in enumerate(parts):
        data = classical.Data.of(y[None], v[None], np.ones((1, len(y), 1)))
        fit = classical.weighted(data, classical.dersimonian_laird(data) if len(y) > 1 else 0.0)
        means[k], weights[k] = fit.coefficients.item(), fit.weights.sum()
    q = float(weights @ (means - np.average(means, weights=weights)) ** 2)
    return Difference(q, len(parts) - 1, float(chdtrc(len(parts) - 1, q)))


def _by_regression(batch: Batch) -> dict[str, Difference]:
    """Tests of every coefficient but the intercept."""
    from scipy.special import chdtrc, fdtrc

    data, terms = batch.data, batch.labels[1:]
    df, fit = len(terms), classical.weighted(data, classical.dersimonian_laird(data))
    slopes = fit.coefficients[0, 1:]
    wald = float(slopes @ np.linalg.solve(fit.covariance[0, 1:, 1:], slopes))
    f = wald / df * data.df[0] / fit.q[0] if fit.q[0] > 1e-20 else np.nan
    undefined = Status.SINGULAR_INFORMATION if np.isnan(f) else Status.OK
    tests = {
        "dl": Difference(wald, df, float(chdtrc(df, wald))),
        "hk": Difference(float(f), df, float(fdtrc(df, data.df[0], f)), undefined),
    }
    with collect_warnings():
        for key in ("r", "rstar", "restricted", "bartlett", *["bootstrap"] * (batch.y.size <= 200)):
            test = batch.fit().test(terms, 0.0, key, replicates=batch.question.replicates)
            statistic = test.statistic ** (2 if df == 1 else 1)
            tests[key] = Difference(
                float(statistic), df, float(test.pvalue), Status(int(test.status))
            )
    return tests
