"""A test of each of a formula's terms, which respects marginality (Nelder, 1977)."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hola._api.answers import Test, method_name
from hola._api.fit import Fit
from hola._base.display import Summary, number, probability
from hola._base.errors import HolaError
from hola._base.status import Status
from hola._base.types import How
from hola._core.kept import Kept
from hola._inference.draws import estimate_with_enough_draws
from hola._inference.refitting import dropping, holding
from hola._regression.frame import ENTRIES
from hola._regression.linear import Fitted
from hola._tables.aliasing import independent
from hola._tables.formula import Design
from hola._tables.writer import Record

_TYPE_II = "Each term is tested after all the others, except for interactions that contain it."


class _Term(NamedTuple):
    """Columns go by their places in θ, since one may be called beta or var itself."""

    name: str
    fit: Fit  # in which it has columns of its own
    own: list[int]
    above: tuple[int, ...]  # those of the interactions that contain it


def tests_of_terms(fitted: Fitted, method: How) -> Summary:
    fit, method = fitted.fit, fitted.method(method)
    if not (terms := [term for part in fitted.frame.designs for term in _terms(fitted, part)]):
        raise HolaError("The formula has no term to test, beside its intercept.")
    names = fit._estimate.problem.layout.names

    @functools.cache
    def without(fit: Fit, indices: tuple[int, ...]) -> Fit:
        if not indices:
            return fit
        if fit.estimator == "ml" and method in (None, "r", "rstar"):
            return Fit(dropping(fit._estimate, indices), True, fit.labels)
        rest = tuple(name for k, name in enumerate(fit.labels) if k not in indices)
        return Fit(holding(fit._estimate, indices, np.zeros((1, len(indices)))), True, rest)

    records: list[Record] = []
    for term in terms:
        record: Record = {"term": term.name, "df": len(term.own)}
        if not term.own:
            blank = dict.fromkeys(["likelihood_ratio", "statistic", "pvalue"], np.nan)
            records.append(
                record | blank | {"method": "", "mc_error": 0.0, "status": Status.NOT_ESTIMABLE}
            )
            continue
        smaller, columns = without(term.fit, term.above), [names[k] for k in term.own]
        test, has_ratio = smaller.test(columns, 0.0, method), smaller._estimate.solver.maximises
        record["likelihood_ratio"] = (
            _squared(smaller.test(columns, 0.0, "r")) if has_ratio else None
        )
        record |= {"statistic": _squared(test), "pvalue": float(test.pvalue), "method": test.method}
        records.append(record | {"mc_error": float(test.mc_error), "status": test.status})
    return _table(records, fit.estimator, [*_for_the_intercept(fitted.frame.designs["mean"])])


def _for_the_intercept(design: Design) -> Iterator[str]:
    """A note on a factor that has a column for every level."""
    for name, labels in design.terms.items():
        own = design.X[:, [*map(design.labels.index, labels)]]
        if len(labels) > 1 and np.all(own.sum(axis=1) == 1):
            yield (
                f"{name} stands in for the intercept. So its test is that all its coefficients are "
                "0, and not that they are equal. For that, keep the intercept in the formula."
            )


def _terms(fitted: Fitted, part: str) -> Iterator[_Term]:
    """Of one formula. With aliased columns, those of the smaller model are chosen first."""
    design, fit = fitted.frame.designs[part], fitted.fit
    whole = design.aliasing or design
    parameter = {"mean": "beta", "zero": "zero"}.get(part, f"log_{fitted.kind.spread}")
    places = {name: [*map(whole.labels.index, columns)] for name, columns in whole.terms.items()}
    for name in (name for name, columns in whole.terms.items() if columns != ["Intercept"]):
        own = places[name]
        above = [k for x in places if design.parts[name] < design.parts[x] for k in places[x]]
        columns, restated = list(range(len(whole.labels))), fit
        if design.aliasing:
            order = sorted(columns, key=lambda k: (k in above, k in own))
            recipe = design.aliasing.recipe * design.aliasing.lengths[:, None]
            columns = sorted(independent(recipe, order))
            restated = (
                fit if columns == design.aliasing.kept else _restated(fit, part, design, columns)
            )
            columns = columns[len(columns) - len(design.labels) :]  # cut-points take an intercept
        first = fit._estimate.problem.layout.slices.get(parameter, slice(0, 0)).start
        among = lambda some, columns=columns, first=first: [
            first + j for j, k in enumerate(columns) if k in some
        ]
        yield _Term(
            name if part == "mean" else f"{part}: {name}", restated, among(own), tuple(among(above))
        )


def _restated(fit: Fit, part: str, design: Design, columns: list[int]) -> Fit:
    """The same model, with other columns kept."""
    assert design.aliasing is not None
    problem, count = fit._estimate.problem, len(design.labels)
    X = problem.data[ENTRIES[part]] @ design.aliasing.recipe[-count:, columns[-count:]]
    data = {**problem.data, ENTRIES[part]: X}
    problem = dataclasses.replace(problem, data=data, start=None, kept=Kept())
    return Fit(
        estimate_with_enough_draws(problem, fit._estimate.solver.estimator), True, fit.labels
    )


def _squared(test: Test) -> float:
    return float(test.statistic) ** (2 if test.df == 1 else 1)


def _table(records: list[Record], estimator: str, remarks: list[str]) -> Summary:
    tested = [record for record in records if record["df"]]
    method = tested[0]["method"] if tested else "r"
    if all(record["status"] & Status.NO_ADJUSTMENT for record in tested):
        method = "r"
    by, columns = method_name(method, estimator), {"likelihood_ratio": "likelihood ratio W"}
    columns |= {} if method == "r" else {"statistic": "W*" if method == "rstar" else "statistic"}
    header = ["", "df", *columns.values(), "p-value"]
    rows = [
        [x["term"], str(x["df"]), *(number(x[name]) for name in columns), probability(x["pvalue"])]
        for x in records
    ]
    adjusted = "W* is the likelihood ratio adjusted for a small sample. With 1 df it is r* squared."
    notes = [_TYPE_II, adjusted * (method == "rstar"), *remarks]
    notes += [f"{x['term']}: {x['status']}. {x['status'].advice}" for x in records if x["status"]]
    plain = [x | {"status": str(x["status"])} for x in records]
    return Summary.of(f"Tests of terms, by {by}", header, rows, notes, records=plain)
