"""hola beside its peers, as ratios in one run. docs/benchmarks.md says how to install them."""

import argparse
import functools
import importlib.metadata
import os
import platform
import shutil
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

import hola
from benchmarks import rival
from benchmarks import workloads as work
from benchmarks.engine import accelerators_plan, slow_files, slow_models
from benchmarks.first_answers import first_answers
from benchmarks.formulas import formulas
from benchmarks.grouped import grouped
from benchmarks.own import own_statistics
from benchmarks.rows import Peers, Rows, faster, times
from benchmarks.timing import in_turns, peak_megabytes, r_peers, timed
from benchmarks.workloads import META
from hola.models import weibull_regression
from studies.report import markdown, publish


def batches(r: Peers) -> Rows:
    from pymare.estimators import VarianceBasedLikelihoodEstimator

    ones = np.ones((10, 1))
    estimator = lambda: VarianceBasedLikelihoodEstimator(method="ml")
    for tau2, target in (1.08, "6×"), (0.03, "3×"):
        many = rival.trials(100_000, tau2)
        columns = [np.ascontiguousarray(x.T) for x in many.values()]
        tests = lambda method, d=many: META.fit_many(d, ["y", "v"]).test("beta", 0.5, method)
        ours, formula, theirs, metafor = in_turns(
            timed(functools.partial(tests, "rstar"), 100_000),
            timed(functools.partial(tests, "rstar_unguarded"), 100_000),
            timed(functools.partial(estimator().fit, *columns, ones), 100_000),
            r("rma"),
            rounds=3,
        )
        what = f"ML fit + r*, each of 100,000 data sets of 10 studies, τ² = {tau2}"
        yield faster(what, ours, "PyMARE, ML fit alone", theirs, target)
        yield faster("the same, unguarded", formula, "PyMARE, ML fit alone", theirs, "")
    yield faster("the same, guarded", ours, "metafor, in a loop", metafor, "1,000×")
    data = work.meta_analyses(200)
    y, v = (np.ascontiguousarray(x.T) for x in data.values())
    pymare = lambda part: estimator().fit(y[:, part], v[:, part], ones)
    singles = [{name: x[k] for name, x in data.items()} for k in range(200)]
    frozen = META.frozen()
    ours, traced, theirs = in_turns(
        timed(lambda: [frozen.fit(one).test("beta", 0.5) for one in singles], 200),
        timed(lambda: [META.fit(one).test("beta", 0.5) for one in singles], 200),
        timed(lambda: [pymare(slice(k, k + 1)) for k in range(200)], 200),
    )
    yield faster("one fit + r*, compiled and frozen", ours, "PyMARE, one ML fit", theirs, "3×")
    yield times("the same, traced at each fit", traced, "frozen", ours, "")
    fit, grid = META.fit(singles[0]), np.linspace(0, 1, 1000)
    ours, theirs = in_turns(
        timed(lambda: fit.profile("beta", grid)), timed(lambda: [fit.test("beta", x) for x in grid])
    )
    yield faster("a 1,000-point r* profile", ours, "1,000 tests", theirs, "30×")


def under_vmap(r: Peers) -> Rows:
    data = work.meta_analyses(2000)

    def mapped(vectorise: bool) -> Callable[[], object]:
        test = jax.vmap(lambda d: hola.pure.test(META, d, "beta", 0.5))
        with hola.options(vectorise=vectorise):
            program = jax.jit(test).lower(data).compile()
        return lambda: jax.block_until_ready(program(data))

    with jax.enable_x64(True):
        looped, vectorised = in_turns(timed(mapped(False), 2000), timed(mapped(True), 2000))
    work_done = "`vmap` of `hola.pure.test`, each of 2,000 data sets, on an accelerator's plan"
    yield times(work_done, vectorised, "the CPU's", looped, "at most 3×")


def other_models(r: Peers) -> Rows:
    fit = weibull_regression.model.fit(work.LEUKAEMIA, draws=1000)
    test, interval, metafor = in_turns(
        timed(lambda: fit.test(work.log_survival, np.log(0.03)), calls=50),
        timed(lambda: fit.confint(work.log_survival), calls=10),
        r("rma"),
    )
    yield times("Weibull r* test, 1,000 draws", test, "metafor, one fit", metafor, "under 1×")
    yield times("its interval", interval, "metafor, one fit", metafor, "under 5×")
    for name in ("mean", "median"):
        ours, theirs = in_turns(timed(functools.partial(work.reduced, name), calls=10), r(name))
        yield times(f"{name} fit, logistic, 500 × 20", ours, "brglm2", theirs, "at most 1×")


def scale(r: Peers) -> Rows:
    sizes = (10**6, 10), (10**5, 10), (10**5, 100)
    million, base, wide = in_turns(
        *(timed(functools.partial(work.study, *s)) for s in sizes), rounds=3
    )
    yield times("a study of r*, 1,000,000 replicates", million, "100,000", base, "linear: 10×")
    yield times("100,000 replicates of 100 studies", wide, "of 10", base, "linear: 10×")
    peak = lambda code: peak_megabytes(f"import hola\nfrom benchmarks.workloads import *\n{code}")
    yield (
        "peak memory, 1,000,000 replicates",
        f"{peak('study(10**6)'):.0f} MB",
        "",
        "",
        "under 1,500 MB",
    )
    both = "reduced('mean'), reduced('median')"
    yield "peak memory, both logistic fits", f"{peak(both):.0f} MB", "", "", "under 1,000 MB"
    few, many, more = (f"{peak(f'one_fit({k})'):.0f} MB" for k in (10**4, 10**5, 10**6))
    yield (
        "peak memory, one fit + r* of 100,000 studies",
        many,
        f"10,000: {few}; 1,000,000: {more}",
        "",
        "linear",
    )


def main() -> None:
    sections = {
        section.__name__: section
        for section in (
            batches,
            under_vmap,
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
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="a JAX platform, such as gpu")
    parser.add_argument("--only", choices=sections, help="one section")
    parser.add_argument("--publish", action="store_true", help="rewrite the table in the docs")
    options = parser.parse_args()
    warnings.filterwarnings(
        "ignore", ".* of (20|100)000: ", hola.HolaWarning
    )  # any large batch has a few
    if not shutil.which("Rscript"):
        parser.error("R is needed, with metafor, lme4, glmmTMB and brglm2: see docs/benchmarks.md.")
    os.environ["JAX_PLATFORM_NAME"] = options.device  # for the whole-process timings
    devices: Any = None if options.device == "cpu" else options.device
    with (
        hola.options(devices=devices),
        r_peers(work.for_r()) as r,
    ):
        rows = []
        for name in [options.only] if options.only else sections:
            for row in sections[name](r):
                print(*row, sep=" | ", file=sys.stderr, flush=True)  # a whole run is long
                rows.append(row)
    table = markdown(
        pd.DataFrame(rows, columns=["work", "hola", "beside", "ratio", "target"]).set_index("work")
    )
    versions = ", ".join(
        f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", "PyMARE")
    )
    python = platform.python_version()
    note = f"Device: {options.device}, with {os.cpu_count()} cores. Python {python}, {versions}."
    if options.publish:
        publish("benchmarks.md", "speed", table, note)
    else:
        print(table, note, sep="\n\n")


if __name__ == "__main__":
    main()
