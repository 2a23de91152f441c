"""A model with a batch of data: what every step starts from. One data set is a batch of one."""

import dataclasses
import math
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Protocol, Self, TypeVar

import numpy as np
from jax import lax

from hola._base.effort import Effort
from hola._base.portable import Portable
from hola._base.streams import Purpose, streams
from hola._base.types import Arrays, Batch
from hola._core.batch import namespace, shared_or
from hola._core.kept import Kept
from hola._declaration.edges import STIFFNESS
from hola._declaration.layout import Layout
from hola._declaration.likelihood import Likelihood
from hola._declaration.restriction import RESTRICTION, restriction_in
from hola._declaration.specification import Specification
from hola._expectation.jackknife import BINS

Result = TypeVar("Result")

ROUND = 1000  # draws in one round of a simulated K
_FEW_DRAWS = 100
_LARGEST_BLOCK = 10  # with latent effects, unless there are more parameters
_CHEAP_BLOCK = 2000  # terms, which take no longer than the calls that compute them
_MOST_TILTED = 32  # parameters
_MANY, _LONG_PROFILE, VERY_MANY = 256, 1000, 4096  # rows
_UNUSED_STREAM = np.zeros((1, 2), np.uint32)


class Executor(Protocol):
    """Runs `kernel(*arguments, **static)` for each member. A shared array has one row."""

    def __call__(
        self,
        kernel: Callable[..., Result],
        *arguments: object,
        effort: Effort = ...,
        **static: Hashable,
    ) -> Result: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Restated:
    """The members are one fit in other coordinates, so they can all use its draws."""

    problem: "Problem"
    estimate: Batch  # its θ
    errors: Batch  # and the scale of each coordinate
    basis: Batch  # for each member, the matrix that turns its coordinates into that fit's

    def take(self, members: np.ndarray) -> "Restated":
        return dataclasses.replace(self, basis=self.basis[members])


