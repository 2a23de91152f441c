"""Blocks of work on an executor: other threads, other processes or other machines."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Generic, TypeVar

import jax

from hola._base.errors import HolaError
from hola._base.types import Executor
from hola._execution.options import in_force, options

_IN_FLIGHT = 256


Block = TypeVar("Block")
Result = TypeVar("Result")


def is_open(executor: Executor) -> bool:
    """Whether it still takes work. Each kind of executor has its own error for when it does not."""
    try:
        executor.submit(int)
    except Exception:
        return False
    return True


class _AsAtHome(Generic[Block, Result]):
    """A function that runs under its sender's options. A device is sent by its platform and id."""

    def __init__(self, function: Callable[[Block], Result]) -> None:
        self.function, self.chosen = function, dict(vars(in_force()))
        self.devices = [(device.platform, device.id) for device in self.chosen.pop("devices") or ()]

    def __call__(self, block: Block) -> Result:
        devices = None
        if self.devices:  # another machine may have no device with the same id
            own = jax.local_devices(backend=self.devices[0][0])
            devices = [x for x in own if (x.platform, x.id) in self.devices] or own
        with options(**self.chosen), options(devices=devices, progress=False):
            return self.function(block)


def map_blocks(
    function: Callable[[Block], Result], blocks: Iterable[Block], executor: Executor | None
) -> Iterator[Result]:
    """`function(block)` in order. `executor` is None, or has a `submit` that returns futures."""
    if executor is None:
        yield from map(function, blocks)
        return
    if not hasattr(executor, "submit"):
        raise HolaError(
            "executor must be a concurrent.futures executor or a Dask client, "
            f"not {type(executor).__name__}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise HolaError(
            "JAX deadlocks in a forked process. Make the pool with "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    function = _AsAtHome(function)
    dask = {"pure": False} if hasattr(executor, "scheduler_info") else {}
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for block in blocks:
            pending.append(executor.submit(function, block, **dask))
            if len(pending) >= _IN_FLIGHT:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
