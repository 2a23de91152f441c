"""Blocks of work on an executor: other threads, other processes or other machines."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import TypeVar

from hola._base.errors import HolaError
from hola._base.types import Executor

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
