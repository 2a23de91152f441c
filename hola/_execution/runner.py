"""Feed a batch to a compiled kernel, chunk by chunk, from several threads."""

import contextlib
import itertools
import math
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from hola._base.settings import own_settings
from hola._base.types import Array
from hola._execution import blas, memory
from hola._execution.compile import LARGE_DATA_SET, Plan
from hola._execution.options import current, thread_count
from hola._execution.packing import Packing
from hola._execution.tasks import stop_if_abandoned
from hola._internals.lanes import LANES

_CALL_SECONDS = 0.1  # no call runs much longer, so Ctrl-C is prompt
_ALIGNMENT = 64  # bytes
_WORTH_THREADS = 1.5e-3  # seconds


class Runner:
    def __init__(
        self,
        executable: jax.stages.Compiled,
        inputs: Packing,
        outputs: Packing,
        plan: Plan,
        lapack: bool,
        loaded_from: str | None = None,
    ) -> None:
        self.loaded_from, self.recalled = loaded_from, time.monotonic()
        self._blas = blas.one_thread if lapack else contextlib.nullcontext
        self._executable, self._unpack, self.plan = executable, outputs.unpacker(), plan
        self._shared = inputs.shared
        self._in_edges, self._out_width = inputs.edges(), outputs.edges()[-1]
        self._capacity = plan.rows * len(plan.devices)
        room = plan.memory and plan.memory // max(memory.needed(executable), 1)
        self._most_at_once = sys.maxsize if room is None else max(room, 1)  # chunks that fit
        if self._in_edges[-1] > LARGE_DATA_SET:
            self._most_at_once = 1
        self._kept = threading.local()
        self._pace = _CALL_SECONDS / 2  # seconds per row; a guess until the first call

    def __call__(self, leaves: list[Array], count: int) -> Any:
        """The results for `count` members. A leaf has `count` rows, or one that is shared."""
        if count == 1 and self.plan.loops and self._capacity > 1:
            return self._unpack(self._one_row(leaves))
        results = np.empty((self._out_width, count)).T  # so that each field is contiguous
        common = [leaves[k][0] for k in self._shared]
        if common and not self.plan.tiled:  # they cross to the device once, and not in each call
            with own_settings():
                common = jax.device_put(common, self._executable.input_shardings[0][1])
        self._share([x for k, x in enumerate(leaves) if k not in self._shared], common, results)
        return self._unpack(results)

    def _one_row(self, leaves: list[Array]) -> Array:
        """In a loop over data sets, making a chunk afresh would take longer than the kernel."""
        if (rows := getattr(self._kept, "rows", None)) is None:
            rows = self._kept.rows = _aligned(self._capacity, self._in_edges[-1])
            rows[:, 0] = np.arange(len(rows)) == 0
        np.concatenate(leaves, axis=None, out=rows[0, 1:])
        return self._executed(rows, 1)[:1].copy()

    def _chunk(self, leaves: list[Array], common: list[Array], start: int, stop: int) -> Array:
        size, shape, turned = stop - start, (self._capacity, self._in_edges[-1]), self.plan.tiled
        rows = _aligned(*shape[::-1]).T if turned else np.empty(shape)
        for leaf, (a, b) in zip(leaves, itertools.pairwise(self._in_edges), strict=True):
            part = leaf if len(leaf) == 1 else leaf[start:stop]
            rows[:size, a:b] = part.reshape(len(part), b - a)
        rows[:size, 0] = 1
        if self.plan.vectorise:
            rows[size:] = rows[0]
        else:  # each device stops at its first idle row, or at the end of that row's tile
            rows[size : size + LANES * turned] = rows[0]
            rows[size:, 0] = 0
        found = self._executed(rows.T if turned else rows, size, *common)
        return (found.T if turned else found)[:size]

    def _executed(self, chunk: np.ndarray, size: int, *common: Array) -> np.ndarray:
        began = time.perf_counter()
        with own_settings(), self._blas():
            results = np.asarray(self._executable(chunk, *common))
        self._pace = (time.perf_counter() - began) / size
        return results

    def _share(self, leaves: list[Array], common: list[Array], results: Array) -> None:
        count, lock, taken = len(results), threading.Lock(), 0
        one_core = self.plan.devices[0].platform == "cpu" and len(self.plan.devices) == 1
        paced = one_core and not self.plan.vectorise
        threads = thread_count() if one_core and count * self._pace > _WORTH_THREADS else 1
        threads = min(threads, self._most_at_once)
        most = min(self._capacity, current().chunk or count)
        tile = LANES if self.plan.tiled else 1
        if paced:  # equal chunks, as many for each thread, so that none idles at the end
            chunks = threads * math.ceil(count / threads / most)
            most = min(most, tile * math.ceil(count / chunks / tile))

        def work() -> None:
            nonlocal taken
            try:
                while True:
                    stop_if_abandoned()
                    with lock:
                        in_time = tile * math.ceil(_CALL_SECONDS / self._pace / tile)
                        size = min(most, in_time) if paced else most
                        start, taken = taken, min(taken + size, count)
                        stop = taken
                    if start == stop:
                        return
                    results[start:stop] = self._chunk(leaves, common, start, stop)
            finally:  # after an error or Ctrl-C, the other threads find nothing left
                with lock:
                    taken = count

        _together(work, min(threads, count if paced else math.ceil(count / most)))


def _aligned(rows: int, width: int) -> np.ndarray:
    """An empty matrix that JAX reads in place. A large copy would be made in another thread."""
    spare = np.empty(rows * width + _ALIGNMENT // 8)
    skip = -spare.ctypes.data % _ALIGNMENT // 8
    return spare[skip : skip + rows * width].reshape(rows, width)


def _together(work: Callable[[], None], threads: int) -> None:
    if threads == 1:
        return work()
    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(work) for _ in range(threads - 1)]
        work()
        for helper in helpers:
            helper.result()
