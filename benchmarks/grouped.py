"""Grouped and dense models, compiled, beside metafor and lme4."""

import runpy
from pathlib import Path

import numpy as np

import hola
from benchmarks.first_answers import START
from benchmarks.rows import Peers, Rows, times
from benchmarks.timing import in_turns, peak_megabytes, timed
from hola.models import control_rate_poisson, linear_mixed, multilevel

EXAMPLES = Path(__file__).parents[1] / "examples"
PEERS = {
    "three_levels": "rma.mv",
    "two_outcomes": "rma.mv",
    "unbalanced": "lmer",
    "random_intercept": "glmer, 21 nodes",
    "hypergeometric": "rma.glmm",
}


def clusters(count: int, slopes: bool = False) -> hola.Test:
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(count), np.resize([3, 8, 5, 11, 4], count))
    X = np.c_[np.ones(len(groups)), rng.normal(size=len(groups))]
    y = np.sum(X * rng.normal(size=(count, 2))[groups], axis=1) + rng.normal(size=len(groups))
    data = hola.blocks(groups, {"y": y, "X": X, "Z": X, "v": rng.uniform(0.1, 1, len(y))})
    return (linear_mixed if slopes else multilevel).model.fit(data).test("beta[1]")


def grouped(r: Peers) -> Rows:
    for name, peer in PEERS.items():
        e = runpy.run_path(str(EXAMPLES / f"{name}.py"))
        if name == "unbalanced":  # as `hola fit linear_mixed` does it
            e |= {"model": linear_mixed.model, "data": e["data"] | {"Z": e["data"]["X"]}}
        model = e["model"].frozen()
        work = timed(lambda m=model, e=e: m.fit(e["data"]).test(e["interest"], e["value"]), calls=3)  # type: ignore[misc]
        ours, theirs = in_turns(work, r(name), rounds=1 if name == "hypergeometric" else 5)
        yield times(f"{name}: fit + r*, frozen", ours, f"{peer}, fit alone", theirs)

    for what, slopes in ("three levels", False), ("random slopes", True):
        timers = (timed(lambda k=k, s=slopes: clusters(k, s)) for k in (1000, 100))  # type: ignore[misc]
        many, few = in_turns(*timers, rounds=3)
        yield times(f"{what}, 1,000 clusters: fit + r*", many, "100", few)
    peak = peak_megabytes("from benchmarks.grouped import clusters as c; c(1000), c(1000, True)")
    yield "peak memory, both of those", f"{peak:.0f} MB", "", ""

    series = runpy.run_path(str(EXAMPLES / "autoregression.py"))
    fit = series["model"].fit({"y": np.resize(series["data"]["y"], 50)})
    ours, start = in_turns(timed(lambda: fit.confint("rho")), START, rounds=3)
    yield times("r* interval, dense 50 × 50 covariance", ours, "starting JAX", start)

    counts = hola.datasets.load("hypertension").to_numpy()[:, 1:]
    data = {"y": counts[:, ::2], "time": counts[:, 1::2]}

    def slope() -> object:
        fit = control_rate_poisson.model.fit(data)
        return fit.test("beta1", 1.0), fit.confint("beta1")

    with hola.options(cache=False):
        seconds = timed(slope)()
    yield times(
        "control_rate_poisson, empty cache: test and interval",
        seconds,
        "starting JAX",
        start,
    )
