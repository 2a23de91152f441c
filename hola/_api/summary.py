"""The tables of a fit."""

import collections
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from hola._api.answers import Interval, Test, commonest, exceptions_note, method_name, pieces_text
from hola._base.display import Summary, digits_for, number, percent, probability, status_note
from hola._base.errors import warn
from hola._base.status import Status
from hola._base.types import Array, How
from hola._core.estimate import Estimate
from hola._core.interest import Interest, coordinates, last_weights, resolve
from hola._declaration.layout import FIXED
from hola._declaration.regions import Covariance
from hola._declaration.reml import REML
from hola._inference.default import suits_wald

_TITLES = {
    "ml": "Maximum likelihood",
    "mean": "Mean bias-reduced",
    "median": "Median bias-reduced",
    "reml": "REML",
}
_INTEGRATIONS = {
    None: "",
    "exact": " by exact integration",
    "quadrature": " by adaptive quadrature",
    "laplace": " by Laplace's method",
}
_MANY = 30  # parameters, above which a summary uses Wald's quick intervals where they suit
_PERFECT = 1 - 1e-6  # a correlation that only the search's barrier keeps from 1
Record: TypeAlias = dict[str, Any]  # a row of a summary


class Fitted(Protocol):
    """What the tables need of a `Fit`."""

    @property
    def _estimate(self) -> Estimate: ...
    @property
    def _single(self) -> bool: ...
    @property
    def _theta(self) -> Array: ...
    @property
    def _errors(self) -> Array: ...
    @property
    def _exact_errors(self) -> Array: ...
    @property
    def _params(self) -> Mapping[str, Array]: ...
    @property
    def _se(self) -> Mapping[str, Array]: ...
    @property
    def labels(self) -> tuple[str, ...]: ...
    @property
    def estimator(self) -> str: ...
    @property
    def loglik(self) -> Array: ...
    @property
    def restricted_loglik(self) -> Array | None: ...
    @property
    def status(self) -> Status | Array: ...
    def _restarted(self, start: Mapping[str, Array]) -> "Fitted": ...
    def test(self, interest: Interest, value: float, method: How, alternative: str) -> Test: ...
    def confint(
        self, interest: Interest, level: float, method: How, *, alternative: str
    ) -> Interval: ...


def _name(fit: Fitted) -> str:
    return _TITLES.get(fit.estimator, f"The estimator {fit.estimator}'s")


def _title(fit: Fitted) -> str:
    how = _INTEGRATIONS[fit._estimate.problem.likelihood.integration]
    if fit.restricted_loglik is not None:
        return f"REML fit{how}, restricted log-likelihood {number(fit.restricted_loglik, 6)}"
    return f"{_name(fit)} fit{how}, log-likelihood {number(fit.loglik, 6)}"


def _perfect_correlations(fit: Fitted) -> list[str]:
    layout, notes = fit._estimate.problem.layout, []
    labels = dict(zip(layout.names, fit.labels, strict=True))
    for name, p in layout.parameters.items():
        for row, column in p.places if isinstance(p.region, Covariance) else ():
            matrix, label = fit._params[name], labels.get(p.label((row, column)))
            most = np.sqrt(matrix[row, row] * matrix[column, column])
            if label and row != column and abs(matrix[row, column]) > _PERFECT * most > 0:
                sign = "−" * int(matrix[row, column] < 0)
                notes.append(f"The correlation behind {label} is {sign}1, at the end of its range.")
    return notes


def _entries(fit: Fitted) -> dict[str, tuple[Array, Array]]:
    """The estimate and standard error of each coordinate, and of each simplex's last weight."""
    layout, params, errors = fit._estimate.problem.layout, fit._params, fit._se
    labels, last = dict(zip(layout.names, fit.labels, strict=True)), last_weights(layout)
    return {
        labels.get(own, own): (np.asarray(params[name])[at], np.asarray(errors[name])[at])
        for name, p in layout.parameters.items()
        for at in np.ndindex(p.shape)
        if (own := p.label(at)) in labels or own in last
    }


def _fixed_rows(fit: Fitted, width: int) -> list[list[str]]:
    problem = fit._estimate.problem
    return [
        [name, number(problem.data[FIXED + name][0]), "fixed", *[""] * (width - 3)]
        for name in problem.layout.fixed
    ]


def estimates_table(fit: Fitted) -> Summary:
    if fit._single:
        rows = [[label, *map(number, figures)] for label, figures in _entries(fit).items()]
        rows += _fixed_rows(fit, 3)
        notes = [*_perfect_correlations(fit), status_note(fit.status)]
        return Summary.of(_title(fit), ["", "estimate", "se"], rows, notes)
    usable = fit._theta[fit._estimate.usable]
    quantiles = np.full((3, len(fit.labels)), np.nan)
    if len(usable):
        quantiles = np.quantile(usable, [0.05, 0.5, 0.95], axis=0, method="nearest")
    rows = [[label, *map(number, row)] for label, row in zip(fit.labels, quantiles.T, strict=True)]
    title = f"{_name(fit)} fits of {len(fit._theta):,} data sets, as quantiles"
    return Summary.of(title, ["", "5%", "50%", "95%"], rows, [status_note(fit.status)])


class Summarised(NamedTuple):
    fit: Fitted  # the one that was given, unless an interval found a higher maximum
    records: list[Record]
    notes: list[str]


