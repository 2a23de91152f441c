"""JAX's settings while hola works, whatever the caller has chosen for its own code."""

import contextlib
import operator
from collections.abc import Callable, Iterator

import jax

from hola._base.errors import HolaError

_Manager = Callable[..., contextlib.AbstractContextManager[object]]
# Searches step through NaN and ∞ on purpose, formulas broadcast, and data start on the host.
_NEEDED: list[tuple[str, object, _Manager]] = [
    ("jax_enable_x64", True, jax.enable_x64),
    ("jax_numpy_rank_promotion", "allow", jax.numpy_rank_promotion),
    ("jax_numpy_dtype_promotion", "standard", jax.numpy_dtype_promotion),
    ("jax_debug_nans", False, jax.debug_nans),
    ("jax_debug_infs", False, jax.debug_infs),
    ("jax_disable_jit", False, jax.disable_jit),
    ("jax_transfer_guard_host_to_device", "allow", jax.transfer_guard_host_to_device),
    ("jax_transfer_guard_device_to_host", "allow", jax.transfer_guard_device_to_host),
    ("jax_transfer_guard_device_to_device", "allow", jax.transfer_guard_device_to_device),
]
_values = operator.attrgetter(*(name for name, *_ in _NEEDED))


def own_settings() -> contextlib.AbstractContextManager[object]:
    """For this thread alone. A setting that is right, or unset, is left: this is on a hot path."""
    pairs = zip(_values(jax.config), _NEEDED, strict=True)
    wrong = [(x, manager) for now, (_, x, manager) in pairs if now is not None and now != x]
    if not jax.sharding.get_abstract_mesh().empty:
        wrong.append((None, _mesh))
    return wrong[0][1](wrong[0][0]) if len(wrong) == 1 else _all_of(wrong)


def _mesh(mesh: None) -> contextlib.AbstractContextManager[object]:
    """hola shards its own batches. Inside the caller's traced code, the caller's mesh stays."""
    try:
        return jax.set_mesh(mesh)
    except ValueError:
        return contextlib.nullcontext()


def callers_devices() -> tuple[jax.Device, ...] | None:
    """Those that `jax.set_mesh` or `jax.default_device` has chosen for this thread."""
    if not jax.sharding.get_abstract_mesh().empty:
        with contextlib.suppress(ValueError):  # in traced code, a mesh has no devices
            return tuple(jax.sharding.get_mesh().local_devices)
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen)[:1])
    return None if chosen is None else (chosen,)


@contextlib.contextmanager
def _all_of(changes: list[tuple[object, _Manager]]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for needed, manager in changes:
            stack.enter_context(manager(needed))
        yield


def check_float64(what: str) -> None:
    if not jax.enable_x64.value:
        raise HolaError(
            f'{what} needs float64. Call jax.config.update("jax_enable_x64", True) at the start, '
            "or work inside `with jax.enable_x64(True):`."
        )
