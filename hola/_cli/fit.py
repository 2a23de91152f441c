"""`hola fit`: any model on a table."""

import argparse
import contextlib
import runpy
import sys
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hola import models
from hola._api.model import Model
from hola._api.summary import summarised, summary_table
from hola._base.display import Summary
from hola._base.errors import HolaError, check_choice
from hola._base.files import write_whole
from hola._cli.arguments import COLUMN_FLAGS
from hola._cli.outputs import check_outputs
from hola._declaration import parameters
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import explained
from hola._inference.labels import NamedColumns
from hola._tables import formula
from hola._tables.code import variables
from hola._tables.factors import as_binary
from hola._tables.notes import omissions, remarks
from hola._tables.reader import as_table
from hola._tables.rows import as_covariates, complete
from hola._tables.table import Table
from hola._tables.writer import as_csv, as_json
from hola.meta._analyses.control_rate import read_arms
from hola.meta._reading.matcher import describe
from hola.meta._reading.measures import CELLS, COUNTS, PROPORTION, RATES, Layout
from hola.meta._reading.rows import read_roles, recognise, study_table
from hola.meta._reading.studies import Choices
from hola.meta._reading.with_design import prepare

_COUNTED: dict[str, tuple[list[Layout], str]] = {  # the roles that each reads, and its sizes' entry
    "binomial_normal": ([COUNTS, CELLS], "n"),
    "control_rate_poisson": ([RATES], "time"),
    "proportions": ([PROPORTION, ("events", "nonevents")], "n"),
}
_SCALES = {
    "binomial_normal": "log risk ratio",
    "control_rate_poisson": "log rate",
    "proportions": "logit proportion",
    "logistic_regression": "log odds",
    "poisson_regression": "log rate",
    "weibull_regression": "log hazard",
}


class Read(NamedTuple):
    data: dict[str, np.ndarray]
    terms: list[str] | None  # the labels of X
    notes: list[str]
    scale: str | None = None


def run(options: argparse.Namespace) -> str:
    check_outputs(options)
    model = _load(options.model)
    table = study_table(as_table(options.file, options.sheet, options.encoding), options.subset)
    known = None if options.entry else _by_convention(options, table)
    data, terms, notes, scale = known or _by_name(
        model, table, options.formula, dict(options.entry)
    )
    if scale := scale or _SCALES.get(options.model):
        notes = [f"The coefficients are on the scale of the {scale}.", *notes]
    entries: dict[str, object] = dict(data)
    if terms is not None:
        formula.check_rank(data["X"], terms)
        entries["X"] = NamedColumns(data["X"], terms)
    fit = model.fit(entries, options.estimator, options.seed, options.draws)
    summary = summarised(
        fit, options.method, options.level, options.term, options.null, options.alternative
    )
    plain = [record | {"status": str(record["status"])} for record in summary.records]
    if options.output:
        write_whole(options.output, as_csv(plain))
    if options.json:
        top = {
            "format": 1,
            "estimator": fit.estimator,
            "loglik": summary.fit.loglik,
            "status": str(summary.fit.status),
            "scale": scale,
        }
        notes = [*notes, *filter(None, summary.notes)]
        return as_json(top | {"notes": notes, "parameters": {r.pop("parameter"): r for r in plain}})
    left_out, rest = (Summary.of("", notes=kind(notes)) for kind in (omissions, remarks))
    return Summary.joined(left_out, summary_table(summary), rest)


def _load(name: str) -> Model:
    if not name.endswith(".py"):
        check_choice("model", name, models.__all__)
        return getattr(models, name).model
    with explained(name, {}), contextlib.redirect_stdout(sys.stderr):
        model = runpy.run_path(name).get("model")
    if not isinstance(model, Model):
        raise HolaError(f"{name} must define `model = hola.Model(...)`.")
    return model


