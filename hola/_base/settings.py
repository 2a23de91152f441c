"""JAX's settings while hola works, whatever the caller has chosen for its own code."""

import contextlib
from collections.abc import Iterator

import jax

from hola._base.errors import HolaError

# Searches step through NaN and ∞ on purpose, formulas broadcast, and data start on the host.
_NEEDED = [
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


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """For this thread alone. A setting that is right, or unset, is left: this is on a hot path."""
    with contextlib.ExitStack() as stack:
        for name, needed, manager in _NEEDED:
            if getattr(jax.config, name) not in (needed, None):
                stack.enter_context(manager(needed))  # type: ignore[operator]
        yield


def check_float64(what: str) -> None:
    if not jax.enable_x64.value:
        raise HolaError(
            f'{what} needs float64. Call jax.config.update("jax_enable_x64", True) at the start, '
            "or work inside `with jax.enable_x64(True):`."
        )
