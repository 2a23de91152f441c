"""Run a kernel over a batch, compiling it only if neither memory nor the disk has it."""

import contextlib
import contextvars
import functools
import math
import threading
import time
import types
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from hola._base.collector import uncollected
from hola._base.effort import Effort
from hola._base.settings import own_settings
from hola._base.types import Array
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced, explained
from hola._execution import cache, memory
from hola._execution.compile import Plan, Program, plan
from hola._execution.options import Options, in_force, options, thread_count
from hola._execution.packing import Packing
from hola._execution.progress import doing
from hola._execution.runner import Runner
from hola._internals import runtime
from hola._internals.fusion import compiler_settings

Result = TypeVar("Result")


class _Call(NamedTuple):
    kernel: Callable[..., object]
    static: tuple[tuple[str, Hashable], ...]
    inputs: Packing
    where: Plan
    effort: Effort


_KEPT = 256  # compiled kernels; the one used longest ago goes first
_runners: dict[_Call, Runner] = {}
_WORTH_SHARING = 256  # values. Outside the quick pass, each pattern of sharing is one more program
_FEW_LEFT = 1000  # members
_shared_before: dict[tuple[object, ...], tuple[int, ...]] = {}
_locks: dict[_Call, threading.Lock] = {}
_table = threading.Lock()
_tracing = threading.RLock()  # it holds the interpreter anyway, and in turn one compiles sooner
_waiting: contextvars.ContextVar[list[Callable[[], list[Callable[[], object]]]] | None]
_waiting = contextvars.ContextVar("waiting", default=None)


