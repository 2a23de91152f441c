"""A screen of negative binomial genes beside DESeq2 and edgeR, in CPU time and memory."""

import argparse
import io
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hola
from benchmarks.timing import peak_so_far, process
from studies.report import markdown, publish

GENES = 20_000
FORMULA = "~ group + offset(log(size))"


def simulated(
    genes: int, each: int, seed: int = 1, effect: np.ndarray | float = 0.0, repeats: int = 1
) -> tuple[pd.DataFrame, np.ndarray]:
    """Two groups of subjects, and their counts. With `repeats`, a subject has an effect too."""
    rng, subject = np.random.default_rng(seed), np.arange(2 * each).repeat(repeats)
    group, size = subject // each, np.exp(rng.normal(0, 0.2, len(subject)))
    logs = rng.normal(3.5, 1.8, (genes, 1)) + np.reshape(effect, (-1, 1)) * (group - 0.5)
    logs += rng.normal(0, 0.3 * (repeats > 1), (genes, 2 * each))[:, subject]
    dispersion = np.exp(rng.normal(-2, 0.7, (genes, 1)))
    counts = rng.poisson(rng.gamma(1 / dispersion, np.exp(logs) * size * dispersion))
    return pd.DataFrame({"group": group, "size": size, "subject": subject}), counts.T


def by_r(samples: pd.DataFrame, counts: np.ndarray) -> pd.DataFrame:
    """Each package's CPU seconds, and then its p-values."""
    with tempfile.TemporaryDirectory() as folder:
        samples.to_csv(Path(folder, "samples.csv"), index=False)
        np.savetxt(Path(folder, "counts.txt"), counts.T, "%d")
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), folder]
        return pd.read_csv(io.StringIO(subprocess.check_output(command, text=True)))


def timed(genes: int, intervals: bool) -> None:
    """It prints the CPU seconds once compiled, and the peak MB."""
    warnings.simplefilter("ignore", hola.HolaWarning)
    samples, counts = simulated(genes, 4)
    work = lambda y: hola.screen(
        FORMULA, samples, y, "negative_binomial", term="group", intervals=intervals
    )
    work(counts[:, :GENES])
    began = time.process_time()
    work(counts)
    peak = peak_so_far()
    sys.stdout.write(f"{time.process_time() - began} {peak}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="rewrite the table in the docs")
    options, theirs = parser.parse_args(), by_r(*simulated(GENES, 4)).iloc[0]
    rows: dict[str, list[object]] = {
        f"{name}, tests": [seconds, ""] for name, seconds in theirs.items()
    }
    for name, asked in {
        "hola, fits and default tests": (GENES, False),
        "with intervals too": (GENES, True),
        "tests of ten times the genes": (10 * GENES, False),
    }.items():
        seconds, peak = process("-c", f"from benchmarks.screens import *; timed{asked}").split()
        rows[name] = [float(seconds), f"{float(peak):,.0f}"]
    table = markdown(pd.DataFrame.from_dict(rows, "index", columns=["CPU seconds", "peak MB"]))
    publish("benchmarks.md", "screens", table) if options.publish else print(table)


if __name__ == "__main__":
    main()