def summarised(
    fit: Fitted,
    method: How,
    level: float,
    terms: Sequence[str] | None = None,
    value: float | None = None,
    alternative: str = "two-sided",
) -> Summarised:
    """An interval for each of `terms`, and a test. Unasked, no parameter is tested on its bound."""
    layout, exact = fit._estimate.problem.layout, fit._estimate.problem.model.exact
    if method is None and terms is None and layout.size > _MANY and not exact:
        method = "wald" if fit.estimator not in ("ml", REML) or suits_wald(fit._estimate) else None
    records, notes, null, entries = {}, [], value or 0.0, _entries(fit)
    named = lambda term: [fit.labels[k] for k in coordinates(term, layout, fit.labels)]
    asked_for = [x for term in terms or () for x in ([term] if term in entries else named(term))]
    order = list(dict.fromkeys(asked_for) or entries)
    for labels, what in _in_batches(fit, order):
        ends, test, limits = (
            fit.confint(what, level, method, alternative=alternative),
            None,
            what.range,
        )
        asked = terms is not None and (value is not None or limits.closed)
        if asked or limits.lower < 0 < limits.upper and limits.contains(null):
            test = fit.test(what, null, method, alternative)
        better = ends.better_start or test and test.better_start
        if better and (higher := fit._restarted(better)).loglik != fit.loglik:
            beaten = np.ravel(ends.status | (test.status if test else 0)) & Status.LOCAL_MAXIMUM
            again = summarised(higher, method, level, terms, value, alternative)
            return again._replace(notes=[_moved(fit, labels[beaten.argmax()]), *again.notes])
        notes += [ends.note] if ends.note not in notes else []
        for k, label in enumerate(labels):
            own = ends._point(k)
            record: Record = dict(
                zip(("parameter", "estimate", "se"), (label, *entries[label]), strict=True)
            )
            if method == "modified_profile":
                record["estimate"] = own.estimate
            elif own.method == "exact" and what.range.lower < 0:  # that of least squares
                record["se"] = fit._exact_errors[0, fit.labels.index(label)]
            record |= {"lower": own.lower, "upper": own.upper, "statistic": None, "pvalue": None}
            record |= {
                "method": own.method,
                "level": level,
                "null": null,
                "alternative": alternative,
            }
            record |= {"mc_error": own.mc_error, "status": own.status}
            if test:
                record |= {
                    name: np.ravel(getattr(test, name))[k] for name in ("statistic", "pvalue")
                }
                record["status"] |= Status(int(np.ravel(test.status)[k]))
            records[label] = record
            if len(own.pieces) > 1:
                notes.append(f"The accepted values of {label} are {pieces_text(own.pieces)}.")
    return Summarised(fit, [records[label] for label in order], notes)


def _in_batches(fit: Fitted, labels: list[str]) -> Iterator[tuple[list[str], Interest]]:
    """Coordinates with the same range make one batch, so that all their ends move together."""
    likelihood, batches = fit._estimate.problem.likelihood, collections.defaultdict(list)
    places = dict(zip(fit.labels, range(len(fit.labels)), strict=True))
    for label in labels:
        if label in places:
            batches[likelihood.layout.ranges[places[label]]].append(label)
        else:  # a simplex's last weight
            yield [label], resolve(label, likelihood, fit.labels)
    for limits, members in batches.items():
        indices = np.array([places[label] for label in members])
        index = indices if len(members) > 1 else int(indices[0])
        yield members, Interest(", ".join(members), limits, index)


def _moved(fit: Fitted, label: str) -> str:
    said = (
        f"The fit, with a log-likelihood of {number(fit.loglik, 6)}, was only a local maximum. "
        "This whole table is from a higher one, and the fit's own estimates are not. For those, "
        f"fit again with start=fit.confint({label!r}).better_start."
    )
    warn(said)
    return said


def shown(record: Record, name: str) -> str:
    """One number of a row that has an interval."""
    if name == "pvalue":
        return probability(record[name])
    on_its_scale = name in ("estimate", "lower", "upper")
    return number(record[name], digits_for(record["lower"], record["upper"]) if on_its_scale else 4)


def summary_table(summary: Summarised) -> Summary:
    fit, records, remarks = summary
    numbers = ["estimate", "se", "lower", "upper", "statistic"]
    rows = [[r["parameter"], *(shown(r, n) for n in [*numbers, "pvalue"])] for r in records]
    rows += _fixed_rows(fit, 7)
    first = records[0]
    tests = f"tests of {first['null']:g} ({first['alternative']})"
    methods, statuses = (np.array([r[name] for r in records]) for name in ("method", "status"))
    method = method_name(commonest(methods), fit.estimator, statuses)
    by = {"exact": "the exact t and χ² distributions"}.get(method, method)
    others = exceptions_note(methods, [r["parameter"] for r in records])
    notes = [f"{percent(first['level'])} intervals and {tests} by {by}. {others}".strip(), *remarks]
    if (noise := max(record["mc_error"] for record in records)) > 1e-9:
        notes.append(f"Monte Carlo error of the statistic: about {number(noise, 1)}.")
    notes += [*_perfect_correlations(fit), status_note(fit.status)]
    for flag in ~fit.status:
        asked_for = flag == Status.UNBOUNDED and first["alternative"] != "two-sided"
        if not asked_for and (names := [r["parameter"] for r in records if r["status"] & flag]):
            notes.append(f"Test or interval of {', '.join(names)}: {flag}. {flag.advice}")
    plain = [record | {"status": str(record["status"])} for record in records]
    return Summary.of(_title(fit), ["", *numbers, "p-value"], rows, notes, records=plain)
