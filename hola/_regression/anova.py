"""A test of each of a formula's terms, which respects marginality (Nelder, 1977)."""

import functools

import numpy as np

from hola._api.answers import Test, method_name
from hola._api.fit import Fit
from hola._base.display import Summary, number, probability
from hola._base.errors import HolaError
from hola._base.status import Status
from hola._base.types import How
from hola._inference.refitting import dropping, holding
from hola._regression.linear import Fitted
from hola._tables.writer import Record

_TYPE_II = "Each term is tested after all the others, except for interactions that contain it."


def tests_of_terms(fitted: Fitted, method: How) -> Summary:
    fit, design = fitted.fit, fitted.frame.designs["mean"]
    terms = {name: columns for name, columns in design.terms.items() if columns != ["Intercept"]}
    if not terms:
        raise HolaError("The formula has no term to test, beside its intercept.")
    if method is None and fit.estimator == "ml" and fit.status & Status.INFINITE_ESTIMATE:
        method = "r"  # there is no adjustment

    # By their places in beta, since a column may be called beta or var itself.
    names = fit._estimate.problem.layout.names
    places = {name: [design.labels.index(x) for x in columns] for name, columns in terms.items()}

    @functools.cache
    def without(indices: tuple[int, ...]) -> Fit:
        if not indices:
            return fit
        if fit.estimator == "ml" and method in (None, "r", "rstar"):
            return Fit(dropping(fit._estimate, indices), True, fit.labels)
        rest = tuple(name for k, name in enumerate(fit.labels) if k not in indices)
        return Fit(holding(fit._estimate, indices, np.zeros((1, len(indices)))), True, rest)

    records: list[Record] = []
    for name in terms:
        above = [k for x in terms if design.parts[name] < design.parts[x] for k in places[x]]
        smaller, columns = without(tuple(above)), [names[k] for k in places[name]]
        test = smaller.test(columns, 0.0, method)
        has_ratio = smaller._estimate.solver.maximises
        record: Record = {"term": name, "df": len(columns)}
        record["likelihood_ratio"] = (
            _squared(smaller.test(columns, 0.0, "r")) if has_ratio else None
        )
        record |= {"statistic": _squared(test), "pvalue": float(test.pvalue), "method": test.method}
        records.append(record | {"mc_error": float(test.mc_error), "status": test.status})
    return _table(records, fit.estimator)


def _squared(test: Test) -> float:
    return float(test.statistic) ** (2 if test.df == 1 else 1)


def _table(records: list[Record], estimator: str) -> Summary:
    method = records[0]["method"]
    by = method_name(method, estimator)
    statistic = {"rstar": "W*", "r": "W"}.get(method, "statistic")
    header = ["", "df", "likelihood ratio W", statistic, "p-value"]
    rows = [
        [x["term"], str(x["df"]), number(x["likelihood_ratio"]), number(x["statistic"])]
        + [probability(x["pvalue"])]
        for x in records
    ]
    adjusted = "W* is the likelihood ratio adjusted for a small sample. With 1 df it is r* squared."
    notes = [_TYPE_II, adjusted * (method == "rstar")]
    notes += [f"{x['term']}: {x['status']}. {x['status'].advice}" for x in records if x["status"]]
    plain = [x | {"status": str(x["status"])} for x in records]
    return Summary.of(f"Tests of terms, by {by}", header, rows, notes, records=plain)