def run(
    kernel: Callable[..., Result],
    *arguments: object,
    effort: Effort = Effort.MOST,
    **static: Hashable,
) -> Result:
    """`kernel(*arguments, **static)` for each member of a batch.

    Every array has a leading axis, of the batch's length or, if it is shared, of 1.
    """
    leaves, count, call = _call(kernel, arguments, effort, static)
    runner = _recall(call) or _remember(call, call.where)
    while True:
        try:
            return runner(leaves, count)
        except jax.errors.JaxRuntimeError as error:
            where = runner.plan
            if memory.exhausted(error) and where.rows > 1:
                where = where._replace(rows=where.rows // 2)
            elif runner.loaded_from:
                cache.distrust(runner.loaded_from)
            else:
                raise
        with _table:
            _runners.pop(call, None)
        runner = _remember(call, where)


def prepare(
    kernel: Callable[..., object],
    *arguments: object,
    effort: Effort = Effort.MOST,
    **static: Hashable,
) -> None:
    """Compile what `run` would. Any error is left for that to raise."""
    with contextlib.suppress(Exception):
        call = _call(kernel, arguments, effort, static)[2]
        _remember(call, call.where)


@contextlib.contextmanager
def meanwhile(tasks: Callable[[], list[Callable[[], object]]]) -> Iterator[None]:
    """If anything inside has to be compiled, start `tasks()` beside it, on the other cores."""
    token = _waiting.set([tasks] if thread_count() > 1 else [])
    try:
        yield
    finally:
        _waiting.reset(token)


def _start_waiting_tasks() -> None:
    if waiting := _waiting.get():
        pool = ThreadPoolExecutor(2, "hola-compile")
        for task in waiting.pop()():
            pool.submit(_in_background, in_force(), task)
        pool.shutdown(wait=False)


def _in_background(chosen: Options, task: Callable[[], object]) -> None:
    if threading.main_thread().is_alive():  # the interpreter's exit waits only for those begun
        with options(**{**vars(chosen), "progress": False}):
            task()


def _call(
    kernel: Callable[..., object],
    arguments: tuple[object, ...],
    effort: Effort,
    static: dict[str, Hashable],
) -> tuple[list[Array], int, _Call]:
    leaves, tree = jax.tree.flatten(arguments)
    count, shapes = max(map(len, leaves)), tuple([x.shape[1:] for x in leaves])
    inputs = Packing(tree, shapes, tuple([x.dtype for x in leaves]))
    where = plan(1 + sum(map(math.prod, shapes)), count, effort == Effort.TILED)
    call = _Call(kernel, tuple(static.items()), inputs, where, effort)
    return leaves, count, call if where.loops else _sharing(call, leaves, count)


def _sharing(call: _Call, leaves: list[Array], count: int) -> _Call:
    """Members that step together take what they have in common just once.

    The few that are left of a batch may have more in common, and go on with its program.
    """
    if count == 1 and call.effort != Effort.TILED:
        return call
    key, least = call[:3], 0 if call.effort == Effort.TILED else _WORTH_SHARING
    shared = tuple(k for k, x in enumerate(leaves) if len(x) == 1 and x.size >= least)
    before = _shared_before.get(key)
    if before is not None and count < _FEW_LEFT and set(before) <= set(shared):
        shared = before
    inputs = call.inputs._replace(shared=shared)
    _shared_before[key] = shared
    where = plan(inputs.edges()[-1], count, call.effort == Effort.TILED)
    too_little_is_left = where.devices != call.where.devices  # for an accelerator
    return call if too_little_is_left else call._replace(inputs=inputs, where=where)


def _recall(call: _Call) -> Runner | None:
    if (runner := _runners.get(call)) is not None:
        runner.recalled = time.monotonic()
    return runner


def _remember(call: _Call, where: Plan) -> Runner:
    with doing("compiling"), _locks.setdefault(call, threading.Lock()), own_settings():
        try:
            runner = _recall(call) or _within_memory(call._replace(where=where))
            with _table:
                _runners[call] = runner
                if len(_runners) > _KEPT:
                    oldest = min(_runners, key=lambda known: _runners[known].recalled)
                    del _runners[oldest]
                    _shared_before.pop(oldest[:3], None)
        finally:
            _locks.pop(call, None)
    return runner


def _within_memory(call: _Call) -> Runner:
    """Under `vmap`, a chunk's working memory is known only once it is compiled."""
    while True:
        (executable, outputs, lapack, loaded), where = _compiled(call), call.where
        rows = memory.rows_that_fit(executable, where.rows, where.memory)
        if rows == where.rows:
            return Runner(executable, call.inputs, outputs, where, lapack, loaded)
        call = call._replace(where=where._replace(rows=rows))


class _Compiled(NamedTuple):
    executable: jax.stages.Compiled
    outputs: Packing
    lapack: bool  # whether it calls that
    loaded_from: str | None  # its name in the cache


def _compiled(call: _Call) -> _Compiled:
    shortcut, devices, static = _shortcut(call), call.where.devices, dict(call.static)
    if shortcut and (found := cache.load(shortcut, devices)):
        return _Compiled(*found, lapack=False, loaded_from=shortcut)
    what = "The function" if static.get("function") else "The model"
    with _tracing, uncollected(), explained(what, {}):
        program = Program(functools.partial(call.kernel, **static), call.inputs, call.where)
        lowered, text = program.lower(call.effort >= Effort.MOST)
    # Lowering is what readies LAPACK, so a program that calls it has no shortcut.
    name = (
        shortcut
        if shortcut and "custom_call" not in text
        else cache.name(f"{call.effort}{compiler_settings()}{text}", devices)
    )
    storable, lapack = "callback" not in text, "@lapack_" in text
    if storable and name != shortcut and (found := cache.load(name, devices)):
        return _Compiled(found[0], program.outputs, lapack, loaded_from=name)
    _start_waiting_tasks()
    hits = runtime.jax_cache_hits()
    executable = program.compile(lowered, call.effort)
    storable &= runtime.jax_cache_hits() == hits
    if storable and (name != shortcut or cache.source_stamp()):
        cache.store(name, executable, program.outputs)
    return _Compiled(executable, program.outputs, lapack, loaded_from=None)


def _shortcut(call: _Call) -> str | None:
    """A name on disk without tracing the kernel: hola's source, and the traces that it is given."""
    leaves, tree = jax.tree.flatten((call.kernel, call.static))
    parts = [_lasting(leaf) for leaf in leaves]
    if None in parts or not (stamp := cache.source_stamp()):
        return None
    flags = jax.config.values["jax_threefry_partitionable"], np.__version__
    shape = call.inputs, call.where.rows, call.where.vectorise, call.where.tiled, call.effort
    return cache.name(repr((stamp, flags, tree, parts, shape)), call.where.devices)


def _lasting(value: object) -> str | None:
    """A description that means the same in every process, if there is one."""
    if isinstance(value, Likelihood):
        parts = [_lasting(part) for part in value.identity]
        return None if None in parts else repr(parts)
    if isinstance(value, types.FunctionType) and value.__module__.startswith("hola."):
        return None if value.__closure__ else f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, Traced):
        return None if value.fingerprint.opaque else value.fingerprint.digest
    return repr(value) if isinstance(value, int | str) else None
