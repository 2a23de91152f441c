"""`hola meta` and `hola crr`."""

import argparse
from typing import Any

from hola import datasets, meta
from hola._cli.arguments import COLUMN_FLAGS
from hola._cli.outputs import check_outputs
from hola._errors import HolaError, check_choice
from hola._results import plots
from hola._tables.reader import as_table
from hola._tables.writer import as_json
from hola.meta._columns import ALIASES

_PASSED_ON = (
    "formula", "term", "null", "alternative", "level", "measure", "subset", "offset", "seed",
    "replicates", "form", "by", *COLUMN_FLAGS,
)  # fmt: skip


def run(options: argparse.Namespace) -> str:
    check_outputs(options)
    if options.plot:
        plots.plot_format(options.plot)
    for role, _ in options.column:
        check_choice("column role", role, ALIASES)
    given = {name: value for name in _PASSED_ON if (value := vars(options).get(name)) is not None}
    given |= dict(options.column, methods=options.methods and ",".join(options.methods))
    table = as_table(options.file, options.sheet)
    if options.file.startswith("example:"):
        table = table.noting("Data: " + datasets.SOURCES[options.file.removeprefix("example:")])
    result: Any
    if options.command == "crr":
        result = meta.control_rate(table, **given)
    elif options.by is None:
        result = meta.analyse(table, fixed_if_homogeneous=options.fixed_if_homogeneous, **given)
    elif options.plot or options.fixed_if_homogeneous:
        raise HolaError(
            "--plot and --fixed-if-homogeneous are for one meta-analysis, and not for --by."
        )
    else:
        result = meta.analyse_groups(table, **given)
    if options.plot:
        plots.save(_plot(result, options.plot_kind), options.plot)
    if options.output:
        result.to_csv(options.output)
    return as_json(result.to_dict()) if options.json else result.summary()


def _plot(result: Any, kind: str | None) -> Any:
    import matplotlib

    matplotlib.use("agg")
    if kind == "profile":
        return result.profile_plot()
    if isinstance(result, meta.ControlRate):
        return result.plot()
    kind = kind or ("forest" if result.term == "Intercept" else "bubble")
    return result.forest_plot() if kind == "forest" else result.bubble_plot()
