"""How many data sets a device can hold at once under `vmap`."""

import functools
import os

import jax

_DEVICE_SHARE = 0.5  # the rest is for the caller's own arrays, and for fragmentation
_HOST_SHARE = 0.25
_UNKNOWN = 2**31  # bytes, where the system does not say


@functools.cache
def budget(device: jax.Device) -> int:
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return int(_DEVICE_SHARE * limit)
    try:
        return int(_HOST_SHARE * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError):
        return _UNKNOWN


def needed(executable: jax.stages.Compiled) -> int:
    """Bytes on each device, by XLA's own account."""
    if (use := executable.memory_analysis()) is None:
        return 0
    return use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes


def rows_that_fit(executable: jax.stages.Compiled, rows: int, limit: int | None) -> int:
    """`rows`, halved as often as it takes. Memory is about in proportion to them."""
    over = needed(executable) / limit if limit else 0.0
    while over > 1 and rows > 1:
        over, rows = over * (rows // 2) / rows, rows // 2
    return rows


def exhausted(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)
