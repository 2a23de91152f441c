"""f(u) = log p(y | u), the log-likelihood given the effects, and its two derivatives in them."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.types import Array, Arrays
from hola._latent.arrow import Covariance, Information, Nesting, Split, rows_at, sums_by
from hola._latent.effects import DRAWN_WITH, EFFECT, Blocks, gathered, side_by_side
from hola._latent.kalman import Series
from hola._latent.structure import ABOVE, IN_TIER, OF_FACTOR, PLACES, Factor, Structure, Tier

Found = TypeVar("Found")

# A term that involves no more effects than this has its own small Hessian found. Otherwise H is
# found column by column, which takes a pass over the data for each effect in a level of each tier.
_FEW_IN_A_TERM = 8


@dataclasses.dataclass(frozen=True)
class Conditional:
    """At one θ and one data set. Effects are measured from their means."""

    structure: Structure
    function: Callable[[Arrays], Array]  # the terms, from the effects as entries of the data
    data: Arrays

    @property
    def tiers(self) -> tuple[Tier, ...]:
        return self.structure.tiers

    @property
    def nesting(self) -> Nesting:
        above = tuple(self.data[ABOVE + str(k)] for k in range(len(self.tiers) - 1))
        return Nesting(tuple(tier.levels for tier in self.tiers), above, self.tiers[-1].series)

    @property
    def zero(self) -> Split:
        return tuple(jnp.zeros((tier.levels, tier.width)) for tier in self.tiers)

    @property
    def is_drawn(self) -> bool:
        """Whether the data are one of a simulated K's draws."""
        return DRAWN_WITH + self.tiers[0].factors[0].effect.name in self.data

    def guess(self) -> Split:
        """At the mode: the effects that the data were drawn with, if they were, and otherwise 0."""
        if not self.is_drawn:
            return self.zero
        names = [x.effect.name for tier in self.tiers for x in tier.factors]
        drawn = {name: self.data[DRAWN_WITH + name] for name in names}
        return jax.linear_transpose(self.by_name, self.zero)(drawn)[0]

    def by_name(self, u: Split) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for tier, x in zip(self.tiers, u, strict=True):
            sizes = [f.effect.size if tier.crossed else f.width for f in tier.factors]
            x = self._out_of_places(x) if tier.crossed else x
            for f, part in zip(tier.factors, jax.lax.split(x, sizes, x.ndim - 1), strict=True):
                found[f.effect.name] = part.reshape(f.effect.shape)
        return found

    def _out_of_places(self, x: Array) -> Array:
        """The crossed effects, in the order of their factors."""
        return x[0] if len(x) == 1 else rows_at(self.data[PLACES], x.ravel())

    def _in_places(self, values: Array) -> Array:
        """The reverse, for the rows of `values`. A spare place gets 0."""
        _, groups, width, _ = self.tiers[-1]
        placed = values if groups == 1 else sums_by(self.data[PLACES], groups * width, values)
        return placed.reshape(groups, width, *values.shape[1:])

    def covariance(self, blocks: Blocks) -> Covariance:
        """From each effect's own blocks."""

        def of_a_tier(tier: Tier) -> Array | Series:
            own = cast(list[Array], [blocks[f.effect.name] for f in tier.factors])
            if tier.crossed:
                return self._crossed_covariance(own)
            return own[0] if tier.serial else side_by_side([gathered(x, tier.levels) for x in own])

        return tuple(map(of_a_tier, self.tiers))

    def _crossed_covariance(self, blocks: list[Array]) -> Array:
        _, groups, width, _ = self.tiers[-1]
        if all(x.shape[-1] == 1 for x in blocks):
            return self._in_places(jnp.concatenate([x.ravel() for x in blocks]))
        if groups == 1:
            return side_by_side([gathered(x, 1) for x in blocks])
        places = jax.lax.split(self.data[PLACES], [x.size // x.shape[-1] for x in blocks])
        rows = [at.reshape(x.shape[:2]) for at, x in zip(places, blocks, strict=True)]
        cells = jnp.concatenate([(x[..., None] * width + x[:, None] % width).ravel() for x in rows])
        entries = jnp.concatenate([x.ravel() for x in blocks])
        return sums_by(cells, groups * width**2, entries).reshape(groups, width, width)

    def terms(self, u: Split) -> Array:
        return self.in_their_shape(u).ravel()

    def in_their_shape(self, u: Split) -> Array:
        return self.function({EFFECT + name: x for name, x in self.by_name(u).items()})

    def total(self, terms: Array) -> Array:
        """For each unit."""
        return self.nesting.in_runs(self.by_level(terms, len(self.tiers) - 1))

    def by_level(self, terms: Array, tier: int = 0) -> Array:
        """Sums along the first axis, for each level of a tier."""
        levels = self.tiers[tier].levels
        if self.structure.by_rows:
            return terms.reshape(levels, -1, *terms.shape[1:]).sum(axis=1)
        return sums_by(self.data[IN_TIER + str(tier)], levels, terms)

    def by_level_of(self, factor: Factor, terms: Array) -> Array:
        tier = next(k for k, tier in enumerate(self.tiers) if factor in tier.factors)
        if not self.tiers[tier].crossed:
            return self.by_level(terms, tier)
        return sums_by(self.data[OF_FACTOR + factor.effect.name], factor.levels, terms)

    def directions(self) -> Split:
        """A stack, in which each moves one column of one factor, at all its levels at once.

        A term involves one level, so its slope along such a direction is its slope in one effect.
        """
        moves, count = _identities([sum(f.width for f in x.factors) for x in self.tiers])
        found: list[Array] = []
        for tier, columns in zip(self.tiers, moves, strict=True):
            if tier.crossed:
                parts = np.split(columns, np.cumsum([f.width for f in tier.factors])[:-1], axis=1)
                pairs = zip(parts, tier.factors, strict=True)
                each = np.hstack([np.tile(part, f.levels) for part, f in pairs])
                found.append(jnp.moveaxis(self._in_places(each.T), -1, 0))
            else:
                found.append(np.broadcast_to(columns[:, None], (count, tier.levels, tier.width)))
        return tuple(found)

    def slope(self, u: Split) -> Split:
        return jax.grad(lambda u: self.terms(u).sum())(u)

    def expansion(self, u: Split) -> tuple[Array, Split, Information]:
        """f by units, f′, and H = −f″."""
        few = sum(f.width for tier in self.tiers for f in tier.factors) <= _FEW_IN_A_TERM
        return self._term_by_term(u) if few else self._column_by_column(u)

    def _term_by_term(self, u: Split) -> tuple[Array, Split, Information]:
        directions = self.directions()

        def along_each(function: Callable[[Split], Found], u: Split) -> tuple[Found, Found]:
            along = lambda direction: jax.jvp(function, (u,), (direction,))
            return jax.vmap(along, out_axes=(None, -1))(directions)

        with_slopes: Callable[[Split], tuple[Array, Array]] = lambda u: along_each(self.terms, u)
        (terms, first), (_, second) = along_each(with_slopes, u)
        edges = [0, *itertools.accumulate(x.width for x in self.tiers if not x.crossed)]
        slopes, H, nested = [], [], edges[-1]
        for k, (start, stop) in enumerate(itertools.pairwise(edges)):
            slopes.append(self.by_level(first[:, start:stop], k))
            H.append(-self.by_level(second[:, start:stop, start:nested], k))
        if self.tiers[-1].crossed:
            _, groups, width, _ = self.tiers[-1]
            places = self._places_in_each_term()
            for k, (start, stop) in enumerate(itertools.pairwise(edges)):
                cells = self.data[IN_TIER + str(k)][:, None] * width + places % width
                B = _table(cells, (len(H[k]), width), second[:, nested:, start:stop])
                H[k] = jnp.concatenate([H[k], -B.mT], axis=2)
            cells = places[..., None] * width + places[:, None] % width
            slopes.append(_table(places, (groups, width), first[:, nested:]))
            H.append(-_table(cells, (groups, width, width), second[:, nested:, nested:]))
        return self.total(terms), tuple(slopes), tuple(H)

    def _places_in_each_term(self) -> Array:
        """Terms × directions: which crossed effect each direction moves in each term."""
        factors, first, entries = self.tiers[-1].factors, 0, []
        for f in factors:
            level = self.data[OF_FACTOR + f.effect.name][:, None]
            entries.append(first + f.width * level + np.arange(f.width))
            first += f.effect.size
        each = jnp.hstack(entries)
        return each if self.tiers[-1].levels == 1 else rows_at(each, self.data[PLACES])

    def _column_by_column(self, u: Split) -> tuple[Array, Split, Information]:
        widths = [tier.width for tier in self.tiers]
        moves, count = _identities(widths)
        pairs = zip(moves, u, strict=True)
        directions = tuple(jnp.broadcast_to(x[:, None], (count, *own.shape)) for x, own in pairs)
        along = lambda direction: jax.jvp(self.slope, (u,), (direction,))
        slope, columns = jax.vmap(along, out_axes=(None, -1))(directions)
        H = tuple(-x[..., sum(widths[:k]) :] for k, x in enumerate(columns))
        return self.total(self.terms(u)), slope, H


def _identities(widths: list[int]) -> tuple[list[np.ndarray], int]:
    """An identity matrix, cut into so many columns for each tier; and its size."""
    return np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1], axis=1), sum(widths)


def _table(cells: Array, shape: tuple[int, ...], values: Array) -> Array:
    """The sum of the `values` in each cell of a table, counted along its rows."""
    rest = values.shape[cells.ndim :]
    sums = sums_by(cells.ravel(), int(np.prod(shape)), values.reshape(-1, *rest))
    return sums.reshape(*shape, *rest)
