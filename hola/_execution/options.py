"""Where and how kernels run. No option changes a result beyond rounding."""

import contextlib
import contextvars
import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from hola._base.errors import HolaError, check_count
from hola._base.settings import callers_devices


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    threads: int | None = None
    chunk: int | None = None
    devices: tuple[jax.Device, ...] | None = None
    vectorise: bool | None = None
    cache: str | os.PathLike[str] | bool | None = None
    memory: int | None = None
    progress: bool | None = None


_current: contextvars.ContextVar[Options | None] = contextvars.ContextVar("options", default=None)
_DEFAULT = Options()


def current() -> Options:
    return _current.get() or _DEFAULT


def in_force() -> Options:
    """The options, with any devices that JAX's own settings choose. For another thread, too."""
    chosen = current()
    devices = None if chosen.devices else callers_devices()
    if devices is None or list(devices) == jax.local_devices():  # which is no choice
        return chosen
    return dataclasses.replace(chosen, devices=devices)


def thread_count() -> int:
    if threads := current().threads:
        return threads
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def options(
    *,
    threads: int | None = None,
    chunk: int | None = None,
    devices: str | Sequence[jax.Device] | None = None,
    vectorise: bool | None = None,
    cache: str | os.PathLike[str] | bool | None = None,
    memory: int | None = None,
    progress: bool | None = None,
) -> Iterator[None]:
    """Set, inside a `with` block and for this thread, how hola runs.

    Args:
        threads: how many threads share a batch. The default is every core.
        chunk: the most data sets in one call to a device.
        devices: a platform ("cpu", "gpu") or a list of JAX devices to shard batches over. The
            default is what `jax.set_mesh` or `jax.default_device` says, or else every device of
            JAX's default platform.
        vectorise: run a chunk under `vmap` (the default on accelerators) and not in a loop. It
            also says which of the two a `vmap` of `hola.pure` does.
        cache: the folder for compiled kernels, or False for none.
        memory: the most bytes that a chunk may take on a device under `vmap`. The default is half
            of an accelerator's memory, or a quarter of the computer's.
        progress: show on stderr what is taking over two seconds. By default that is done in a
            terminal or a notebook.

    >>> with hola.options(threads=1, cache=False):
    ...     fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3], "v": [1, 1, 1]})
    """
    if isinstance(devices, str):
        try:
            devices = jax.local_devices(backend=devices)
        except RuntimeError as error:
            raise HolaError(f"JAX has no {devices!r} device: {error}") from None
    if devices is not None and not (devices and all(isinstance(d, jax.Device) for d in devices)):
        raise HolaError("devices must be a platform's name or a list of JAX devices.")
    given: dict[str, Any] = {
        "threads": None if threads is None else check_count("threads", threads, 1),
        "chunk": None if chunk is None else check_count("chunk", chunk, 1),
        "devices": None if devices is None else tuple(devices),
        "vectorise": vectorise,
        "cache": cache,
        "progress": progress,
        "memory": None if memory is None else check_count("memory", memory, 1, 2**53),
    }
    changes = {name: value for name, value in given.items() if value is not None}
    token = _current.set(dataclasses.replace(current(), **changes))
    try:
        yield
    finally:
        _current.reset(token)
