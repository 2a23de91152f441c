"""The slow inputs, a screen of genes, and the plan that an accelerator runs."""

import collections
import contextlib
import dataclasses
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import jax

import hola
from benchmarks import rival, slow_inputs
from benchmarks.first_answers import START
from benchmarks.rows import Peers, Rows, times
from benchmarks.timing import in_turns, peak_megabytes, process, timed
from hola import Array
from hola._execution.runner import Runner
from hola._search import ascent


def slow_files(_: Peers) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        screen = slow_inputs.screen(Path(folder, "screen.csv"))
        for name, arguments in (slow_inputs.COMMANDS | {"`--by`, 20,000 groups": screen}).items():
            shutil.rmtree(cache, ignore_errors=True)
            run = timed(lambda a=arguments: process("-m", "hola", *a, HOLA_CACHE_DIR=str(cache)))  # type: ignore[misc]
            first, (cached, start) = run(), in_turns(run, START, rounds=3, warm_up=False)
            yield times(
                f"{name}: the whole command, cached", cached, "starting JAX", start, "at most 4×"
            )
            yield times("the same, empty cache", first, "starting JAX", start, "at most 12×")
        peak = peak_megabytes(f"from hola._cli.main import main; main({screen!r})")
        yield "peak memory, `--by`", f"{peak:.0f} MB", "", "", "under 500 MB"


def slow_models(_: Peers) -> Rows:
    for name, prepare in slow_inputs.SLOW.items():
        ours, start = in_turns(timed(prepare()), START, rounds=1)
        yield times(f"{name}, compiled", ours, "starting JAX", start, "")
    large, small = in_turns(*(timed(slow_inputs.robust_test(n)) for n in (8000, 2000)), rounds=3)
    yield times("CR2, a cluster of 8,000", large, "of 2,000", small, "linear: 4×")
    yield "Hessians in the dense r interval", str(_hessians()), "", "", "at most 60"


def _hessians() -> int:
    """Each turn of a climb evaluates one, and is made to say so."""
    calls, stepped = [], ascent.stepped

    def counted(*arguments: object) -> object:
        jax.debug.callback(lambda: calls.append(1))
        return stepped(*arguments)  # type: ignore[arg-type]

    with (
        mock.patch.object(ascent, "stepped", counted),
        mock.patch("hola._execution.engine._runners", collections.OrderedDict()),  # compile afresh
        hola.options(cache=False),
    ):
        model, data = slow_inputs.split_plot()
        fit = model.fit(data)
        calls.clear()
        fit.confint("beta[2]", method="r")
    if not calls:
        raise RuntimeError("The climbs were not counted.")
    return len(calls)


@dataclasses.dataclass
class Traffic:
    trips: int = 0
    wanted: int = 0
    computed: int = 0


@contextlib.contextmanager
def traffic() -> Iterator[Traffic]:
    seen, chunk = Traffic(), Runner._chunk

    def counted(self: Runner, leaves: list[Array], start: int, stop: int) -> Array:
        seen.trips, seen.wanted = seen.trips + 1, seen.wanted + stop - start
        seen.computed += self.plan.rows
        return chunk(self, leaves, start, stop)

    with mock.patch.object(Runner, "_chunk", counted), hola.options(threads=1):
        yield seen


def accelerators_plan(_: Peers) -> Rows:
    def vectorised(work: Callable[[], object]) -> Callable[[], object]:
        return hola.options(vectorise=True)(work)

    fits = lambda: rival.META.fit_many(rival.trials(20_000, 0.1), ["y", "v"])
    ours, own = in_turns(timed(vectorised(fits), 20_000), timed(fits, 20_000))
    yield times("`fit_many` on an accelerator's plan", ours, "the CPU's", own, "at most 1.5×")
    with traffic() as seen:
        vectorised(
            lambda: rival.META.fit_many(rival.trials(2000, 0.1), ["y", "v"]).test("beta", 0.5)
        )()
    waste = f"{seen.computed / seen.wanted:.2f}"
    yield (
        "on it, rows computed for each one wanted, in 2,000 fits with r*",
        waste,
        "",
        "",
        "at most 1.5",
    )
    fit = rival.META.fit(rival.one(0))
    with traffic() as seen:
        vectorised(fit.summary)()
    yield "on it, round trips for a summary", str(seen.trips), "", "", "at most 10"
