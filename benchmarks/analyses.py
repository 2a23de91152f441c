"""Whole analyses beside R's, and the mixed models that were slowest, in CPU time and in starts."""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import hola
from benchmarks.agreement.case import Case
from benchmarks.analysis import ANALYSES, Analysis
from benchmarks.timing import peak_so_far, process
from studies.report import markdown, publish

HERE = Path(__file__).parent


class Spent(NamedTuple):
    seconds: float  # of CPU time, on all cores
    last_word: str  # that it printed


def spent(*command: str, **environment: str) -> Spent:
    used = lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    before, settings = used(), os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    printed = "failed" if done.returncode else "".join(done.stdout.split()[-1:])
    return Spent(used() - before, printed)


def a_start() -> float:
    bare = sys.executable, "-c", "import jax.numpy as j; j.ones(2)"
    return float(np.median([spent(*bare).seconds for _ in range(2)]))


def by_r(analysis: Analysis) -> Spent:
    return spent("Rscript", str(HERE / "analysis.R"), *analysis)


def by_hola(*arguments: str) -> tuple[Spent, Spent]:
    """With an empty cache, and then with what that run left in it."""
    with tempfile.TemporaryDirectory() as cache:
        run = lambda: spent(sys.executable, *arguments, HOLA_CACHE_DIR=cache, HOLA_CACHE="on")
        return run(), run()


def beside_r(names: list[str], rounds: int) -> str:
    """The machine's speed drifts, so they take turns, and the medians count."""
    rows = {}
    for name in names:
        work = str(HERE / "analysis.py"), *ANALYSES[name]
        turns = [(a_start(), by_r(ANALYSES[name]), *by_hola(*work)) for _ in range(rounds)]
        start = float(np.median([turn[0] for turn in turns]))
        theirs, cold, cached = (sorted(x)[rounds // 2] for x in [*zip(*turns, strict=True)][1:])
        rows[name] = {
            "R": theirs.seconds,
            "hola, empty cache": cold.seconds,
            "cached": cached.seconds,
            "a start": start,
            "starts beyond R, empty cache": f"{(cold.seconds - theirs.seconds) / start:+.1f}",
            "and cached": f"{(cached.seconds - theirs.seconds) / start:+.1f}",
            "log-likelihood by R": theirs.last_word,
            "by hola": cached.last_word,
        }
        print(name, pd.Series(rows[name]).to_json(double_precision=1), file=sys.stderr)
    return markdown(pd.DataFrame.from_dict(rows, "index").rename_axis("CPU seconds"))


def drawn_mixed_models(folder: Path, seed: int, cases: int) -> Iterator[Analysis]:
    """Those among the plain cases of `make agreement`."""
    drawing = ["Rscript", "draw.R", str(folder), str(seed), str(cases), "0"]
    subprocess.run(drawing, check=True, cwd=HERE / "agreement")
    for k in range(1, cases + 1):
        case, file = Case(**json.loads((folder / f"{k}.json").read_text())), folder / f"{k}.csv"
        if case.random and case.loglik is not None:
            rows = case.frame(file)[case.columns].dropna()
            for name in rows.select_dtypes("category"):  # so that both programs read a factor
                rows[name] = rows[name].astype(str).radd("L" * ('"' not in case.fixed))
            rows.to_csv(file, index=False)
            yield Analysis(str(file), case.formula, case.family, case.factor or "")


def mixed_models(seed: int, cases: int) -> str:
    ratios, failed = [], 0
    with tempfile.TemporaryDirectory() as folder:
        for analysis in drawn_mixed_models(Path(folder), seed, cases):
            theirs, (_, ours) = by_r(analysis), by_hola(str(HERE / "analysis.py"), *analysis)
            print(analysis.formula, *theirs, *ours, file=sys.stderr)
            if "failed" in (theirs.last_word, ours.last_word):
                failed += 1
            else:
                ratios.append(ours.seconds / theirs.seconds)
    return (
        f"The {len(ratios)} mixed models among the plain cases of `make agreement`, with the seed "
        f"{seed}, take a "
        f"median of {np.median(ratios):.1f} times R's CPU time with a full cache, and at most "
        f"{max(ratios):.1f} times."
    ) + f" {failed} more were left out, as one program refused them." * bool(failed)


def nested(schools: int) -> None:
    """A fit and a summary of counts from 3 classes of 4 pupils in each school; and the peak MB."""
    rng, (school, grade, _) = np.random.default_rng(0), np.indices((schools, 3, 4)).reshape(3, -1)
    room, x = 3 * school + grade, rng.normal(size=len(school))
    effects = rng.normal(0, 0.5, schools)[school] + rng.normal(0, 0.4, 3 * schools)[room]
    data = {"y": rng.poisson(np.exp(1 + 0.2 * x + effects)), "x": x, "school": school, "room": room}
    work = lambda: hola.regress("y ~ x + (1 | school / room)", data, "poisson").summary()
    work()
    peak, began = peak_so_far(), time.process_time()
    work()
    json.dump([time.process_time() - began, peak], sys.stdout)


def separated() -> None:
    """One row decides a coefficient, and the groups do not differ."""
    warnings.simplefilter("ignore", hola.HolaWarning)
    rng, rows = np.random.default_rng(4), np.arange(1000)
    y = rng.integers(2, size=1000) * (rows != 0)
    data = {"y": y, "x": rng.uniform(size=1000), "rare": 1 * (rows == 0), "group": rows // 50}
    print(hola.regress("y ~ x + rare + (1 | group)", data, "binomial").summary())


def hard_ones() -> str:
    call = lambda work: ("-c", f"from benchmarks.analyses import *; {work}")
    (few, _), (many, peak) = (json.loads(process(*call(f"nested({n})"))) for n in (1000, 10_000))
    start, (cold, cached) = a_start(), by_hola(*call("separated()"))
    return (
        f"With classes nested in 10,000 schools, a compiled fit and summary of Poisson counts take "
        f"{many:.1f} CPU s, which is {many / few:.1f} times the time for 1,000 schools. The first "
        f"of them, with its compilation, takes {peak:,.0f} MB. A logistic model with an infinite "
        "estimate and a variance of 0 takes "
        f"{cold.seconds / start:.1f} starts for its fit and summary, or "
        f"{cached.seconds / start:.1f} with a full cache."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="of analyses; the default is all eight")
    parser.add_argument(
        "--only", choices=("analyses", "hard", "drawn"), nargs="+", help="some parts"
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1, help="as for make agreement")
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--publish", action="store_true", help="rewrite the figures in the docs")
    options = parser.parse_args()
    parts = {
        "analyses": lambda: beside_r(options.names or [*ANALYSES], options.rounds),
        "hard": hard_ones,
        "drawn": lambda: mixed_models(options.seed, options.cases),
    }
    for name in options.only or parts:
        if options.publish:
            publish("benchmarks.md", name, parts[name]())
        else:
            print(parts[name]())


if __name__ == "__main__":
    main()
