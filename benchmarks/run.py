"""hola beside its peers, as ratios in one run. docs/benchmarks.md says how to install them."""

import argparse
import contextlib
import functools
import importlib.metadata
import os
import platform
import shutil
import sys
import warnings

import jax
import numpy as np
import pandas as pd

import hola
from benchmarks import workloads as work
from benchmarks.batches import batches, beside_metafor, loops, under_vmap
from benchmarks.engine import accelerators_plan, slow_files, slow_models
from benchmarks.first_answers import first_answers
from benchmarks.formulas import formulas
from benchmarks.grouped import grouped
from benchmarks.own import own_statistics
from benchmarks.rows import Peers, Row, Rows, times
from benchmarks.timing import Timer, in_turns, peak_megabytes, r_peers, timed
from hola.models import weibull_regression
from studies.report import markdown, publish


def other_models(r: Peers) -> Rows:
    fit = weibull_regression.model.fit(work.LEUKAEMIA, draws=1000)
    test, interval, metafor = in_turns(
        timed(lambda: fit.test(work.log_survival, np.log(0.03)), calls=50),
        timed(lambda: fit.confint(work.log_survival), calls=10),
        r("rma"),
    )
    yield times("Weibull r* test, 1,000 draws", test, "metafor, one fit", metafor)
    yield times("its interval", interval, "metafor, one fit", metafor)
    for name in ("mean", "median"):
        ours, theirs = in_turns(timed(functools.partial(work.reduced, name), calls=10), r(name))
        yield times(f"{name} fit, logistic, 500 × 20", ours, "brglm2", theirs)


def scale(r: Peers) -> Rows:
    sizes = (10**6, 10), (10**5, 10), (10**5, 100)
    million, base, wide = in_turns(
        *(timed(functools.partial(work.study, *s)) for s in sizes), rounds=3
    )
    yield times("a study of r*, 1,000,000 replicates", million, "100,000", base)
    yield times("100,000 replicates of 100 studies", wide, "of 10", base)
    peak = lambda code: peak_megabytes(f"import hola\nfrom benchmarks.workloads import *\n{code}")
    yield (
        "peak memory, 1,000,000 replicates",
        f"{peak('study(10**6)'):.0f} MB",
        "",
        "",
    )
    both = "reduced('mean'), reduced('median')"
    yield "peak memory, both logistic fits", f"{peak(both):.0f} MB", "", ""
    few, many, more = (f"{peak(f'one_fit({k})'):.0f} MB" for k in (10**4, 10**5, 10**6))
    yield (
        "peak memory, one fit + r* of 100,000 studies",
        many,
        f"10,000: {few}; 1,000,000: {more}",
        "",
    )


WITHOUT_R = batches, loops, under_vmap
WITH_R = (
    beside_metafor,
    accelerators_plan,
    other_models,
    first_answers,
    slow_files,
    slow_models,
    grouped,
    formulas,
    own_statistics,
    scale,
)


def _no_r(task: str) -> Timer:
    raise SystemExit("R is needed, with metafor, lme4, glmmTMB and brglm2: see docs/benchmarks.md.")


def main() -> None:
    sections = {section.__name__: section for section in (*WITHOUT_R, *WITH_R)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=sections, nargs="+", help="some sections")
    parser.add_argument("--publish", action="store_true", help="rewrite the table in the docs")
    options, has_r = parser.parse_args(), bool(shutil.which("Rscript"))
    warnings.filterwarnings(
        "ignore", r".* of \d{4,}: ", hola.HolaWarning
    )  # any large batch has a few
    parts = {"batches": WITHOUT_R} | ({"speed": WITH_R} if has_r else {})
    chosen = [sections[name] for name in options.only or ()] or [
        x for p in parts.values() for x in p
    ]
    os.environ["JAX_PLATFORM_NAME"] = "cpu"  # for the whole-process timings
    needs_r = has_r and not set(chosen) <= set(WITHOUT_R)
    peers = r_peers(work.for_r()) if needs_r else contextlib.nullcontext(_no_r)
    with jax.default_device("cpu"), peers as r:
        found = {section: [*map(_shown, section(r))] for section in chosen}
    versions = ", ".join(
        f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", "PyMARE")
    )
    python = platform.python_version()
    note = f"Device: cpu, with {os.cpu_count()} cores. Python {python}, {versions}."
    for name, part in parts.items():
        if rows := [row for section in part for row in found.get(section, ())]:
            frame = pd.DataFrame(rows, columns=["work", "hola", "beside", "ratio"])
            table = markdown(frame.set_index("work"))
            if options.publish and found.keys() >= set(part):
                publish("benchmarks.md", name, table, note)
            else:
                print(table, note, sep="\n\n")


def _shown(row: Row) -> Row:
    print(*row, sep=" | ", file=sys.stderr, flush=True)  # a whole run is long
    return row


if __name__ == "__main__":
    main()
