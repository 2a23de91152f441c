"""Run one of traced.py's functions inside a caller's program, ready for `vmap` and `grad`."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax

from hola._api.traced import Setting
from hola._api.traced_quickly import first_try
from hola._base.settings import own_settings
from hola._base.types import Arrays
from hola._execution import options
from hola._internals.derivatives import by_forward_mode

Result = TypeVar("Result")


def run(function: Callable[..., Result], setting: Setting, data: Arrays, *more: object) -> Result:
    with own_settings():
        return _compiled(
            function, setting, _vectorises(), setting.likelihood.penalties, data, *more
        )


def _vectorises() -> bool:
    """Vectorised, every member takes as many steps as the slowest, at each level of the search.

    So a loop is far quicker on a CPU. But it cannot be shared out over several devices.
    """
    chosen = options.current().vectorise
    return jax.default_backend() != "cpu" or jax.device_count() > 1 if chosen is None else chosen


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _compiled(
    function: Callable[..., Result],
    setting: Setting,
    vectorise: bool,
    _: Hashable,
    data: Arrays,
    *more: object,
) -> Result:
    # Gathering the members that need the careful pass would move rows between devices.
    quick = first_try(function, setting, data) if jax.device_count() == 1 else None
    return by_forward_mode(functools.partial(function, setting), vectorise, quick)(data, *more)
