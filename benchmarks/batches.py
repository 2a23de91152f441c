"""Batches and loops of small fits, on any device. Only the row beside metafor needs R."""

import functools
from unittest import mock

import jax
import numpy as np

import hola
from benchmarks import rival
from benchmarks import workloads as work
from benchmarks.rows import Peers, Rows, duration, faster, times
from benchmarks.timing import in_turns, timed
from benchmarks.workloads import META
from hola._execution.runner import Runner

MANY = 100_000


def _pymare(y: hola.Array, v: hola.Array) -> object:
    """Its studies go down the rows."""
    from pymare.estimators import VarianceBasedLikelihoodEstimator

    return VarianceBasedLikelihoodEstimator(method="ml").fit(y, v, np.ones((len(y), 1)))


def _tests(tau2: float, method: str = "rstar") -> hola.Test:
    return META.fit_many(rival.trials(MANY, tau2), ["y", "v"]).test("beta", 0.5, method)


def batches(_: Peers) -> Rows:
    for tau2 in 1.08, 0.03:
        columns = [np.ascontiguousarray(x.T) for x in rival.trials(MANY, tau2).values()]
        ours, formula, theirs = in_turns(
            timed(functools.partial(_tests, tau2), MANY),
            timed(functools.partial(_tests, tau2, "rstar_unguarded"), MANY),
            timed(functools.partial(_pymare, *columns), MANY),
        )
        what = f"ML fit + r*, each of 100,000 data sets of 10 studies, τ² = {tau2}"
        yield faster(what, ours, "PyMARE, ML fit alone", theirs)
        yield faster("the same, unguarded", formula, "PyMARE, ML fit alone", theirs)
    for name in rival.BATCHES:
        test, interval = in_turns(
            timed(functools.partial(rival.tests, name), rival.TESTS),
            timed(functools.partial(rival.intervals, name), rival.INTERVALS),
        )
        yield times(f"fit + r* interval in a batch: {name}", interval, "fit + r* test", test)


def loops(_: Peers) -> Rows:
    data, frozen = work.meta_analyses(200), META.frozen()
    y, v = (np.ascontiguousarray(x.T) for x in data.values())
    singles = [{name: x[k] for name, x in data.items()} for k in range(200)]
    ours, traced, theirs = in_turns(
        timed(lambda: [frozen.fit(one).test("beta", 0.5) for one in singles], 200),
        timed(lambda: [META.fit(one).test("beta", 0.5) for one in singles], 200),
        timed(lambda: [_pymare(y[:, k : k + 1], v[:, k : k + 1]) for k in range(200)], 200),
    )
    yield faster("one fit + r*, compiled and frozen", ours, "PyMARE, one ML fit", theirs)
    yield times("the same, traced at each fit", traced, "frozen", ours)
    fits, grid = [META.fit(one) for one in singles[:40]], np.linspace(0, 1, 1000)
    (ours,) = in_turns(timed(lambda: [fit.profile("beta", grid) for fit in fits], len(fits)))
    yield "a 1,000-point r* profile", duration(ours), "", ""
    counts = [_calls(fit) for fit in fits]
    what = "calls of compiled code for a meta-analysis's summary: median and most of 40"
    yield what, f"{np.median(counts):.0f} and {max(counts)}", "", ""


def _calls(fit: hola.Fit) -> int:
    with mock.patch.object(Runner, "_executed", autospec=True, side_effect=Runner._executed) as run:
        fit.summary()
    return run.call_count


def under_vmap(_: Peers) -> Rows:
    data = rival.trials(5000, 0.1)
    with jax.enable_x64(True):
        program = jax.jit(jax.vmap(lambda one: hola.pure.test(META, one, "beta", 0.5)))
        mapped, batch = in_turns(
            timed(lambda: jax.block_until_ready(program(data)), 5000),
            timed(lambda: META.fit_many(data, ["y", "v"]).test("beta", 0.5), 5000),
        )
    yield times("`vmap` of `hola.pure.test`, each of 5,000", mapped, "`fit_many` and `test`", batch)


def beside_metafor(r: Peers) -> Rows:
    ours, theirs = in_turns(timed(functools.partial(_tests, 0.03), MANY), r("rma"), rounds=3)
    yield faster("ML fit + r* in that batch, τ² = 0.03", ours, "metafor, in a loop", theirs)
