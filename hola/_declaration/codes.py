"""Whole numbers that came as floats or as text, and that a model uses as indices."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hola._base.errors import HolaError
from hola._base.types import Array, Arrays
from hola._declaration.source import hidden
from hola._declaration.tracing import FloatIndexError

Result = TypeVar("Result")


def with_codes(trace: Callable[[Arrays], Result], data: Arrays) -> tuple[Result, dict[str, Array]]:
    """`trace(data)`, and the data with those entries as integers that it needs to have so.

    No others are changed, since arithmetic on integers can overflow.
    """
    try:
        return trace(data), dict(data)
    except FloatIndexError:
        codes = {name: x.astype(np.int64) for name, x in data.items() if _may_index(name, x)}
    for name, x in codes.items():  # mostly there is just one
        with contextlib.suppress(HolaError):
            return trace({**data, name: x}), {**data, name: x}
    result = trace({**data, **codes})
    for name in list(codes):
        fewer = {other: x for other, x in codes.items() if other != name}
        with contextlib.suppress(FloatIndexError):
            result, codes = trace({**data, **fewer}), fewer
    return result, {**data, **codes}


def _may_index(name: str, values: Array) -> bool:
    if name == "y" or hidden(name) or not isinstance(values, np.ndarray) or values.dtype != float:
        return False
    return bool(np.all((values == values.round()) & (np.abs(values) < 2**31)))
