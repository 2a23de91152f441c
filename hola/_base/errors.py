"""Errors and warnings, and the argument checks that several layers share."""

import contextlib
import contextvars
import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from types import FrameType


class HolaError(ValueError):
    """The model, the data or an argument is at fault. The message names the cause."""


class HolaWarning(UserWarning):
    """A result needs a look before it is used."""


_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("notes", default=None)


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather hola's warnings in a list. Unlike `warnings.catch_warnings`, safe in threads.

    >>> with hola.toolkit.collect_warnings() as said:
    ...     hola.toolkit.warn_if_unsound("The fit", np.array([hola.Status.NOT_CONVERGED]))
    >>> len(said)
    1
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn at the first line outside hola, so that each of a user's calls is told once."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "hola":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HolaWarning, stacklevel=level)


def quoted(names: Iterable[object], most: int = 12) -> str:
    """Names for a message."""
    shown = [repr(name) for name in names]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def unknown(kind: str, name: object, known: Iterable[str]) -> HolaError:
    """The error for a name that is not among those known."""
    known = list(known)
    close = difflib.get_close_matches(str(name), [str(k) for k in known], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return HolaError(f"Unknown {kind} {name!r}: choose from {quoted(known, 20)}.{hint}")


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Raise `unknown`'s error unless `name` is known."""
    known = list(known)
    if not isinstance(name, str) or name not in known:
        raise unknown(kind, name, known)


def check_count(name: str, value: float, least: int, most: int = 2**31 - 1) -> int:
    """`value` as an integer, or an error that names it."""
    within = isinstance(value, (int, numbers.Real)) and least <= float(value) <= most
    if not within or value % 1 or isinstance(value, bool):
        raise HolaError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def check_seed(seed: int) -> int:
    return check_count("seed", seed, 0, 2**53)


def check_level(level: float) -> float:
    """A confidence level, or an error."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise HolaError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
