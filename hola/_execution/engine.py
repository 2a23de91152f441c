"""A model bound to data of given shapes, with the kernels compiled for it."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from hola._declaration.specification import Specification
from hola._declaration.tracing import bind, explained
from hola._errors import HolaError
from hola._execution import cache
from hola._execution.bundled import bundled_name, source_stamp
from hola._execution.compile import Plan, Program, plan
from hola._execution.packing import Packing
from hola._execution.runner import Runner
from hola._execution.snapshot import Snapshot, snapshot
from hola._types import Arrays

_KEPT = 64  # engines for a model, and kernels for an engine
_PLAIN = (int, str, type(None))
# Tracing holds the interpreter anyway; one lock also keeps snapshots and traces in step.
_tracing = threading.RLock()


class _Memory:
    """What is kept of one model between calls."""

    def __init__(self, model: Specification) -> None:
        self.functions = None if bundled_name(model) else model._functions()
        self.engines: dict[Hashable, Engine] = {}
        self.volatile: set[tuple[Any, ...]] = set()  # what tracing itself changes, as a counter

    def state(self) -> Snapshot:
        return {} if self.functions is None else snapshot(self.functions)

    def differences(self, then: Snapshot) -> set[tuple[Any, ...]]:
        now = self.state()
        if now == then:
            return set()
        changed = {path for path in now.keys() | then.keys() if now.get(path) != then.get(path)}
        return {p for p in changed if not any(p[: len(v)] == v for v in self.volatile)}

    def traced(self, trace: Callable[[], Any]) -> Any:
        before = self.state()
        try:
            return trace()
        finally:
            # A list that tracing grows is volatile as a whole.
            self.volatile |= {p if p in before else p[:-1] for p in self.differences(before)}


def engine_for(model: Specification, batch: Arrays) -> "Engine":
    key = tuple((name, value.shape[1:], value.dtype) for name, value in batch.items())
    memory = vars(model).get("_memory") or vars(model).setdefault("_memory", _Memory(model))
    engine = memory.engines.get(key)
    if engine is None or memory.differences(engine.state):
        with _tracing:
            engine = memory.engines.get(key)
            if engine is None or memory.differences(engine.state):
                engine = _keep(memory.engines, key, Engine(model, memory, batch))
    return engine


def _keep(kept: dict[Hashable, Any], key: Hashable, value: Any) -> Any:
    kept[key] = value
    if len(kept) > _KEPT:
        kept.pop(next(iter(kept)), None)
    return value


class Engine:
    def __init__(self, model: Specification, memory: _Memory, batch: Arrays) -> None:
        example = {name: value[0] for name, value in batch.items()}
        self.state = memory.state()
        self.likelihood = memory.traced(lambda: bind(model, example))
        self._memory = memory
        self._runners: dict[Hashable, Runner] = {}
        self._checked: dict[Hashable, None] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def run(self, kernel: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        """`kernel(likelihood, *arguments, **static)` for each member of a batch.

        Every array has a leading axis, of the batch's length or, if it is shared, of 1.
        """
        leaves, tree = jax.tree.flatten(arguments)
        count = max(map(len, leaves))
        inputs = Packing(
            tree, tuple([x.shape[1:] for x in leaves]), tuple([x.dtype for x in leaves])
        )
        where = plan(1 + sum([x.size // len(x) for x in leaves]), count)
        key = kernel, inputs, where, tuple([(k, _identity(v)) for k, v in static.items()])
        runner = self._runners.get(key)
        if runner is None:
            with self._locks.setdefault(key, threading.Lock()), jax.enable_x64(True):
                runner = self._runners.get(key) or self._compile(kernel, static, inputs, where)
                _keep(self._runners, key, runner)
                self._locks.pop(key, None)
        return runner(leaves, count)

    def check_once(self, check: Callable[[Any], None], function: Any) -> None:
        """`check(function)`, unless a function like it has passed: tracing outlasts a test."""
        if (key := _identity(function)) not in self._checked:
            check(function)
            _keep(self._checked, key, None)

    def program(
        self, kernel: Callable[..., Any], static: dict[str, Any], inputs: Packing, where: Plan
    ) -> Program:
        bound = functools.partial(kernel, self.likelihood, **static)
        what = "The function" if static.get("function") else "The model"
        with _tracing, explained(what, {}):
            if self._memory.differences(self.state):
                raise HolaError(
                    "The model's code, or a variable that it reads, has changed since this fit "
                    "was made. Fit again, or pass such values in the data."
                )
            return self._memory.traced(lambda: Program(bound, inputs, where))

    def _compile(
        self, kernel: Callable[..., Any], static: dict[str, Any], inputs: Packing, where: Plan
    ) -> Runner:
        shortcut = self._shortcut(kernel, static, inputs, where)
        if shortcut and (found := cache.load(shortcut, where.devices)):
            return Runner(found[0], inputs, found[1], where)
        program = self.program(kernel, static, inputs, where)
        with _tracing:
            lowered, text = program.lower()
        # Lowering is what readies LAPACK, so a program that calls it has no shortcut.
        name = (
            shortcut if shortcut and "custom_call" not in text else cache.name(text, where.devices)
        )
        storable = "callback" not in text
        if storable and (found := cache.load(name, where.devices)):
            return Runner(found[0], inputs, program.outputs, where)
        executable = program.compile(lowered)
        if storable and (name != shortcut or source_stamp()):
            cache.store(name, executable, program.outputs)
        return Runner(executable, inputs, program.outputs, where)

    def _shortcut(
        self, kernel: Callable[..., Any], static: dict[str, Any], inputs: Packing, where: Plan
    ) -> str | None:
        """A name that needs no tracing, where every line of the program is hola's own."""
        model = bundled_name(self.likelihood.model)
        if not (model and all(isinstance(value, _PLAIN) for value in static.values())):
            return None
        if not (stamp := source_stamp()):
            return None
        flags = jax.config.values["jax_threefry_partitionable"], np.__version__
        parts = stamp, flags, model, kernel.__module__, kernel.__name__, static, inputs, where[1:]
        return cache.name(repr(parts), where.devices)


def _identity(value: Any) -> Hashable:
    """Functions with the same code and the same captured values share a kernel."""
    return value if isinstance(value, _PLAIN) else tuple(snapshot(value).items())
