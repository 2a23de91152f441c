"""The slow inputs, a screen of genes, and the plan that an accelerator runs."""

import shutil
import tempfile
from pathlib import Path
from unittest import mock

import jax

import hola
from benchmarks import rival, slow_inputs
from benchmarks.first_answers import START
from benchmarks.rows import Peers, Rows, times
from benchmarks.timing import in_turns, peak_megabytes, process, timed
from hola._search import ascent


def slow_files(_: Peers) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        screen = slow_inputs.screen(Path(folder, "screen.csv"))
        for name, arguments in (slow_inputs.COMMANDS | {"`--by`, 20,000 groups": screen}).items():
            shutil.rmtree(cache, ignore_errors=True)
            run = timed(lambda a=arguments: process("-m", "hola", *a, HOLA_CACHE_DIR=str(cache)))  # type: ignore[misc]
            first, (cached, start) = run(), in_turns(run, START, rounds=3, warm_up=False)
            yield times(f"{name}: the whole command, cached", cached, "starting JAX", start)
            yield times("the same, empty cache", first, "starting JAX", start)
        peak = peak_megabytes(f"from hola._cli.main import main; main({screen!r})")
        yield "peak memory, `--by`", f"{peak:.0f} MB", "", ""


def slow_models(_: Peers) -> Rows:
    for name, prepare in slow_inputs.SLOW.items():
        ours, start = in_turns(timed(prepare()), START, rounds=1)
        yield times(f"{name}, compiled", ours, "starting JAX", start)
    large, small = in_turns(*(timed(slow_inputs.robust_test(n)) for n in (8000, 2000)), rounds=3)
    yield times("CR2, a cluster of 8,000", large, "of 2,000", small)
    yield "Hessians in the dense r interval", str(_hessians()), "", ""


def _hessians() -> int:
    """Each turn of a climb evaluates one, and is made to say so."""
    calls, stepped = [], ascent.stepped

    def counted(*arguments: object, **options: object) -> object:
        jax.debug.callback(lambda: calls.append(1))
        return stepped(*arguments, **options)  # type: ignore[arg-type]

    with (
        mock.patch.object(ascent, "stepped", counted),
        mock.patch("hola._execution.engine._runners", {}),  # compile afresh
        hola.options(cache=False),
    ):
        model, data = slow_inputs.split_plot()
        fit = model.fit(data)
        calls.clear()
        fit.confint("beta[2]", method="r")
    if not calls:
        raise RuntimeError("The climbs were not counted.")
    return len(calls)


def accelerators_plan(_: Peers) -> Rows:
    tests = lambda: rival.META.fit_many(rival.trials(20_000, 0.1), ["y", "v"]).test("beta", 0.5)
    vectorised = hola.options(vectorise=True)(tests)
    ours, own = in_turns(timed(vectorised, 20_000), timed(tests, 20_000))
    yield times("fit + r* on an accelerator's plan, each of 20,000", ours, "the CPU's", own)
