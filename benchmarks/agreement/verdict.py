"""Whether one case agrees, and how long it took."""

import json
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hola
from benchmarks.agreement.beside_itself import own_faults
from benchmarks.agreement.beside_r import design_fault, fit_faults, is_above_r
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
    above = False
    if not faults and case.loglik is not None:
        rows, rng = frame[case.columns].dropna(), np.random.default_rng(int(path.stem))
        above = is_above_r(fit, case, rows)
        faults = ([] if above else fit_faults(fit, case, rows)) + own_faults(fit, case, rows, rng)
    kind = "DIFFERS" if faults else "is on a higher peak than R" if above else "agrees"
    first, again = seconds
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
