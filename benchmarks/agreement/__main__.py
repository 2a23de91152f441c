"""`hola.regress` against R, on analyses that a seed draws from R's own data sets.

agreement.R draws them and gives R's answers. Each case agrees, is refused for a reason that R's
answer bears out, differs after a warning or note that names the cause, or DIFFERS, which fails
the run.
"""

import argparse
import collections
import dataclasses
import functools
import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import hola

# Both sides iterate. R's lmer and glm.nb stop the soonest, at about 10⁻⁶ of an estimate.
CLOSE = 1e-4
EXACT, DUNNETT = 1e-6, 1e-3  # for a normal linear model. Dunnett's test is simulated on both sides
_ON_A_SCALE = "prediction", "observation", "means"
TINY = 1e-300  # a ratio may underflow on both sides
# Warnings on a guess that read.csv makes the other way. docs/coming-from-r.md explains them.
READ_OTHERWISE = ("was taken as missing",)


@dataclasses.dataclass
class Case:
    set: str
    family: str
    response: str
    fixed: str
    used: list[str]
    columns: list[str]
    declared: bool  # a frame with R's types, or else a file
    X: list[list[float]]
    rank: int
    levels: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    group: str | None = None
    weights: str | None = None
    loglik: float | None = None
    seconds: float = np.nan
    predictions: list[float] = dataclasses.field(default_factory=list)
    ratios: list[float] = dataclasses.field(default_factory=list)
    successes: list[float] = dataclasses.field(default_factory=list)  # of a binomial response
    factor: str | None = None
    means: dict[str, float] = dataclasses.field(default_factory=dict)
    tukey: list[float] | None = None  # p-values
    covariate: str | None = None
    slopes: list[float] | None = None
    within: list[float] | None = None  # the fitted values given the effects
    deviations: list[float] | None = None
    restricted: float | None = None
    exponentials: list[float] | None = None  # of the coefficients
    exact: dict[str, list[float]] = dataclasses.field(default_factory=dict)  # see `exact_gaps`

    @property
    def formula(self) -> str:
        return f"{self.response} ~ {self.fixed}" + f" + (1 | {self.group})" * bool(self.group)


class Verdict(NamedTuple):
    kind: str
    detail: str = ""
    first: float = np.nan  # seconds for hola's fit, with any compiling
    again: float = np.nan
    alarm: str = ""  # the fit's status, if that is not sound


def frame_of(case: Case, path: Path) -> pd.DataFrame:
    types = {name: pd.CategoricalDtype(levels) for name, levels in case.levels.items()}
    return pd.read_csv(path, dtype=types, keep_default_na=False, na_values=["NA", ""])


def design_fault(X: np.ndarray, case: Case) -> str:
    """The columns may come in another order. Where R's are redundant, they need only span R's."""
    expected = np.reshape(case.X, (len(case.X), -1))
    if X.shape != (len(expected), case.rank):
        return f"the design is {X.shape}, and R's is {expected.shape} of rank {case.rank}"
    sizes = np.abs(expected).max(axis=0) + 1e-300
    if case.rank < expected.shape[1]:
        unit = X / np.abs(X).max(axis=0)
        left = expected / sizes - unit @ np.linalg.lstsq(unit, expected / sizes)[0]
        return "the design's span" * bool(np.abs(left).max() > 1e-6)
    gaps = np.abs(expected[:, :, None] - X[:, None]).max(axis=0).min(axis=1)
    return "the design's columns" * bool(np.any(gaps > 1e-9 * sizes))


def fit_faults(fit: hola.Regression, case: Case, rows: pd.DataFrame) -> list[str]:
    ratios = fit.anova("r").to_frame().likelihood_ratio.fillna(0).to_numpy()
    misses = np.abs(np.subtract.outer(case.ratios, ratios)) / np.maximum(ratios, 1)
    # hola may count the other level as the success, and then says so in a note.
    turned = bool(case.successes) and np.allclose(fit.data["y"], 1 - np.array(case.successes))  # type: ignore[arg-type]
    as_hola = lambda means: 1 - np.array(means) if turned else np.array(means)
    predictions = as_hola(case.predictions)
    unit = max(np.abs(predictions).max(), np.std(np.asarray(fit.data["y"])))  # they may all be 0
    gaps = {
        "the log-likelihood": fit.loglik - np.array(case.loglik),
        "the tests of terms": misses.min(axis=1),
        "the predictions": (fit.predict(rows, method="wald").estimate - predictions) / unit,
    }
    if case.factor:
        means = fit.means(case.factor, method="wald")
        expected = as_hola([case.means[x] for x in means.labels])
        gaps["the means"] = (means.estimate - expected) / unit
    gaps |= further_gaps(fit, case, rows, unit, -1 if turned else 1)
    gaps |= exact_gaps(fit, case, rows, unit)
    worst = {name: np.abs(gap).max(initial=0) for name, gap in gaps.items()}
    return [f"{name} by {gap:.2g}" for name, gap in worst.items() if not gap < CLOSE]


