"""How hard the compiler is to work on a kernel."""

import enum


class Effort(enum.IntEnum):
    """Less effort compiles up to seven times sooner, and can change a result's last digits.

    So it never depends on the clock or on what ran before, but only on what is asked.
    """

    LEAST = 0  # no optimisation: about five times slower to run
    SOME = 1  # for work on whole arrays, which gains little from more
    SHARED = 2  # as SOME, for many rows at a time: hola's threads share those, so XLA's stay out
    MOST = 3  # as one native function; where that cannot be, it is SOME
    TILED = 4  # as MOST, for many data sets that take each step together
