"""Checks on output paths, made before any work is done."""

import argparse
from pathlib import Path

from hola._base.errors import HolaError

_INPUTS = "file", "model", "predict", "responses", "trials"


def check_outputs(options: argparse.Namespace) -> None:
    inputs = [Path(vars(options)[name]) for name in _INPUTS if vars(options).get(name)]
    outputs = [
        Path(path) for name in ("output", "plot", "report") if (path := vars(options).get(name))
    ]
    for path in outputs:
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise HolaError(f"{path} is the input file, and would be overwritten.")
        if path.is_dir() or not path.parent.is_dir():
            raise HolaError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise HolaError("Two of --output, --plot and --report name the same file.")
    if options.output and Path(options.output).suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise HolaError("--output writes CSV: give it a name that ends in .csv.")
