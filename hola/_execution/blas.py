"""Keep BLAS to one thread while a kernel runs.

hola shares a batch out over every core. BLAS's own threads would then spin and wait for cores that
are busy, and on small matrices they cost more than they gain anyway. The setting belongs to the
whole process, so the last kernel to finish puts it back.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_restore = contextlib.ExitStack()
_running = 0


@functools.cache
def _libraries() -> "ThreadpoolController":
    """Those that are loaded. Lowering a kernel that calls LAPACK has loaded SciPy's."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    global _running
    with _lock:
        if not _running:
            _restore.enter_context(_libraries().limit(limits=1))
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _restore.close()
