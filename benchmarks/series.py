"""Poisson counts with a latent AR(1) series: a compiled fit's time and memory, beside glmmTMB's."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import signal

import hola
from benchmarks.analyses import a_start, by_hola
from benchmarks.timing import peak_so_far, process
from studies.report import markdown, publish

LENGTHS, BESIDE_R = (500, 1500, 5000, 50_000), 1500
BY_R = """
suppressMessages(library(glmmTMB))
d <- data.frame(y = scan("stdin", quiet = TRUE), g = 1); d$t <- factor(seq_len(nrow(d)))
work <- function() glmmTMB(y ~ ar1(t + 0 | g), d, poisson)
invisible(work()); spent <- system.time(fit <- work())
cat(sum(spent[1:2]), format(as.numeric(logLik(fit)), digits = 12))
"""


def counts(length: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.poisson(np.exp(1 + signal.lfilter([0.3], [1, -0.8], rng.normal(size=length))))


def timed(length: int) -> None:
    """It prints the CPU seconds once compiled, the log-likelihood and the peak MB."""
    data = {"y": counts(length), "t": np.arange(length)}
    hola.regress("y ~ ar1(t)", data, "poisson")
    began = time.process_time()
    loglik = hola.regress("y ~ ar1(t)", data, "poisson").loglik
    peak = peak_so_far()
    sys.stdout.write(f"{time.process_time() - began} {loglik} {peak:,.0f}")


def volatility() -> None:
    """It prints the status of an r* test. The data are the last 400 returns of MASS's SP500."""
    y = np.loadtxt(Path(__file__).with_name("data") / "sp500.csv")
    model = hola.Model(
        {"mean": hola.real(), "var": hola.nonnegative(), "rho": hola.between(-1, 1)},
        latent=lambda p, d: {"h": hola.AR1(p["mean"] + 0 * y, var=p["var"], rho=p["rho"])},
        distribution=lambda p, d: hola.Normal(0.0, var=jnp.exp(p["h"])),
        start=lambda d: {"mean": 0.0, "var": 0.3, "rho": 0.9},
    )
    print(model.fit({"y": y - y.mean()}).test("rho", 0.8).status)


def first_answer() -> str:
    cold, cached = by_hola("-c", "from benchmarks.series import volatility; volatility()")
    start = a_start()
    return (
        f"A model of stochastic volatility in 400 returns gives its fit and an r\\* test in "
        f"{cold.seconds / start:.1f} starts of CPU time, or {cached.seconds / start:.1f} with a "
        f"full cache. The test's status is `{cached.last_word}`."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="rewrite the table in the docs")
    options, given = parser.parse_args(), " ".join(map(str, counts(BESIDE_R)))
    printed = {
        f"hola, {n:,}": process("-c", f"from benchmarks.series import *; timed({n})")
        for n in LENGTHS
    }
    theirs = subprocess.check_output(["Rscript", "-e", BY_R], input=given, text=True)
    printed[f"glmmTMB, {BESIDE_R:,}"] = theirs
    rows = {}
    for name, text in printed.items():
        seconds, loglik, *peak = text.split()
        rows[name] = [f"{float(seconds):.2f}", f"{float(loglik):.4f}", "".join(peak)]
    columns = ["CPU seconds", "log-likelihood", "peak MB"]
    table = markdown(pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("counts"))
    parts = table, first_answer()
    publish("benchmarks.md", "series", *parts) if options.publish else print(*parts, sep="\n\n")


if __name__ == "__main__":
    main()
