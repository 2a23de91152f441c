"""A CPU client of hola's own, and compiled programs as bytes."""

import functools
import pickle
import threading

import jax
import jaxlib
from jax.experimental import serialize_executable


@functools.cache
def inline_cpu(purpose: str = "kernels") -> tuple[jax.Device, ...]:
    """A CPU that computes in the calling thread.

    JAX's own hands each call to another thread, which takes longer than a small fit. Its setting
    for that is process-wide, so hola keeps a client of its own. What a kernel calls back to has
    another `purpose`, and another client: on the same threads, each could wait for the other.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client = make_cpu_client(asynchronous=False, num_devices=1)
        return tuple(client.local_devices())  # type: ignore[attr-defined]
    except (ImportError, TypeError):  # only speed depends on it
        return tuple(jax.local_devices()[:1])


def versions() -> tuple[str, str]:
    return jax.__version__, jaxlib.__version__


_seen = threading.local()


def jax_cache_hits() -> int:
    """In this thread. An executable that came from JAX's own cache cannot run if stored again."""
    return getattr(_seen, "hits", 0)


def _count_hits(event: str, **_: str | int) -> None:
    _seen.hits = jax_cache_hits() + (event == "/jax/compilation_cache/cache_hits")


jax.monitoring.register_event_listener(_count_hits)


def as_bytes(executable: jax.stages.Compiled) -> bytes:
    return pickle.dumps(serialize_executable.serialize(executable))


def from_bytes(content: bytes, devices: tuple[jax.Device, ...]) -> jax.stages.Compiled:
    code, inputs, outputs = pickle.loads(content)
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, backend=devices[0].client, execution_devices=devices
    )
