"""A GPU's answers and times beside the CPU's. It fails if the answers differ.

It needs only hola's own dependencies. With no GPU it runs the GPU's plan on the CPU, which checks
the plan's answers and says nothing of a GPU's speed.
"""

import argparse
import functools
import platform
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import hola
from benchmarks import workloads
from hola import Array, Arrays
from studies.report import markdown, publish

_SAME = 1e-4  # in a statistic or an end, which a search finds to about the sixth decimal
_MORE_ON_A_GPU = 16  # times the data sets

Work = Callable[[], Array]


class Case(NamedTuple):
    prepare: Callable[[int], Work]  # for so many data sets, replicates or values
    members: int  # with no GPU


def _meta_analyses(count: int) -> Work:
    data = workloads.meta_analyses(count)
    return lambda: workloads.META.fit_many(data, ["y", "v"]).test("beta", 0.5).statistic


_POISSON = hola.Model(
    {"beta": hola.real(lambda d: d["X"].shape[1])},
    distribution=lambda p, d: hola.Poisson(jnp.exp(d["X"] @ p["beta"])),
)


def _poisson(count: int, size: int, rows: int = 40, of_a_ratio: bool = False) -> Work:
    rng = np.random.default_rng(1)
    X = np.c_[np.ones(rows), 0.4 * rng.normal(size=(rows, size - 1))]
    data = {"y": 1.0 * rng.poisson(4.5, (count, rows)), "X": X}
    interest = (lambda p: p["beta"][1] / p["beta"][0]) if of_a_ratio else "beta[1]"
    return lambda: _POISSON.fit_many(data).test(interest).statistic


def _line(p: Arrays, d: Arrays) -> Array:
    return p["beta"][0] + p["beta"][1] * d["x"]


def _logistic_errors(p: Arrays, d: Arrays) -> Array:
    z = (d["y"] - _line(p, d)) * jnp.exp(-p["log_scale"])
    return -z - 2 * jax.nn.softplus(-z) - p["log_scale"]


_SIMULATED = hola.Model(
    {"beta": hola.real(2), "log_scale": hola.real()},
    loglik=_logistic_errors,
    simulate=lambda key, p, d: {
        "y": _line(p, d) + jnp.exp(p["log_scale"]) * jax.random.logistic(key, d["x"].shape)
    },
)


def _simulated(count: int) -> Work:
    data = {"y": np.random.default_rng(1).logistic(size=(count, 12)), "x": np.linspace(-1, 1, 12)}
    return lambda: _SIMULATED.fit_many(data, draws=1000).test("beta[1]", method="rstar").statistic


def _profile(count: int) -> Work:
    data = {name: x[0] for name, x in workloads.meta_analyses(1).items()}
    return lambda: workloads.META.fit(data).profile("beta", np.linspace(-1, 2, count)).rstar


def _study(count: int) -> Work:
    return lambda: np.asarray(workloads.study(count).pvalues["rstar"])


def _mixed(count: int) -> Work:
    rng, group = np.random.default_rng(1), np.arange(8).repeat(4)
    y = rng.normal(size=(count, 8))[:, group] + rng.normal(size=(count, 32))
    fit = hola.regress("y ~ x + (1 | group)", {"y": y[0], "x": rng.normal(size=32), "group": group})
    return lambda: fit.model.fit_many(fit.data | {"y": y}).test("beta[1]").statistic


CASES = {
    "meta-analyses of 10 trials": Case(_meta_analyses, 16384),
    **{
        f"Poisson, 40 rows, {size} coefficients": Case(functools.partial(_poisson, size=size), 2048)
        for size in (3, 8, 9, 20)
    },
    "a ratio of two of 3": Case(functools.partial(_poisson, size=3, of_a_ratio=True), 2048),
    "400 rows, 5 coefficients": Case(functools.partial(_poisson, size=5, rows=400), 2048),
    "`loglik` and `simulate`, 1,000 draws": Case(_simulated, 256),
    "the values of a profile": Case(_profile, 1000),
    "the replicates of a study": Case(_study, 16384),
    "normal mixed models, 8 groups of 4": Case(_mixed, 256),
}


class Run(NamedTuple):
    first: float  # seconds, compilation included
    again: float
    answers: Array


def _run(work: Work) -> Run:
    began = time.perf_counter()
    work()
    compiled = time.perf_counter()
    answers = np.asarray(work())
    return Run(compiled - began, time.perf_counter() - compiled, answers)


def _compared(case: Case, has_a_gpu: bool) -> dict[str, float]:
    count = case.members * (_MORE_ON_A_GPU if has_a_gpu else 1)
    work = case.prepare(count)
    with hola.options(devices="cpu" if has_a_gpu else None, cache=False):
        cpu = _run(work)
    with hola.options(devices="gpu" if has_a_gpu else None, vectorise=True, cache=False):
        gpu = _run(work)
    alike = np.isclose(gpu.answers, cpu.answers, rtol=0, atol=_SAME, equal_nan=True)
    return {
        "count": count,
        "CPU, µs each": round(1e6 * cpu.again / count, 1),
        "GPU's plan, µs each": round(1e6 * gpu.again / count, 1),
        "CPU, first call in s": round(cpu.first, 1),
        "GPU's plan, first call in s": round(gpu.first, 1),
        "answers that differ": int(np.count_nonzero(~alike)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", metavar="WORD", default="", help="the cases that have it")
    parser.add_argument("--publish", action="store_true", help="rewrite the table in the docs")
    options, has_a_gpu = parser.parse_args(), jax.default_backend() == "gpu"
    warnings.simplefilter("ignore", hola.HolaWarning)  # any large batch has a few
    device = jax.devices()[0].device_kind if has_a_gpu else "none, so its plan ran on the CPU"
    note = f"GPU: {device}. Python {platform.python_version()}, JAX {jax.__version__}."
    print(note, flush=True)
    rows = {}
    for name in filter(lambda x: options.only in x, CASES):
        rows[name] = _compared(CASES[name], has_a_gpu)
        print(f"Done: {name}", file=sys.stderr, flush=True)
    frame = pd.DataFrame.from_dict(rows, orient="index")
    if options.publish:
        publish("benchmarks.md", "gpu", markdown(frame.astype(str)), note)
    else:
        print(markdown(frame.astype(str)))
    sys.exit(bool(frame["answers that differ"].any()))


if __name__ == "__main__":
    main()
