"""Run a kernel over a batch, compiling it only if neither memory nor the disk has it."""

import collections
import functools
import threading
import types
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np

from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced, explained
from hola._execution import cache, memory
from hola._execution.compile import Plan, Program, plan
from hola._execution.packing import Packing
from hola._execution.runner import Runner
from hola._settings import own_settings

Result = TypeVar("Result")

_KEPT = 256  # compiled kernels; the one used longest ago goes first
_runners: collections.OrderedDict[Hashable, Runner] = collections.OrderedDict()
_locks: dict[Hashable, threading.Lock] = {}
_table = threading.Lock()
_tracing = threading.RLock()  # it holds the interpreter anyway, and in turn one compiles sooner


def run(kernel: Callable[..., Result], *arguments: object, **static: Hashable) -> Result:
    """`kernel(*arguments, **static)` for each member of a batch.

    Every array has a leading axis, of the batch's length or, if it is shared, of 1.
    """
    leaves, tree = jax.tree.flatten(arguments)
    count = max(map(len, leaves))
    inputs = Packing(tree, tuple([x.shape[1:] for x in leaves]), tuple([x.dtype for x in leaves]))
    where = plan(1 + sum([x.size // len(x) for x in leaves]), count)
    key = kernel, inputs, where, tuple(static.items())
    build = functools.partial(_within_memory, kernel, static, inputs)
    runner = _recall(key) or _remember(key, lambda: build(where))
    while True:
        try:
            return runner(leaves, count)
        except jax.errors.JaxRuntimeError as error:
            if not memory.exhausted(error) or runner.plan.rows == 1:
                raise
        with _table:
            _runners.pop(key, None)
        half = runner.plan._replace(rows=runner.plan.rows // 2)
        runner = _remember(key, functools.partial(build, half))


def _recall(key: Hashable) -> Runner | None:
    with _table:
        if (runner := _runners.get(key)) is not None:
            _runners.move_to_end(key)
        return runner


def _remember(key: Hashable, build: Callable[[], Runner]) -> Runner:
    with _locks.setdefault(key, threading.Lock()), own_settings():
        try:
            runner = _recall(key) or build()
            with _table:
                _runners[key] = runner
                if len(_runners) > _KEPT:
                    _runners.popitem(last=False)
        finally:
            _locks.pop(key, None)
    return runner


def _within_memory(
    kernel: Callable[..., object],
    static: dict[str, Hashable],
    inputs: Packing,
    where: Plan,
) -> Runner:
    """Under `vmap`, a chunk's working memory is known only once it is compiled."""
    while True:
        executable, outputs = _compiled(kernel, static, inputs, where)
        rows = memory.rows_that_fit(executable, where.rows, where.memory)
        if rows == where.rows:
            return Runner(executable, inputs, outputs, where)
        where = where._replace(rows=rows)


def _compiled(
    kernel: Callable[..., object],
    static: dict[str, Hashable],
    inputs: Packing,
    where: Plan,
) -> tuple[jax.stages.Compiled, Packing]:
    shortcut = _shortcut(kernel, static, inputs, where)
    if shortcut and (found := cache.load(shortcut, where.devices)):
        return found
    with _tracing, explained("The function" if static.get("function") else "The model", {}):
        program = Program(functools.partial(kernel, **static), inputs, where)
        lowered, text = program.lower()
    # Lowering is what readies LAPACK, so a program that calls it has no shortcut.
    name = shortcut if shortcut and "custom_call" not in text else cache.name(text, where.devices)
    storable = "callback" not in text
    if storable and name != shortcut and (found := cache.load(name, where.devices)):
        return found[0], program.outputs
    executable = program.compile(lowered)
    if storable and (name != shortcut or cache.source_stamp()):
        cache.store(name, executable, program.outputs)
    return executable, program.outputs


def _shortcut(
    kernel: Callable[..., object],
    static: dict[str, Hashable],
    inputs: Packing,
    where: Plan,
) -> str | None:
    """A name on disk without tracing the kernel: hola's source, and the traces that it is given."""
    parts = [_lasting(x) for x in jax.tree.leaves(static)]
    if None in parts or not kernel.__module__.startswith("hola."):
        return None
    if not (stamp := cache.source_stamp()):
        return None
    flags = jax.config.values["jax_threefry_partitionable"], np.__version__
    call = kernel.__module__, kernel.__name__, jax.tree.structure(static), parts, inputs
    return cache.name(repr((stamp, flags, call, where.rows, where.vectorise)), where.devices)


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
