"""The times of a formula's ar1() term, in steps that do not depend on their unit or origin."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from hola._base.errors import HolaError, quoted
from hola._base.types import Array, Numbers
from hola._tables.column import Kind, text_of
from hola._tables.factors import level_key
from hola._tables.frames import column_of
from hola._tables.table import Table

_FEW_STEPS = 3  # in the usual gap. With more, the times are taken as continuous
_ROUNDING = 1e-4  # of a step
_MOST_WASTE, _MOST_CELLS = 4, 2**22  # cells for each time, before series share rows; and in all


class Timeline(NamedTuple):
    column: str
    categories: tuple[str, ...]  # if the times are those, each a step after the one before
    step: float  # in the column's unit
    whole: bool  # every gap is a whole number of steps, so that rho may be negative
    times: np.ndarray  # rows × cells, in steps
    restarts: np.ndarray | None  # the cells where a series begins, if a row has several
    series: dict[str, tuple[int, np.ndarray]]  # each group's first cell, and its times as given

    @classmethod
    def of(
        cls, table: Table, column: str, groups: Sequence[str], alone: bool
    ) -> tuple[Self, np.ndarray]:
        """With each row's cell. If the term is `alone`, short series may share a row."""
        if (given := table.columns[column]).kind is Kind.FACTOR and not given.declared:
            raise HolaError(
                f"ar1() needs the order of {column!r}: numbers, dates or a frame's own categories."
            )
        categories = tuple(map(text_of, given.declared))
        names, owners = np.unique(groups, return_inverse=True)
        both = np.c_[owners, _moments(table, column, categories)]
        pairs, level = np.unique(both, return_inverse=True, axis=0)
        owner, moments = pairs[:, 0].astype(int), pairs[:, 1]
        lengths, starts = np.bincount(owner), np.searchsorted(owner, range(len(names)))
        if (length := lengths.max()) < 3:
            raise HolaError(f"ar1() needs a group with three or more values of {column!r}.")
        later = np.diff(owner, prepend=-1) == 0
        gaps = np.diff(moments, prepend=0)[later]
        step, whole = _step(gaps)
        shared = alone and len(names) * length > _MOST_WASTE * len(pairs)
        firsts = _packed(lengths) if shared else length * np.arange(len(names))
        cells = firsts[owner] + np.arange(len(pairs)) - starts[owner]
        size = (cells.max() // length + 1) * length
        if size > max(_MOST_CELLS, _MOST_WASTE * len(pairs)):
            raise HolaError(
                f"Beside another random term, each of the {len(names):,} series is filled up to "
                f"the longest, of {length:,} times, which is too much. Fit the long ones apart."
            )
        steps = np.ones(size)
        steps[cells[later]] = np.round(gaps / step) if whole else gaps / step
        restarts = np.isin(np.arange(size), firsts).reshape(-1, length) if shared else None
        own = zip(firsts.tolist(), np.split(moments, starts[1:]), strict=True)
        times, series = steps.reshape(-1, length).cumsum(axis=1), dict(zip(names, own, strict=True))
        return cls(column, categories, step, whole, times, restarts, series), cells[level.ravel()]

    @property
    def note(self) -> str:
        if self.categories:
            return f"In ar1(), each category of {self.column!r} is a step after the one before."
        apart = f"In ar1(), rho is the correlation of values that are {self.step:.6g} apart in"
        return f"{apart} {self.column!r}." * (self.step != 1)

    def neighbours(self, new: Table, groups: Sequence[str]) -> np.ndarray:
        """For each row, the cells before and after it, and the steps to each or else −1."""
        known = {level_key(name): x for name, x in self.series.items()} | self.series
        moments = _moments(new, new.named(self.column), self.categories)
        found = np.tile([0.0, 0.0, -1.0, -1.0], (len(new), 1))
        for row, group, moment in zip(found, groups, moments, strict=True):
            first, times = known.get(group, known.get(level_key(group), (0, moments[:0])))
            after = np.searchsorted(times, moment + _ROUNDING * self.step)
            for side, k in enumerate((after - 1, after)):
                if 0 <= k < len(times):
                    row[side::2] = first + k, abs(times[k] - moment) / self.step
        near = np.abs(found - found.round()) < _ROUNDING
        return np.where(near, found.round(), found)


def between(rho: Numbers, neighbours: Array) -> tuple[Array, Array]:
    """The weights of a value's two neighbours, and the share of its variance that they leave."""
    steps = neighbours[:, 2:]
    links = jnp.where(steps < 0, 0.0, rho ** jnp.maximum(steps, 0))
    own, both = 1 - links**2, 1 - links.prod(axis=1) ** 2
    return links * own[:, ::-1] / both[:, None], own.prod(axis=1) / both


def _moments(table: Table, name: str, categories: tuple[str, ...]) -> np.ndarray:
    column = table.columns[name]
    if categories:
        places = {level: k for k, level in enumerate(categories)}
        found = np.array([places.get(text, -1.0) for text in column.texts])
        table.require(found >= 0, name, f"the time must be one of {quoted(categories)}")
        return found
    if column.kind is Kind.FACTOR:  # new rows may give their dates as text
        try:
            return column_of(name, np.array(column.texts, "M8[us]")).values
        except ValueError:
            return table.numbers(name)
    return column.values if column.kind is Kind.DATE else table.numbers(name)


def _step(gaps: np.ndarray) -> tuple[float, bool]:
    """One that divides every gap, if there is such; and otherwise the usual gap."""
    usual = float(np.median(gaps))
    for step in gaps.min() / np.arange(1, _FEW_STEPS + 1):
        whole = np.allclose(gaps / step, np.round(gaps / step), 0, _ROUNDING)
        if whole and usual < (_FEW_STEPS + 0.25) * step:
            return float(step), True
    return usual, False


def _packed(lengths: np.ndarray) -> np.ndarray:
    """Each series' first cell, in rows as long as the longest. Over half of them are filled."""
    firsts, at, length = np.zeros(len(lengths), int), 0, int(lengths.max())
    for k in np.argsort(-lengths, stable=True):
        firsts[k] = at + (-at % length if at % length + lengths[k] > length else 0)
        at = firsts[k] + lengths[k]
    return firsts
