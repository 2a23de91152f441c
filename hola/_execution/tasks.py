"""Separate tasks side by side, which all stop when their caller does."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from hola._base.errors import collect_warnings
from hola._execution.options import in_force, options, thread_count

_abandoned: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("abandoned")
_NEVER = threading.Event()


def together(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    """Run `tasks` in threads, so that their kernels compile side by side, without warnings.

    >>> hola.toolkit.together([lambda: 1, lambda: 2])
    [1, 2]
    """
    abandoned, devices = threading.Event(), in_force().devices

    def quietly(task: Callable[[], Any]) -> Any:
        _abandoned.set(abandoned)
        with collect_warnings(), options(devices=devices):
            return task()

    pool = ThreadPoolExecutor(thread_count() + 1)
    try:
        futures = [pool.submit(contextvars.copy_context().run, quietly, task) for task in tasks]
        return [future.result() for future in futures]
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def stop_if_abandoned() -> None:
    """Ctrl-C reaches the main thread alone, so long work in a task has to ask."""
    if _abandoned.get(_NEVER).is_set():
        raise CancelledError
