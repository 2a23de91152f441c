"""`hola regress`: a formula on a table."""

import argparse
import os

import numpy as np

from hola._api.answers import method_name
from hola._base import figures
from hola._base.display import Summary, number, percent
from hola._base.files import write_whole
from hola._cli.outputs import check_outputs
from hola._cli.regress_questions import Plot, answers, check_flags
from hola._regression.regress import regress
from hola._regression.result import Regression
from hola._tables.notes import omissions, remarks
from hola._tables.reader import credited
from hola._tables.writer import as_csv, as_json

_PASSED_ON = "link", "dispersion", "zero", "weights", "estimator", "integration", "subset", "seed"
_ADJUSTED = "a likelihood ratio statistic that is adjusted for small samples (Skovgaard, 1996)"
_METHODS = {
    "rstar": f"r*, {_ADJUSTED}",
    "restricted": f"r*, {_ADJUSTED}, from a restricted likelihood (Cox and Reid, 1987)",
    "exact": "the exact distributions of the normal linear model",
    "bootstrap": "the parametric bootstrap of the likelihood ratio",
}
_ROWS_SHOWN = 200  # of the data, in a report


def run(options: argparse.Namespace) -> str:
    _check(options)
    table = credited(options.file, options.sheet, options.encoding)
    given = {name: vars(options)[name] for name in _PASSED_ON}
    fit = regress(options.formula, table, options.family, **given)
    tables, plots = answers(fit, options)

    files = {}  # all are made before any is written, so that a refusal leaves none
    if options.plot:
        draw = plots[options.plot_kind or next(iter(plots))].draw
        files[options.plot] = figures.picture(draw(), options.plot)
    if options.output:
        records = [{"part": part, **x} for part, table in tables.items() for x in table.records]
        files[options.output] = as_csv(records)
    if options.report:
        files[options.report] = _report(fit, tables, plots, options.call)
    for path, content in files.items():
        write_whole(path, content)
    if options.json:
        return as_json(_as_dict(fit, tables))
    return fit._with_notes(Summary.joined(*tables.values(), _criteria(fit)))


def _check(options: argparse.Namespace) -> None:
    check_outputs(options)
    if options.plot:
        figures.plot_format(options.plot)
    check_flags(options)
    if options.plot or options.report:
        os.environ["MPLBACKEND"] = "agg"


def _criteria(fit: Regression) -> Summary:
    text = f"AIC {number(fit.aic, 6)}, BIC {number(fit.bic, 6)}."
    return Summary.of("", notes=[text * (fit.estimator == "ml")])


def _as_dict(fit: Regression, tables: dict[str, Summary]) -> dict[str, object]:
    found: dict[str, object] = {"format": 1, "rows": len(fit._frame.table)}
    found |= {x: getattr(fit, x) for x in ("formula", "family", "link", "estimator", "integration")}
    found |= {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic, "status": str(fit.status)}
    found |= {"restricted_loglik": fit.restricted_loglik, "aliased": fit.aliased}
    said = [note for table in tables.values() for block in table.blocks for note in block.notes]
    found["notes"] = [*fit.notes, *said]
    found["columns"] = fit._frame.readings()
    parameters, *others = tables
    found["parameters"] = {
        x["parameter"]: {name: value for name, value in x.items() if name != "parameter"}
        for x in tables[parameters].records
    }
    return found | {name: tables[name].records for name in others}


def _report(
    fit: Regression, tables: dict[str, Summary], plots: dict[str, Plot], call: str
) -> bytes:
    from hola.meta._output.report import Report, shown_cells

    table, columns, first = fit._frame.table, fit._frame.columns, tables["parameter"].records[0]
    shown = table.take(np.arange(min(len(table), _ROWS_SHOWN)))
    rows = zip(map(str, shown.rows), *(shown_cells(shown, x) for x in columns), strict=True)
    more = f"These are the first {len(shown)} of {len(table):,} rows." * (len(shown) < len(table))
    used = dict.fromkeys(str(record["method"]) for record in tables["parameter"].records)
    by = ", and by ".join(_METHODS.get(x) or method_name(x, fit.estimator) for x in used)
    level = percent(first["level"])  # type: ignore[arg-type]
    methods = f"{fit._title}. {tables['parameter'].blocks[0].title[0]}. The tests and the {level} "
    methods += f"intervals are by {by}."
    said = {name: str(tables.get(name)) for name in ("contrasts", "predictions")}
    if "are simultaneous" in said["contrasts"]:
        methods += " The contrasts are simultaneous (Hothorn, Bretz and Westfall, 2008)."
    if "calibrated" in said["predictions"]:
        methods += " The intervals for new observations are calibrated by simulation (Beran, 1990)."
    doubt = f"The fit is not sound: {fit.status}." * (not fit.status.sound)  # type: ignore[union-attr]
    return Report(
        fit._title,
        [*omissions(fit.notes), *filter(None, [doubt])],
        [*filter(None, [fit._frame.readings()]), *remarks(fit.notes)],
        dict(plots.values()),
        Summary.joined(*tables.values(), _criteria(fit)),
        Summary.of("", ["row", *columns], rows, [more]),
        methods,
        call,
    ).html()
