"""`hola screen`: one regression for each of many responses."""

import argparse
import os

from hola._base import figures
from hola._base.files import write_whole
from hola._cli.outputs import check_outputs
from hola._screen.result import PLOTS, Screen
from hola._screen.screen import screen
from hola._tables.reader import credited
from hola._tables.writer import as_csv, as_json

_PASSED_ON = (
    "term",
    "link",
    "dispersion",
    "zero",
    "trials",
    "estimator",
    "integration",
    "method",
    "level",
    "seed",
    "encoding",
)


def run(options: argparse.Namespace) -> str:
    check_outputs(options)
    if options.plot:
        figures.plot_format(options.plot)
        os.environ["MPLBACKEND"] = "agg"
    given = {name: vars(options)[name] for name in _PASSED_ON}
    given["sizes"] = None if options.sizes == "none" else options.sizes
    samples, intervals = (
        credited(options.file, options.sheet, options.encoding),
        not options.no_intervals,
    )
    found = screen(
        options.formula, samples, options.responses, options.family, intervals=intervals, **given
    )

    files = {}  # all are made before any is written, so that a refusal leaves none
    if options.plot:
        files[options.plot] = _picture(found, options.plot_kind, options.plot)
    if options.output:
        files[options.output] = as_csv(found.records())
    for path, content in files.items():
        write_whole(path, content)
    if not options.json:
        return str(found)
    about = {
        name: getattr(found, name) for name in ("term", "method", "estimator", "level", "notes")
    }
    about["sizes"] = None if found.sizes is None else found.sizes.tolist()
    return as_json({"format": 1, **about, "responses": list(found.records())})


def _picture(found: Screen, kind: str | None, path: str) -> bytes:
    import matplotlib.pyplot as plt

    kinds = [kind] if kind else PLOTS
    size = 5.0 * len(kinds), 4.0
    panels = plt.subplots(1, len(kinds), figsize=size, layout="constrained", squeeze=False)[1][0]
    for each, ax in zip(kinds, panels, strict=True):
        found.plot(each, ax)
    return figures.picture(panels[0], path)
