"""The commands that compare methods: `meta`, `network`, `diagnostic`, `crr`, and grouped `fit`s."""

import argparse
import dataclasses
import inspect
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from hola import meta
from hola._base import figures
from hola._base.errors import HolaError, check_choice
from hola._base.files import write_whole
from hola._cli.arguments import COLUMN_FLAGS
from hola._cli.outputs import check_outputs
from hola._tables.reader import credited
from hola._tables.writer import as_csv, as_json
from hola.meta._reading.matcher import ALIASES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PASSED_ON = (
    "formula", "term", "null", "alternative", "level", "measure", "subset", "offset", "seed",
    "replicates", "form", "by", "se_scale", "all_rows", "fixed_if_homogeneous", "subgroup",
    "leave_one_out", "cumulative", "egger", "cluster", "outcome", "rho", "covariances", "structure",
    "reference", "family", "n",
)  # fmt: skip
_ANALYSES: dict[str, tuple[Callable[..., Any], str]] = {
    "meta": (meta.analyse, "without --cluster"),
    "by": (meta.analyse_groups, "with --by"),
    "cluster": (meta.clustered, "with --cluster"),
    "hypergeometric": (meta.hypergeometric, "to the hypergeometric model"),
    "network": (meta.network, "to a network"),
    "diagnostic": (meta.diagnostic, "to diagnostic studies"),
    "crr": (meta.control_rate, "to control rate regression"),
    "mixed": (meta.mixed, "to a mixed model"),
}


def run(options: argparse.Namespace) -> str:
    check_outputs(options)
    if options.plot:
        figures.plot_format(options.plot)
    flags = {name: x for name, x in vars(options).items() if x is not None and x is not False}
    kind = next((x for x in ("hypergeometric", "cluster", "by") if x in flags), options.command)
    analysis, where = _ANALYSES[kind]
    given = {name: flags[name] for name in _PASSED_ON if name in flags}
    columns = {role: flags[role] for role in COLUMN_FLAGS if role in flags} | dict(options.column)
    if kind == "hypergeometric" and given.get("measure") == "or":
        del given["measure"]
    refused = [name for name in given if name not in inspect.signature(analysis).parameters]
    refused += ["plot"] * (kind == "by" and "plot" in flags) + ["column"] * (
        kind == "mixed" and bool(columns)
    )
    if refused:
        raise HolaError(f"--{refused[0].replace('_', '-')} does not apply {where}.")
    for role in columns if kind not in ("network", "diagnostic") else ():
        check_choice("column role", role, ALIASES)
    if options.plot or options.report:
        os.environ["MPLBACKEND"] = "agg"

    table = credited(options.file, options.sheet, options.encoding)
    result = analysis(
        table, **given, **columns, methods=options.methods and ",".join(options.methods)
    )
    result = dataclasses.replace(result, call=options.call)

    files = {}  # all are made before any is written, so that a refusal leaves none
    if options.plot:
        files[options.plot] = figures.picture(_plot(result, options.plot_kind), options.plot)
    if options.output:
        many = isinstance(result, meta.Groups)
        files[options.output] = as_csv(result._records() if many else result.records())
    if options.report:
        files[options.report] = result._report().html()
    for path, content in files.items():
        write_whole(path, content)
    return as_json(result.to_dict()) if options.json else result.summary()


def _plot(result: meta.MetaAnalysis | meta.ControlRate | meta.Grouped, kind: str | None) -> "Axes":
    if isinstance(result, meta.Grouped):
        return result.plot(kind)
    if kind == "profile":
        return result.profile_plot()
    if isinstance(result, meta.ControlRate):
        return result.plot()
    kind = kind or ("forest" if result.term == "Intercept" else "bubble")
    return getattr(result, f"{kind}_plot")()