def further_gaps(
    fit: hola.Regression, case: Case, rows: pd.DataFrame, unit: float, sign: int
) -> dict[str, np.ndarray]:
    """Each is divided by what makes `CLOSE` its tolerance. The order of levels may differ."""
    gaps, apart = {}, lambda ours, theirs: np.sort(ours) - np.sort(theirs)
    if case.factor and case.tukey:  # both sides simulate, R to 0.001 and hola to 0.3%
        found = fit.contrasts(case.factor, method="wald", adjust="tukey")
        gaps["Tukey's test"] = apart(found.pvalue, case.tukey) / 100
    if case.factor and case.covariate and case.slopes:
        found = fit.slopes(case.covariate, method="wald", by=case.factor)
        gaps["the slopes"] = apart(sign * found.estimate, case.slopes) / (10 * found.se.max())
    if case.within and case.deviations:  # a variance's peak is flat, so lmer stops further off
        within, deviations = fit.predict(rows, effects=True), fit.variances(method="wald")
        gaps["the fit within groups"] = np.subtract(within.estimate, case.within) / unit
        gaps["the deviations"] = np.subtract(deviations.estimate, case.deviations) / unit
        restricted = hola.regress(case.formula, rows, estimator="reml").restricted_loglik
        gaps["the restricted likelihood"] = np.array(restricted) - case.restricted
    if case.exponentials and case.rank == np.shape(case.X)[-1]:
        found = fit.ratios(method="wald")
        ours, theirs = (
            np.log(np.array(x, float).clip(TINY, 1 / TINY))  # R's JSON has infinity as text
            for x in (found.estimate, case.exponentials)
        )
        gaps["the ratios"] = apart(sign * ours, theirs) / (
            10 * np.nanmax(found.se / found.estimate)
        )
    return gaps


def exact_gaps(
    fit: hola.Regression, case: Case, rows: pd.DataFrame, unit: float
) -> dict[str, np.ndarray]:
    """The default's p-values and intervals in a normal linear model, in any order."""
    table = functools.cache(lambda: fit.summary().to_frame()[:-1])
    factor = case.factor or ""
    ours: dict[str, Callable[[], object]] = {
        "coefficients": lambda: table().pvalue,
        "ends": lambda: table()[["lower", "upper"]],
        "prediction": lambda: [*fit.predict(rows[:1])],
        "observation": lambda: [*fit.predict(rows[:1], kind="observation")],
        "type_2": lambda: fit.anova().to_frame().pvalue,
        "type_3": lambda: fit.anova(type=3).to_frame().pvalue,
        "means": lambda: [*fit.means(factor)],
        "tukey": lambda: fit.contrasts(factor, adjust="tukey").pvalue,
        "dunnett": lambda: fit.contrasts(factor, adjust="dunnett").pvalue,
    }
    gaps = {}
    for name, theirs in case.exact.items():
        if name in ("coefficients", "ends") and case.rank < np.shape(case.X)[-1]:
            continue  # each side may drop other columns
        size = np.abs(theirs).max() if name == "ends" else unit if name in _ON_A_SCALE else 1.0
        gap = (np.sort(np.ravel(np.asarray(ours[name]()))) - np.sort(theirs)) / size
        gaps[f"the exact {name}"] = gap * CLOSE / (DUNNETT if name == "dunnett" else EXACT)
    return gaps


def compared(case: Case, path: Path, designs_only: bool) -> Verdict:
    frame = frame_of(case, path)
    data = frame if case.declared else path
    if designs_only:
        extra = f" + offset(0 * {case.weights})" * bool(case.weights)  # for its missing values
        fault = design_fault(np.asarray(hola.design(case.formula + extra, data)["X"]), case)
        return Verdict("DIFFERS" if fault else "agrees", fault)
    link, seconds = "log" if case.family == "gamma" else None, []
    for _ in range(2):
        began = time.perf_counter()
        fit = hola.regress(case.formula, data, case.family, link=link, weights=case.weights)
        seconds.append(time.perf_counter() - began)
    faults = [fault] if (fault := design_fault(np.asarray(fit.data["X"]), case)) else []
    if not faults and case.loglik is not None:
        faults = fit_faults(fit, case, frame[case.columns].dropna())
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
    parser.add_argument("--designs-only", action="store_true", help="fit nothing, which is quick")
    flags, results = parser.parse_args(), []
    pool = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
    with tempfile.TemporaryDirectory() as folder, pool:
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, folder, str(flags.seed), str(flags.cases)], check=True)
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
