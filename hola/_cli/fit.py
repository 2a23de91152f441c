"""`hola fit`: any model on a table."""

import argparse
import contextlib
import runpy
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from hola import models
from hola._cli.outputs import check_outputs
from hola._declaration.likelihood import Likelihood
from hola._declaration.parameters import Entries, Layout
from hola._declaration.tracing import explained
from hola._errors import HolaError, check_choice
from hola._files import write_whole
from hola._model import Model
from hola._results.display import Summary
from hola._results.summary import summary_records, summary_table
from hola._tables import formula
from hola._tables.reader import as_table
from hola._tables.table import Table, is_absent
from hola._tables.writer import as_csv, as_json
from hola._types import Array
from hola.meta._columns import describe
from hola.meta._control_rate import read_arms
from hola.meta._inputs import prepare
from hola.meta._studies import CELLS, COUNTS, RATES, read_roles, recognise

Read = tuple[dict[str, Array], list[str] | None, list[str]]  # the data, X's labels and notes


def run(options: argparse.Namespace) -> str:
    check_outputs(options)
    model = _load(options.model)
    table = formula.subset(as_table(options.file, options.sheet), options.subset)
    known = None if options.entry else _by_convention(options.model, table, options.formula)
    data, terms, notes = known or _by_name(model, table, options.formula, dict(options.entry))
    if terms is not None:
        formula.check_rank(data["X"], terms)
    shapes = Layout(model.params, Entries("data", data)).shapes
    fitting = [name for name, shape in shapes.items() if terms and shape == (len(terms),)]
    labels = {fitting[0]: terms} if len(fitting) == 1 and terms else None
    fit = model.fit(data, options.estimator, options.seed, options.draws, labels=labels)
    records = summary_records(
        fit, options.method, options.level, options.term, options.null, options.alternative
    )
    plain = [record | {"status": str(record["status"])} for record in records]
    if options.output:
        write_whole(options.output, as_csv(plain))
    if options.json:
        top = {
            "format": 1,
            "estimator": fit.estimator,
            "loglik": fit.loglik,
            "status": str(fit.status),
        }
        return as_json(top | {"notes": notes, "parameters": {r.pop("parameter"): r for r in plain}})
    return Summary.joined(summary_table(fit, records), Summary.of("", notes=notes))


def _load(name: str) -> Model:
    if not name.endswith(".py"):
        check_choice("model", name, models.__all__)
        return getattr(models, name).model
    with explained(name, {}), contextlib.redirect_stdout(sys.stderr):
        model = runpy.run_path(name).get("model")
    if not isinstance(model, Model):
        raise HolaError(f"{name} must define `model = hola.Model(...)`.")
    return model


def _by_convention(name: str, table: Table, text: str | None) -> Read | None:
    """The meta-analytic models read the same files as `hola meta` and `hola crr`."""
    if text and name in (
        "meta_analysis",
        "control_rate",
        "binomial_normal",
        "control_rate_poisson",
    ):
        raise HolaError(f"The model {name} takes no covariates, so no --formula.")
    if name in ("meta_analysis", "meta_regression"):
        studies, design = prepare(table, text, {}, None, None, None)
        data = {"y": studies.y - design.offset, "v": studies.v}
        notes = [f"Columns: {describe(studies.columns)}.", *studies.notes]
        return (
            (data, None, notes)
            if name == "meta_analysis"
            else (data | {"X": design.X}, design.labels, notes)
        )
    if name == "control_rate":
        arms = read_arms(recognise(table, {}), "rate")
        return (
            {"y": arms.y, "gamma": arms.gamma},
            None,
            [f"Columns: {describe(arms.columns)}.", *arms.notes],
        )
    if name not in ("binomial_normal", "control_rate_poisson"):
        return None
    columns, counts = recognise(table, {}), name == "binomial_normal"
    roles = columns.first_layout([COUNTS, CELLS] if counts else [RATES])
    if roles is None:
        raise columns.unknown_layout(f"The model needs {', '.join(COUNTS if counts else RATES)}.")
    table, values, names, _ = read_roles(columns, roles)
    pairs = np.transpose([values[role] for role in (COUNTS if counts else RATES)])
    data = {"y": pairs[:, ::2], "n" if counts else "time": pairs[:, 1::2]}
    return data, None, [f"Columns: {describe(names)}.", *table.notes]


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

    def entries(table: Table) -> dict[str, Array]:
        data = {name: _entry(table, columns, rows.get(name)) for name, columns in sources.items()}
        return data if rows else {name: _whole_if_so(name, value) for name, value in data.items()}

    covariates = formula.variables(right, table).values()
    table, _ = table.without_missing(
        {c: [is_absent(x) for x in table.columns[c]] for c in covariates}
    )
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
    return (data, None, notes) if design is None else (data | {"X": design.X}, design.labels, notes)


def _entry(table: Table, columns: list[str], declared: Any) -> Array:
    values = np.transpose(
        [table.numbers(name, bool(declared and declared.whole)) for name in columns]
    )
    if declared is None:
        return values[:, 0] if len(columns) == 1 else values
    for name, column in zip(columns, values.T, strict=True):
        table.require(declared.contains(column), name, f"the value must be {declared}")
    with contextlib.suppress(ValueError):  # else the model names the shape it needs
        return values.reshape(len(values), *declared.row_shape)
    return values


def _lenient(table: Table, columns: list[str]) -> Array:
    try:
        return np.nan_to_num(_entry(table, columns, None))
    except HolaError:
        return np.zeros(len(table))


def _whole_if_so(name: str, values: Array) -> Array:
    """Whole numbers as integers, so that a model can index with them."""
    return (
        values.astype(int)
        if name != "y" and np.all(values % 1 == 0) and np.abs(values).max() < 2**15
        else values
    )