@dataclasses.dataclass(frozen=True, eq=False)
class Problem(Portable):
    likelihood: Likelihood
    execute: Executor
    data: Arrays  # each entry has a row for each member, or one that they share
    invalid: Batch
    seed: int | Batch
    draws: int | None  # None lets them grow
    replicate: Batch  # names each member's random numbers
    optimizer: Hashable = None
    units: int | None = None  # before padding
    alone: bool = False  # one data set, and no loop: its user is waiting for a first answer
    start: Batch | None = None  # the user's, with NaN for what it does not give
    origin: np.ndarray | None = None  # each member's place before any `take`
    waiting: bool = True  # not in a loop, as a frozen model is: a first answer is what counts
    rows: int = 0  # the most members before any `take`, so that a part finds its kernels compiled
    kept: Kept = dataclasses.field(default_factory=Kept)
    held: Batch | None = None  # the values at which some coordinates stay, and NaN for the rest
    restated: "Restated | None" = None

    @property
    def count(self) -> int:
        return len(self.invalid)

    @property
    def xp(self) -> ModuleType:
        """NumPy, or under a trace jax.numpy."""
        return namespace(self.invalid)

    @property
    def traced(self) -> bool:
        return not isinstance(self.invalid, np.ndarray)

    @property
    def model(self) -> Specification:
        return self.likelihood.model

    @property
    def layout(self) -> Layout:
        return self.likelihood.layout

    @property
    def values(self) -> int:
        """How many numbers each data set has."""
        return sum([entry.size // len(entry) for entry in self.data.values()])

    @property
    def repeats_work(self) -> bool:
        """Whether there is enough to repay compiling the quick pass's answers."""
        return not self.waiting or self.is_large

    @property
    def is_large(self) -> bool:
        return max(self.count, self.rows) >= _MANY

    @property
    def in_tiles(self) -> bool:
        """Whether there is enough to repay compiling them for tiles, which takes longer.

        The rows of a lone fit are a profile's values. They keep in step, and so gain the most.
        """
        return max(self.count, self.rows) >= (_LONG_PROFILE if self.alone else VERY_MANY)

    @property
    def tilts(self) -> bool:
        """Whether the fit's kernel takes a constraint as data. That costs each step a little."""
        plain = not self.traced and not self.optimizer and self.likelihood.scanned is None
        return plain and 1 < self.layout.size <= _MOST_TILTED

    @property
    def dropped(self) -> Batch | None:
        """Marks the coordinates that are `held`. They take no part in any statistic."""
        return None if self.held is None else ~np.isnan(self.held)

    @property
    def unrestricted(self) -> Self:
        """Without any penalty of the restricted likelihood, which is no part of K."""
        if restriction_in(self.data) is None:
            return self
        data = {name: x for name, x in self.data.items() if not name.startswith(RESTRICTION)}
        return dataclasses.replace(self, data=data)

    @property
    def edged(self) -> Batch | bool:
        """Marks those whose likelihood goes on past a probability of 0 or 1, or a mean of 0."""
        return STIFFNESS in self.data and self.data[STIFFNESS] > 0

    def with_entry(self, name: str, values: Batch | float) -> Self:
        return dataclasses.replace(self, data={**self.data, name: np.atleast_1d(values)})

    @property
    def simulated(self) -> bool:
        return self.likelihood.can_simulate and not self.likelihood.closed_form

    @property
    def costly_expectation(self) -> bool:
        """Whether K takes so long, to compile or to run, that NumPy will do for a formula."""
        return self.simulated or self.likelihood.integration == "exact"

    @property
    def round(self) -> int:
        """Draws in one round. They are fewer where each needs an integral over latent effects.

        Independent units pool their draws, and each block spends one on the mean.
        """
        if not self.likelihood.effects:
            return ROUND
        most = min(max(_LARGEST_BLOCK, self.layout.size), ROUND // BINS)
        pooled = 1 + math.ceil(ROUND / (BINS * math.prod(self.likelihood.units)))
        cheap = _CHEAP_BLOCK // self.likelihood.work
        return BINS * (most if self.draws else min(most, max(pooled, cheap)))

    @property
    def with_few_draws(self) -> Self:
        """For a large batch, where K is wanted only roughly. A lone fit's draws are kept anyway."""
        few = self.simulated and self.is_large and not self.likelihood.effects
        return (
            dataclasses.replace(self, draws=min(self.draws or ROUND, _FEW_DRAWS)) if few else self
        )

    @property
    def first_rounds(self) -> int:
        return math.ceil((self.draws or self.round) / self.round)

    @property
    def block(self) -> int:
        """Draws in one block: there are `BINS` blocks in a round."""
        return max(math.ceil((self.draws or self.round) / (BINS * self.first_rounds)), 2)

    def run(
        self,
        kernel: Callable[..., Result],
        *arguments: object,
        effort: Effort = Effort.MOST,
        **static: Hashable,
    ) -> Result:
        """`kernel(data, *arguments, likelihood=, **static)` for each member."""
        return self.execute(
            kernel, self.data, *arguments, effort=effort, likelihood=self.likelihood, **static
        )

    def search(
        self, kernel: Callable[..., Result], *arguments: object, **static: Hashable
    ) -> Result:
        """As `run`, but no derivative goes through the iterations: see implicit.py."""
        inputs = (
            lax.stop_gradient((self.data, *arguments)) if self.traced else (self.data, *arguments)
        )
        return self.execute(
            kernel, *inputs, effort=Effort.MOST, likelihood=self.likelihood, **static
        )

    def stream(self, purpose: Purpose, *more: int | Batch) -> Batch:
        if purpose == Purpose.EXPECTATION and not self.simulated:
            return _UNUSED_STREAM
        return streams(self.seed, purpose, self.replicate, *more)

    def take(self, members: np.ndarray) -> Self:
        part = object.__new__(type(self))  # `dataclasses.replace` is slow, and this is a hot path
        vars(part).update(
            vars(self),
            data={name: shared_or(value, members) for name, value in self.data.items()},
            invalid=self.invalid[members],
            rows=max(self.count, self.rows),
            replicate=shared_or(self.replicate, members),
            start=None if self.start is None else shared_or(self.start, members),
            held=None if self.held is None else shared_or(self.held, members),
            restated=self.restated and self.restated.take(members),
            origin=members if self.origin is None else self.origin[members],
        )
        return part

    def require_expectation(self, what: str) -> None:
        self.likelihood.require_expectation(what)
