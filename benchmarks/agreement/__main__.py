"""`hola.regress` against R and against itself, on analyses that a seed draws from R's data sets.

draw.R draws them and gives R's answers. Each case agrees, is refused for a reason that R's
answer bears out, differs after a warning or note that names the cause, or DIFFERS, which fails
the run.
"""

import argparse
import collections
import functools
import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hola
from benchmarks.agreement.beside_itself import own_faults
from benchmarks.agreement.beside_r import design_fault, fit_faults
from benchmarks.agreement.case import Case

# Warnings on a guess that read.csv makes the other way. docs/coming-from-r.md explains them.
READ_OTHERWISE = ("was taken as missing",)


class Verdict(NamedTuple):
    kind: str
    detail: str = ""
    first: float = np.nan  # seconds for hola's fit, with any compiling
    again: float = np.nan
    alarm: str = ""  # the fit's status, if that is not sound


def compared(case: Case, path: Path, designs_only: bool) -> Verdict:
    frame = case.frame(path)
    data = frame if case.declared else path
    if designs_only:
        extra = f" + offset(0 * {case.weights})" * bool(case.weights)  # for its missing values
        fault = design_fault(np.asarray(hola.design(case.formula + extra, data)["X"]), case)
        return Verdict("DIFFERS" if fault else "agrees", fault)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        fit = case.fitted(data)
        seconds.append(time.perf_counter() - began)
    faults = [fault] if (fault := design_fault(np.asarray(fit.data["X"]), case)) else []
    if not faults and case.loglik is not None:
        rows, rng = frame[case.columns].dropna(), np.random.default_rng(int(path.stem))
        faults = fit_faults(fit, case, rows) + own_faults(fit, case, rows, rng)
    kind, (first, again) = "DIFFERS" if faults else "agrees", seconds
    # R's redundant columns span the constant twice over, so there it is no part of a term's test.
    of_terms = len(faults) == 1 and "tests of terms" in faults[0]
    if of_terms and case.rank < np.shape(case.X)[-1] and "stands in" in str(fit.anova("r")):
        kind = "differs, with a note"
    status = hola.Status(int(fit.status))
    alarm = "" if status.sound else f"The fit's status is: {status}."
    return Verdict(kind, "; ".join(faults), first, again, alarm)


def judged(path: Path, designs_only: bool) -> tuple[Case, Verdict]:
    case = Case(**json.loads(path.read_text()))
    with warnings.catch_warnings(record=True) as caught, hola.options(threads=1):
        warnings.simplefilter("always")
        try:
            verdict = compared(case, path.with_suffix(".csv"), designs_only)
        except hola.HolaError as error:
            rightly = case.rank < np.shape(case.X)[-1] and "collinear" in str(error)
            verdict = Verdict("refused, as collinear" if rightly else "DIFFERS", str(error))
        except Exception as error:
            return case, Verdict("DIFFERS", repr(error))
    said = [str(x.message) for x in caught if any(w in str(x.message) for w in READ_OTHERWISE)]
    if verdict.kind == "DIFFERS" and said:
        verdict = Verdict("differs, after a warning", said[0])
    return case, verdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--further", type=float, default=1 / 3, help="the share from further.R")
    parser.add_argument("--designs-only", action="store_true", help="fit nothing, which is quick")
    flags, results = parser.parse_args(), []
    pool = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
    with tempfile.TemporaryDirectory() as folder, pool:
        further = 0 if flags.designs_only else flags.further
        command = ["Rscript", "draw.R", folder, *map(str, (flags.seed, flags.cases, further))]
        subprocess.run(command, check=True, cwd=Path(__file__).parent)
        paths = [Path(folder, f"{k + 1}.json") for k in range(flags.cases)]
        print("case, seconds for the fit in R and in hola (first, again), and verdict")
        for case, verdict in pool.map(
            functools.partial(judged, designs_only=flags.designs_only), paths
        ):
            results.append((case, verdict))
            times = f"{case.seconds:6.3f} {verdict.first:5.1f} {verdict.again:6.3f}"
            source = f"{case.set} as a {'frame' if case.declared else 'file'}"
            what = f"{source}, {case.family}, {case.formula}"
            said = f"{verdict.kind}: {what}. {verdict.detail} {verdict.alarm}"
            print(f"{len(results):4} {times}  {said.strip()}", flush=True)
    counts = collections.Counter(verdict.kind for _, verdict in results)
    print(f"Seed {flags.seed}, {len({case.set for case, _ in results})} data sets: {dict(counts)}")
    if not flags.designs_only:
        medians = np.nanmedian([(c.seconds, v.first, v.again) for c, v in results], axis=0)
        print("Median seconds: R {:.3f}; hola {:.2f} at first and {:.3f} again.".format(*medians))
        print(f"Fits with an unsound status: {sum(bool(v.alarm) for _, v in results)}")
    sys.exit(counts["DIFFERS"] > 0)


if __name__ == "__main__":
    main()
