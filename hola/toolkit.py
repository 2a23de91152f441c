"""A few helpers for building an analysis on hola."""

from hola._base.errors import collect_warnings
from hola._base.status import warn_if_unsound
from hola._base.streams import random_numbers
from hola._execution.tasks import together
from hola._intervals.roots import find_roots

__all__ = ["collect_warnings", "find_roots", "random_numbers", "together", "warn_if_unsound"]
