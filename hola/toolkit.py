"""A few helpers for building an analysis on hola.

`find_roots`, `random_numbers`, `together`, `collect_warnings` and `warn_if_unsound` are the ones
that the manual offers. The other names are here because a release had them, and no more are added.
"""

from hola._base.display import Shown, Summary, number, percent, printable, probability
from hola._base.errors import (
    check_choice,
    check_count,
    check_level,
    collect_warnings,
    quoted,
    unknown,
    warn,
)
from hola._base.figures import COLOURS, GREY, axes, fonts_for, literal, typeset
from hola._base.files import write_whole
from hola._base.portable import Portable
from hola._base.status import warn_if_unsound
from hola._base.streams import random_numbers
from hola._execution.tasks import stop_if_abandoned, together
from hola._intervals.roots import find_roots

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
