"""`hola meta` and `hola crr`."""

import argparse
import dataclasses
import os
from typing import TYPE_CHECKING, Any

from hola import datasets, meta
from hola._cli.arguments import COLUMN_FLAGS
from hola._cli.outputs import check_outputs
from hola._errors import HolaError, check_choice
from hola._files import write_whole
from hola._results import figures
from hola.meta._columns import ALIASES
from hola.meta._tables.reader import as_table
from hola.meta._tables.writer import as_csv, as_json

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PASSED_ON = (
    "formula", "term", "null", "alternative", "level", "measure", "subset", "offset", "seed",
    "replicates", "form", "by", "se_scale", *COLUMN_FLAGS,
)  # fmt: skip
_FOR_ONE = ("fixed_if_homogeneous", "subgroup", "leave_one_out", "cumulative", "egger")


def run(options: argparse.Namespace) -> str:
    check_outputs(options)
    if options.plot:
        figures.plot_format(options.plot)
    for role, _ in options.column:
        check_choice("column role", role, ALIASES)
    given = {name: value for name in _PASSED_ON if (value := vars(options).get(name)) is not None}
    given |= dict(options.column, methods=options.methods and ",".join(options.methods))
    given |= {name: value for name in ("all_rows", *_FOR_ONE) if (value := vars(options).get(name))}
    if options.plot or options.report:
        os.environ["MPLBACKEND"] = "agg"
    table = as_table(options.file, options.sheet)
    if options.file.startswith("example:"):
        table = table.noting("Data: " + datasets.SOURCES[options.file.removeprefix("example:")])
    result: Any
    if options.command == "crr":
        result = meta.control_rate(table, **given)
    elif options.by is None:
        result = meta.analyse(table, **given)
    elif clashing := [name for name in ("plot", *_FOR_ONE) if vars(options)[name]]:
        flag = clashing[0].replace("_", "-")
        raise HolaError(f"--{flag} is for one meta-analysis, and not for --by.")
    else:
        result = meta.analyse_groups(table, **given)
    result = dataclasses.replace(result, call=options.call)
    files = {}  # all are made before any is written, so that a refusal leaves none
    if options.plot:
        files[options.plot] = figures.picture(_plot(result, options.plot_kind), options.plot)
    if options.output:
        files[options.output] = as_csv(result.records())
    if options.report:
        files[options.report] = result._report().html()
    for path, content in files.items():
        write_whole(path, content)
    return as_json(result.to_dict()) if options.json else result.summary()


def _plot(result: meta.MetaAnalysis | meta.ControlRate, kind: str | None) -> "Axes":
    if kind == "profile":
        return result.profile_plot()
    if isinstance(result, meta.ControlRate):
        return result.plot()
    kind = kind or ("forest" if result.term == "Intercept" else "bubble")
    return getattr(result, f"{kind}_plot")()
