"""What it takes to build an analysis on hola: messages, tables, plots, files, roots and threads.

`hola.meta` is written with these and the rest of the public interface, and nothing else.
"""

from collections.abc import Callable

import numpy as np

from hola._core.roots import crossing
from hola._errors import (
    check_choice,
    check_count,
    check_level,
    collect_warnings,
    quoted,
    unknown,
    warn,
)
from hola._execution.tasks import stop_if_abandoned, together
from hola._files import write_whole
from hola._portable import Portable
from hola._random import Purpose, streams
from hola._results.display import Shown, Summary, number, percent, printable, probability
from hola._results.figures import COLOURS, GREY, axes, fonts_for, literal, typeset
from hola._status import warn_if_unsound
from hola._types import Array

__all__ = [
    "COLOURS",
    "GREY",
    "Portable",
    "Shown",
    "Summary",
    "axes",
    "check_choice",
    "check_count",
    "check_level",
    "collect_warnings",
    "find_roots",
    "fonts_for",
    "literal",
    "number",
    "percent",
    "printable",
    "probability",
    "quoted",
    "random_numbers",
    "stop_if_abandoned",
    "together",
    "typeset",
    "unknown",
    "warn",
    "warn_if_unsound",
    "write_whole",
]


def find_roots(
    function: Callable[[np.ndarray, np.ndarray], Array],
    brackets: Array,
    values: Array,
    tolerance: float = 1e-12,
    resolution: float = 1e-15,
) -> np.ndarray:
    """A root in each row of `brackets`, where `function(x, rows)` rises through 0.

    `values` are the function's at the brackets' ends: at most 0, then positive or NaN. A search
    stops within `tolerance` of 0, or at a jump, once its bracket has shrunk by `resolution`.

    >>> import hola, numpy as np
    >>> squares = np.array([2.0, 9.0])
    >>> brackets = np.array([[0.0, 5.0]] * 2)
    >>> excess = lambda x, rows: x**2 - squares[rows]
    >>> hola.toolkit.find_roots(excess, brackets, brackets**2 - squares[:, None]).round(4)
    array([1.4142, 3.    ])
    """
    ends, values = np.array(brackets, float), np.array(values, float)
    excess = lambda x, notes, rows: (function(x, rows), notes)
    found = crossing(excess, ends, values, (), tolerance, resolution, np.arange(len(ends)))
    return np.asarray(found.ends[:, 0])


def random_numbers(seed: int, *names: int) -> np.random.Generator:
    """A generator that depends on its names alone, so that no order of work can change a draw.

    >>> import hola
    >>> first, again = (hola.toolkit.random_numbers(1, 7).random() for _ in range(2))
    >>> first == again
    True
    """
    return np.random.default_rng(streams(seed, Purpose.RESAMPLING, *names)[0])