def _by_convention(options: argparse.Namespace, table: Table) -> Read | None:
    """The meta-analytic models read the same files as `hola meta` and `hola crr`."""
    name, text = options.model, options.formula
    given = {role: column for role in COLUMN_FLAGS if (column := vars(options)[role])}
    given |= dict(options.column)
    if name not in ("meta_analysis", "meta_regression", "control_rate", *_COUNTED):
        if given or options.measure:
            raise HolaError(f"The model {name} has entries and no roles: name columns by --entry.")
        return None
    if text and name != "meta_regression" and not (name == "proportions" and text.endswith("1")):
        raise HolaError(f"The model {name} takes no covariates, so no --formula.")
    if name.startswith("meta"):
        choices = Choices(options.measure, options.se_scale, options.all_rows)
        studies, design = prepare(table, text, given, choices)
        studies = studies.warned_of_repeats()
        data = {"y": studies.y - design.offset, "v": studies.v}
        notes = [f"Columns: {describe(studies.columns)}.", *studies.notes]
        if name == "meta_analysis":
            return Read(data, None, notes, studies.measure)
        return Read(data | {"X": design.X}, design.labels, notes, studies.measure)
    columns = recognise(table, given, options.all_rows)
    if name == "control_rate":
        arms = read_arms(columns, "rate", options.all_rows)
        notes = [f"Columns: {describe(arms.columns)}.", *arms.notes]
        return Read({"y": arms.y, "gamma": arms.gamma}, None, notes, arms.scale)
    layouts, size = _COUNTED[name]
    roles = columns.first_layout(layouts)
    if name == "proportions" and (text or table.find("y") and table.find("n")):
        return None  # its own entries' names
    if roles is None:
        raise columns.unknown_layout(f"The model needs {', '.join(layouts[0])}.")
    table, values, names, _ = read_roles(columns, roles, (), options.all_rows)
    pairs = np.transpose([values[role] for role in layouts[0]])
    events, sizes = (pairs[:, k::2] if len(roles) == 4 else pairs[:, k] for k in (0, 1))
    return Read({"y": events, size: sizes}, None, [f"Columns: {describe(names)}.", *table.notes])


def _by_name(model: Model, table: Table, text: str | None, given: Mapping[str, str]) -> Read:
    """Each entry from the column of its name, unless a flag or the formula says otherwise."""
    response, right = formula.sides(text)
    rows, with_design = (
        model.rows or {},
        text is not None or ("X" in (model.rows or ()) and "X" not in given),
    )
    if rows:
        sources = {name: [found] for name in rows if name != "X" and (found := table.find(name))}
    else:
        sources = {name: [name] for name in table.columns if table.is_numeric(name)}
        sources |= {"y": [found]} if (found := table.find("y")) else {}
    sources |= {"y": [table.named(response)]} if response else {}
    for name, columns in given.items():
        check_choice("entry", name, rows or [name])
        sources[name] = [table.named(part.strip()) for part in columns.split(",")]

    def entries(table: Table) -> dict[str, np.ndarray]:
        data = {name: _entry(table, columns, rows.get(name)) for name, columns in sources.items()}
        return data if rows else {name: _whole_if_so(name, value) for name, value in data.items()}

    table = as_covariates(table, [right])
    for name in (c for entry, cs in sources.items() if entry in ("y", "event") for c in cs):
        table = as_binary(table, name)
    table = complete(table, variables(right, table).values())
    if not rows:  # only a trial run tells which columns the model reads
        trial = {
            name: _whole_if_so(name, _lenient(table, columns)) for name, columns in sources.items()
        }
        used = Likelihood(
            model, trial | ({"X": formula.design(right, table).X} if with_design else {})
        ).used
        sources = {name: columns for name, columns in sources.items() if name in used}
    table, _ = table.without_missing(
        {c: np.isnan(table.numbers(c)) for cs in sources.values() for c in cs}
    )
    data, design = entries(table), formula.design(right, table) if with_design else None
    if design is not None and design.offset.any():
        raise HolaError(
            "hola fit takes no offset(): give it to the model as an entry, such as exposure."
        )
    taken = ", ".join(
        name if columns == [name] else f"{' and '.join(columns)} as {name}"
        for name, columns in sources.items()
    )
    notes = [f"Columns: {taken}.", *table.notes]
    if design is None:
        return Read(data, None, notes)
    return Read(data | {"X": design.X}, design.labels, notes)


def _entry(table: Table, columns: list[str], declared: parameters.Range | None) -> np.ndarray:
    values = np.transpose(
        [table.numbers(name, bool(declared and declared.whole)) for name in columns]
    )
    if declared is None:
        return values[:, 0] if len(columns) == 1 else values
    for name, column in zip(columns, values.T, strict=True):
        table.require(np.asarray(declared.contains(column)), name, f"the value must be {declared}")
    with contextlib.suppress(ValueError):  # else the model names the shape it needs
        return values.reshape(len(values), *declared.row_shape)
    return values


def _lenient(table: Table, columns: list[str]) -> np.ndarray:
    try:
        return np.nan_to_num(_entry(table, columns, None))
    except HolaError:
        return np.zeros(len(table))


def _whole_if_so(name: str, values: np.ndarray) -> np.ndarray:
    """Whole numbers as integers, so that a model can index with them."""
    return (
        values.astype(int)
        if name != "y" and np.all(values % 1 == 0) and np.abs(values).max() < 2**15
        else values
    )
