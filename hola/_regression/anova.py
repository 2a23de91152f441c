"""A test of each of a formula's terms, which respects marginality (Nelder, 1977)."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hola._api.answers import Test, commonest, exceptions_note, method_name
from hola._api.fit import Fit
from hola._base.display import Summary, number, probability
from hola._base.errors import HolaError, collect_warnings, quoted
from hola._base.status import Status
from hola._base.types import How
from hola._core.kept import Kept
from hola._declaration.reml import REML
from hola._inference.draws import estimate_with_enough_draws
from hola._inference.least_squares import covariance_root, residual_df
from hola._inference.refitting import dropping, holding
from hola._regression.frame import ENTRIES
from hola._regression.linear import Fitted, restated
from hola._tables import formula as formulas
from hola._tables.aliasing import Aliasing, independent
from hola._tables.formula import Design
from hola._tables.writer import Record

_TYPES = {
    2: "Each term is tested after all the others, except for interactions that contain it.",
    3: "Each term is tested after all the others, under contrasts that sum to 0.",
}
_STATISTICS = {"rstar": "W*", "restricted": "W*", "exact": "F"}
_ADJUSTED = "W* is the likelihood ratio adjusted for a small sample. With 1 df it is r* squared."


class _Term(NamedTuple):
    """Columns go by their places in θ, since one may be called beta or var itself."""

    name: str
    fit: Fit  # in which the hypothesis is that its own coefficients are 0
    own: list[int]


def tests_of_terms(fitted: Fitted, method: How, kind: int) -> Summary:
    if kind not in _TYPES:
        raise HolaError(f"type must be 2 or 3, not {kind!r}.")
    parts = fitted.frame.designs
    terms = (_of_type_2(fitted, x, method) if kind == 2 else _of_type_3(fitted, x) for x in parts)
    if not (records := [_tested(term, method) for term in itertools.chain(*terms)]):
        raise HolaError("The formula has no term to test, beside its intercept.")
    notes = [_TYPES[kind], *_for_the_intercept(parts["mean"])]
    if fitted.is_exact(method):
        df = int(residual_df(fitted.fit._estimate)[0])
        notes.append(f"The residuals have {df:,} degrees of freedom.")
    return _table(records, fitted.fit.estimator, notes)


def _tested(term: _Term, method: How) -> Record:
    record: Record = {"term": term.name, "df": len(term.own)}
    if not term.own:
        blank = dict.fromkeys(["likelihood_ratio", "statistic", "pvalue"], np.nan)
        return record | blank | {"method": "", "mc_error": 0.0, "status": Status.NOT_ESTIMABLE}
    fit, names = term.fit, term.fit._estimate.problem.layout.names
    columns = [names[k] for k in term.own]
    test, has_ratio = fit.test(columns, 0.0, method), fit._estimate.solver.maximises
    with collect_warnings():  # the test itself has said what there is to say
        record["likelihood_ratio"] = _squared(fit.test(columns, 0.0, "r")) if has_ratio else None
    record |= {"statistic": _squared(test), "pvalue": float(test.pvalue), "method": test.method}
    return record | {"mc_error": float(test.mc_error), "status": test.status}


def _for_the_intercept(design: Design) -> Iterator[str]:
    """A note on a factor that has a column for every level."""
    for name, labels in design.terms.items():
        own = design.X[:, [*map(design.labels.index, labels)]]
        if len(labels) > 1 and np.all(own.sum(axis=1) == 1):
            yield (
                f"{name} stands in for the intercept. So its test is that all its coefficients are "
                "0, and not that they are equal. For that, keep the intercept in the formula."
            )


def _named_terms(whole: Design | Aliasing, part: str) -> Iterator[tuple[str, str]]:
    """Each one's name in its formula, and in the table."""
    for name in (name for name, columns in whole.terms.items() if columns != ["Intercept"]):
        yield name, name if part == "mean" else f"{part}: {name}"


