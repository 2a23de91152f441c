"""Network meta-analysis."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hola import HolaError, blocks
from hola._base.display import Summary, number, probability
from hola._base.errors import collect_warnings, quoted, unknown
from hola._base.status import warn_if_unsound
from hola._tables.reader import Source, as_table
from hola._tables.table import key
from hola._tables.writer import Record
from hola.meta._analyses.comparison import natural_text
from hola.meta._grouped.inconsistency import TESTS, Inconsistency, inconsistency
from hola.meta._grouped.result import Grouped
from hola.meta._grouped.setup import Setup, parameter
from hola.meta._methods.answers import (
    REPLICATES,
    Methods,
    Question,
    Row,
    likelihood_row,
    symmetric_row,
)
from hola.meta._output import grouped_plots
from hola.meta._output.call import recording_its_call
from hola.meta._output.headline import p_text
from hola.meta._reading.measures import MEASURES
from hola.meta._reading.networks.by_arm import read_trials
from hola.meta._reading.networks.trials import Trial, Trials, study_columns
from hola.meta._reading.rows import Subset, study_table
from hola.meta._reading.studies import Choices
from hola.models.network import model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTROLS = ("placebo", "control", "nocontact", "notreatment", "none", "usualcare", "standardcare")
_MOST_BY_RSTAR = 12  # treatments in a league table


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Network(Grouped):
    """A `Grouped` result whose terms are the treatments, each against the reference.

    Attributes:
        league: the row of each pair, as the first treatment against the second.
        inconsistency: by "q", "f", "r", "rstar" and "restricted". With no loop it is empty.
    """

    _: dataclasses.KW_ONLY
    treatments: Sequence[str]  # the reference is first
    trials: Sequence[Trial]
    league: Mapping[tuple[str, str], Row] = dataclasses.field(default_factory=dict)
    league_method: str = "rstar"
    inconsistency: Mapping[str, Inconsistency] = dataclasses.field(default_factory=dict)

    def _answer(self) -> list[str]:
        tests = self.inconsistency
        sound = [x for x in ("restricted", "f") if x in tests and tests[x].status.sound]
        if sound:
            test = tests[sound[0]]
            said = f"Inconsistency: {p_text(test.pvalue)} on {test.df} df, by {TESTS[sound[0]]}."
        elif tests:
            said = (
                "No design is repeated with any spread, so inconsistency cannot be told from "
                f"heterogeneity. Together they have {p_text(tests['q'].pvalue)}, by Q."
            )
        else:
            said = "No two designs give the same comparison, so inconsistency cannot be tested."
        return [*super()._answer(), said]

    def _name_of(self, term: str) -> str:
        return f"{term} against {self.treatments[0]}: {self.setup.shown_as or self.setup.measure}"

    def _plots(self) -> dict[str, tuple[str, Callable[["Axes | None"], "Axes"]]]:
        designs, setup = [trial.treatments for trial in self.trials], self.setup
        scale = f"{setup.shown_as or setup.measure} against {self.treatments[0]}"
        return {
            "network": (
                "The network. Each line is marked with its number of trials.",
                functools.partial(grouped_plots.network, self.treatments, designs),
            ),
            "forest": (
                f"Each treatment's {scale}.",
                functools.partial(grouped_plots.coefficients, self.terms, scale, setup.shown_as),
            ),
        } | super()._plots()

    def _parts(self) -> dict[str, list[Record]]:
        pairs = [
            {"method": self.league_method, "term": a, "against": b} | row.to_dict()
            for (a, b), row in self.league.items()
        ]
        tests = [
            {"method": n} | x._asdict() | {"status": str(x.status)}
            for n, x in self.inconsistency.items()
        ]
        return super()._parts() | {"league": pairs, "inconsistency": tests}

    def _details(self) -> Record:
        parts = self._parts()
        tests = {test.pop("method"): test for test in parts["inconsistency"]}
        own = {"reference": self.treatments[0], "league": parts["league"], "inconsistency": tests}
        return super()._details() | own

    def _tables(self, brief: bool = False) -> list[Summary]:
        shown_as = self.setup.shown_as

        def cell(a: str, b: str) -> str:
            if (row := self.league.get((a, b))) is None:
                return ""
            plain = "{} ({}, {})".format(
                *(number(x, 3) for x in (row.estimate, row.lower, row.upper))
            )
            return (natural_text(row, shown_as) if shown_as else plain) + " (!)" * (
                not row.status.sound
            )

        title = (
            f"League table: the {shown_as or self.setup.measure} of each row against each column, "
            f"by {self.names[self.league_method]}"
        )
        league = [  # three columns at a time, to fit a page
            Summary.of(
                title * (k == 0),
                ["", *self.treatments[:-1][k : k + 3]],
                [
                    [a, *(cell(a, b) for b in self.treatments[:-1][k : k + 3])]
                    for a in self.treatments[k + 1 :]
                ],
            )
            for k in range(0, len(self.treatments) - 1, 3)
        ]
        tests = [
            [
                TESTS[name] + " (!)" * (not x.status.sound),
                number(x.statistic),
                str(x.df),
                probability(x.pvalue),
            ]
            for name, x in self.inconsistency.items()
        ]
        caution = [
            "Q assumes no heterogeneity, and rejects too often where there is some. The F test "
            "allows for it; its χ² is F times its df."
        ]
        agreement = Summary.of(
            "Inconsistency between designs", ["", "χ²", "df", "p-value"], tests, caution
        )
        return [*super()._tables(brief), *league, *[agreement] * bool(tests)]


@recording_its_call
def network(
    data: Source,
    *,
    reference: str | None = None,
    term: str | None = None,
    null: float = 0.0,
    alternative: str = "two-sided",
    level: float = 0.95,
    methods: Methods = None,
    measure: str | None = None,
    subset: Subset = None,
    seed: int = 0,
    replicates: int = REPLICATES,
    se_scale: str | None = None,
    all_rows: bool = False,
    encoding: str | None = None,
    **columns: str,
) -> Network:
    """A network meta-analysis with one τ², from a row for each arm, contrast or trial.

    Args:
        reference: by default a placebo or control, or else the treatment with the most trials.
        term: the treatment that every method tests against it. The default is the last.
        all_rows: keep the rows whose labels look like totals.
        columns: the column for a role, such as `study=`, `treatment=`, `events=` or `n=`.

    >>> import hola
    >>> arms = {"study": [1, 1, 2, 2, 3, 3], "trt": list("ABBCAB"), "mean": [0, 1, 0, 2, 0, 1]}
    >>> result = hola.meta.network(arms | {"se": [1] * 6}, reference="A", methods="reml")
    >>> round(result.terms["C"].estimate, 3)
    3.0
    """
    table = as_table(data, encoding=encoding)
    table = study_table(table, subset, [names[0] for names in study_columns(table, columns)])
    read = read_trials(table, columns, Choices(measure, se_scale, all_rows))
    treatments = _treatments(read.trials, reference)
    tested = _named(term, treatments) if term is not None else treatments[-1]
    if tested == treatments[0]:
        raise HolaError(f"{tested!r} is the reference: test another treatment against it.")
    question = Question(tested, null, alternative, level, seed, replicates)
    setup = network_setup(read, treatments)
    result = Network.of(setup, question, methods, treatments=treatments, trials=read.trials)
    higher = [name for name in ("restricted", "rstar") if name in result.methods]
    method = higher[0] if higher and len(treatments) <= _MOST_BY_RSTAR else "reml"
    with collect_warnings():
        league, tests = (
            _league(result, method),
            inconsistency(setup.data, read.trials, bool(higher)),
        )
    warn_if_unsound("The league table", np.array([row.status for row in league.values()]))
    return dataclasses.replace(result, league=league, league_method=method, inconsistency=tests)


def _named(name: str, treatments: Sequence[str]) -> str:
    found = [x for x in treatments if x == str(name)] or [
        x for x in treatments if key(x) == key(str(name))
    ]
    if len(found) != 1:
        raise unknown("treatment", name, treatments)
    return found[0]


def _treatments(trials: Sequence[Trial], reference: str | None) -> list[str]:
    """The reference, then the others in alphabetical order."""
    counts = collections.Counter(
        name for trial in trials for name in dict.fromkeys(trial.treatments)
    )
    parts: list[set[str]] = []
    for own in (set(trial.treatments) for trial in trials):
        parts = [*(x for x in parts if not x & own), own.union(*(x for x in parts if x & own))]
    if len(parts) != 1:
        named = "; ".join(f"({quoted(sorted(part), 30)})" for part in sorted(parts, key=min))
        raise HolaError(
            f"The network is not connected: no trial links its {len(parts)} parts, {named}."
            if parts
            else "No study has two treatments."
        )
    usual = max(counts, key=lambda name: (key(name) in _CONTROLS, counts[name]))
    first = usual if reference is None else _named(reference, list(counts))
    return [first, *sorted(counts.keys() - {first}, key=lambda name: (name.casefold(), name))]


def network_setup(read: Trials, treatments: list[str]) -> Setup:
    trials, width = read.trials, max(len(trial.y) for trial in read.trials)
    arms = [1.0 * (np.array(trial.treatments)[:, None] == treatments[1:]) for trial in trials]
    long = {
        "y": np.concatenate([trial.y for trial in trials]),
        "X": np.vstack([x[1:] - x[0] for x in arms]),
        "V": np.vstack([np.pad(trial.V, ((0, 0), (0, width - len(trial.y)))) for trial in trials]),
    }
    if (df := len(long["y"]) - len(treatments) + 1) < 1:
        raise HolaError(
            "tau2 (τ²) cannot be estimated: no comparison is made twice, directly or in a loop."
        )
    measure = MEASURES[read.measure]
    rows = [
        [trial.name, name, trial.treatments[0], number(y), number(v)]
        for trial in trials
        for name, y, v in zip(trial.treatments[1:], trial.y, trial.V.diagonal(), strict=True)
    ]
    return Setup(
        title=f"Network meta-analysis of {len(treatments)} treatments in {len(trials):,} trials: "
        f"{measure.name}",
        model=model,
        data=blocks([k for k, trial in enumerate(trials) for _ in trial.y], long),
        terms=treatments[1:],
        components={"variance tau2": parameter("tau2")},
        rows=len(trials),
        groups=len(trials),
        measure=measure.name,
        shown_as=measure.shown_as,
        leading=treatments[1:],
        columns=read.columns,
        notes=read.notes,
        read=lambda: Summary.of(
            "", ["study", "treatment", "against", measure.name, "its variance"], rows, left=3
        ),
        description=f"Each trial's {measure.name} was analysed in a random-effects network with "
        "one heterogeneity variance, allowing for the correlation in trials of several arms. "
        "Inconsistency was tested by the interaction of design and treatment (Higgins et al., "
        "2012; Skovgaard, 2001).",
        df=lambda _: df,
    )


def _league(result: Network, method: str) -> dict[tuple[str, str], Row]:
    """By r*, as one batch: each member has coefficients of which its pair is the first."""
    names, data = result.treatments, result.setup.data
    pairs = [(a, b) for b, a in itertools.combinations(range(len(names)), 2)]
    contrasts = np.array([np.eye(len(names))[a, 1:] - np.eye(len(names))[b, 1:] for a, b in pairs])
    question = dataclasses.replace(result.question, null=0.0, alternative="two-sided")
    fit = result.reml if result.reml and method == "reml" else result.fit
    p, covariance = fit.params, fit.vcov("expected")[:-1, :-1]
    errors = np.sqrt(np.sum(contrasts @ covariance * contrasts, axis=1))
    rows = symmetric_row(contrasts @ p["beta"], errors, p["tau2"], question)
    if method != "reml":
        others = lambda a: np.delete(np.eye(len(names) - 1), a - 1, axis=0)
        bases = [np.vstack([row, others(a)]) for row, (a, _) in zip(contrasts, pairs, strict=True)]
        fits = model.fit_many({**data, "X": data["X"] @ np.linalg.inv(bases)[:, None]}, "X")
        rows = dataclasses.replace(likelihood_row(fits, "beta[0]", method, question), se=errors)
    return {(names[a], names[b]): rows.member(k) for k, (a, b) in enumerate(pairs)}