def _of_type_2(fitted: Fitted, part: str, method: How) -> Iterator[_Term]:
    """Of one formula. With aliased columns, those of the smaller model are chosen first."""
    design, fit, first = fitted.frame.designs[part], fitted.fit, fitted.parameter(part).start
    whole = design.aliasing or design
    places = {name: [*map(whole.labels.index, columns)] for name, columns in whole.terms.items()}
    for name, title in _named_terms(whole, part):
        own = places[name]
        above = [k for x in places if design.parts[name] < design.parts[x] for k in places[x]]
        columns, chosen = list(range(len(whole.labels))), fitted
        if design.aliasing:
            order = sorted(columns, key=lambda k: (k in above, k in own))
            recipe = design.aliasing.recipe * design.aliasing.lengths[:, None]
            columns = sorted(independent(recipe, order))
            if columns != design.aliasing.kept:
                chosen = fitted._replace(fit=_with_other_columns(fit, part, design, columns))
            columns = columns[len(columns) - len(design.labels) :]  # cut-points take an intercept
        own, above = ([first + j for j, k in enumerate(columns) if k in x] for x in (own, above))
        if not (own and above):
            yield _Term(title, chosen.fit, own)
        elif fit.estimator in ("ml", REML) and _has_a_dispersion(fitted):
            yield _Term(title, _apart_from(above, own, chosen, part), own)
        else:
            yield _Term(title, *_without(above, own, chosen.fit, method))


def _has_a_dispersion(fitted: Fitted) -> bool:
    names = fitted.fit._estimate.problem.layout.parameters
    return bool(names.keys() - {"beta", "cuts"})


def _apart_from(above: list[int], own: list[int], fitted: Fitted, part: str) -> Fit:
    """The whole model, in which a term's coefficients are those that it would have without `above`.

    So the interactions stay out of the dispersion. It is Fox and Weisberg's (2019) hypothesis.
    """
    covariance, places = np.nan_to_num(fitted.covariance), fitted.parameter(part)
    scale = np.sqrt(covariance.diagonal()[above])
    rows = covariance[:, above] / scale
    if fitted.is_exact(None):  # a root of the covariance gives the same, with more digits
        rows = np.nan_to_num(covariance_root(fitted.fit._estimate)[0])
    M = np.eye(len(covariance))
    M[np.ix_(own, above)] = -rows[own] @ np.linalg.pinv(rows[above] / scale[:, None]) / scale
    return restated(fitted, part, M[None, places, places])[0]


def _without(above: list[int], own: list[int], fit: Fit, method: How) -> tuple[Fit, list[int]]:
    """With no dispersion to keep them out of, the model that lacks the interactions."""
    if fit.estimator == "ml" and method in (None, "r", "rstar"):
        return Fit(dropping(fit._estimate, above), True, fit.labels), own
    rest = [k for k in range(len(fit.labels)) if k not in above]
    held = holding(fit._estimate, above, np.zeros((1, len(above))))
    return Fit(held, True, tuple(fit.labels[k] for k in rest)), [*map(rest.index, own)]


def _of_type_3(fitted: Fitted, part: str) -> Iterator[_Term]:
    design = fitted.frame.designs[part]
    if design.aliasing:
        raise HolaError(
            f"The columns {quoted(design.aliasing.dropped)} are combinations of others, as an "
            "empty cell makes them. Tests of type 3 then have no one meaning: use type=2."
        )
    if fitted.fit._estimate.solver.own:
        raise HolaError(
            "With an estimator of your own, code the factors by contr.sum, and use test."
        )
    summed = formulas.design(design.text or None, fitted.frame.table, summing=True, centring=True)
    count, lengths = len(design.labels), np.linalg.norm(summed.X, axis=0)
    M = (np.linalg.lstsq(summed.X / lengths, design.X)[0] / lengths[:, None])[-count:]
    fit, first = restated(fitted, part, M[None])[0], fitted.parameter(part).start
    for name, title in _named_terms(summed, part):
        yield _Term(
            title, fit, [first + summed.labels[-count:].index(x) for x in summed.terms[name]]
        )


def _with_other_columns(fit: Fit, part: str, design: Design, columns: list[int]) -> Fit:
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
    methods = np.array([record["method"] for record in tested] or ["r"])
    method = commonest(methods)
    if all(record["status"] & Status.NO_ADJUSTMENT for record in tested):
        method = "r"
    by, columns = method_name(method, estimator), {"likelihood_ratio": "likelihood ratio W"}
    columns |= {} if method == "r" else {"statistic": _STATISTICS.get(method, "statistic")}
    header = ["", "df", *columns.values(), "p-value"]
    rows = [
        [x["term"], str(x["df"]), *(number(x[name]) for name in columns), probability(x["pvalue"])]
        for x in records
    ]
    notes = [remarks[0], _ADJUSTED * ("W*" in columns.values()), *remarks[1:]]
    notes.append(exceptions_note(methods, [record["term"] for record in tested]))
    notes += [f"{x['term']}: {x['status']}. {x['status'].advice}" for x in records if x["status"]]
    plain = [x | {"status": str(x["status"])} for x in records]
    return Summary.of(
        f"Tests of terms, by {'the exact F test' if method == 'exact' else by}",
        header,
        rows,
        notes,
        records=plain,
    )
