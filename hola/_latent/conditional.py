"""f(u) = log p(y | u), the log-likelihood given the effects, and its two derivatives in them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.types import Array, Arrays
from hola._latent.arrow import Covariance, Information, Split
from hola._latent.effects import EFFECT, gathered, side_by_side
from hola._latent.structure import LEVELS, Factor, Structure

Found = TypeVar("Found")

# A term that involves no more effects than this has its own small Hessian found. Otherwise H is
# found column by column, which takes a pass over the data for each effect outside the main factor.
_FEW_IN_A_TERM = 8


@dataclasses.dataclass(frozen=True)
class Conditional:
    """At one θ and one data set. Effects are measured from their means."""

    structure: Structure
    function: Callable[[Arrays], Array]  # the terms, from the effects as entries of the data
    data: Arrays

    @property
    def zero(self) -> Split:
        main, rest = self.structure.main, self.structure.rest
        width, dense = sum(f.width for f in main), sum(f.effect.size for f in rest)
        return Split(jnp.zeros((self.structure.levels, width)), jnp.zeros(dense))

    def by_name(self, u: Split) -> dict[str, Array]:
        main, rest = self.structure.main, self.structure.rest
        columns = _pieces(u.main, [f.width for f in main])
        parts = [*columns, *_pieces(u.rest, [f.effect.size for f in rest])]
        pairs = zip(main + rest, parts, strict=True)
        return {f.effect.name: part.reshape(f.effect.shape) for f, part in pairs}

    def covariance(self, blocks: Mapping[str, Array]) -> Covariance:
        """From each effect's own blocks."""
        levels, rest = self.structure.levels, [blocks[f.effect.name] for f in self.structure.rest]
        stacks = [gathered(blocks[f.effect.name], levels) for f in self.structure.main]
        main = side_by_side(stacks) if stacks else jnp.zeros((1, 0, 0))
        if all(x.shape[-1] == 1 for x in rest):
            return Covariance(main, jnp.concatenate([np.zeros(0), *(x.ravel() for x in rest)]))
        return Covariance(main, side_by_side([gathered(x, 1) for x in rest])[0])

    def terms(self, u: Split) -> Array:
        return self.function({EFFECT + name: x for name, x in self.by_name(u).items()}).ravel()

    def total(self, terms: Array) -> Array:
        """By units: for each level where those are independent, and otherwise one total."""
        return terms.sum()[None] if self.structure.rest else self.by_level(terms)

    def by_level(self, terms: Array, factor: Factor | None = None) -> Array:
        """Sums along the first axis, for each level of the main factor or of another."""
        if self.structure.by_rows:
            return terms.reshape(self.structure.levels, -1, *terms.shape[1:]).sum(axis=1)
        factor = factor if factor in self.structure.rest else self.structure.main[0]
        return jax.ops.segment_sum(terms, self.data[LEVELS + factor.effect.name], factor.levels)

    def directions(self) -> Split:
        """A stack, in which each moves one column of one factor, at all its levels at once.

        A term involves one level, so its slope along such a direction is its slope in one effect.
        """
        (levels, width), rest = self.zero.main.shape, self.structure.rest
        firsts = width + np.cumsum([0, *(f.width for f in rest)])
        columns = [
            first + np.arange(f.effect.size) % f.width
            for f, first in zip(rest, firsts, strict=False)
        ]
        number = np.arange(firsts[-1])[:, None]
        main = np.broadcast_to((number == np.arange(width))[:, None], (len(number), levels, width))
        return Split(1.0 * main, 1.0 * (number == np.concatenate([np.zeros(0), *columns])))

    def slope(self, u: Split) -> Split:
        return jax.grad(lambda u: self.terms(u).sum())(u)

    def expansion(self, u: Split) -> tuple[Array, Split, Information]:
        """f by units, f′, and H = −f″."""
        few = sum(f.width for f in self.structure.main + self.structure.rest) <= _FEW_IN_A_TERM
        return self._term_by_term(u) if few else self._column_by_column(u)

    def _term_by_term(self, u: Split) -> tuple[Array, Split, Information]:
        directions, (levels, q), dense = self.directions(), u.main.shape, u.rest.size

        def along_each(function: Callable[[Split], Found], u: Split) -> tuple[Found, Found]:
            along = lambda direction: jax.jvp(function, (u,), (direction,))
            return jax.vmap(along, out_axes=(None, -1))(directions)

        with_slopes: Callable[[Split], tuple[Array, Array]] = lambda u: along_each(self.terms, u)
        (terms, first), (_, second) = along_each(with_slopes, u)
        summed = lambda x: self.by_level(x) if q else jnp.zeros((1, *x.shape[1:]))
        slope, A = summed(first[:, :q]), -summed(second[:, :q, :q])
        B, C = jnp.zeros((levels, q, dense)), jnp.zeros((dense, dense))
        if not dense:
            return self.total(terms), Split(slope, u.rest), Information(A, B, C)
        places = self._places_in_the_rest()
        if q:
            level = self.data[LEVELS + self.structure.main[0].effect.name]
            B = B.at[level[:, None], :, places].add(-second[:, q:, :q])
        C = C.at[places[:, :, None], places[:, None]].add(-second[:, q:, q:])
        return (
            self.total(terms),
            Split(slope, jnp.zeros(dense).at[places].add(first[:, q:])),
            Information(A, B, C),
        )

    def _places_in_the_rest(self) -> Array:
        """Terms × directions: which effect each direction moves in each term."""
        rest = self.structure.rest
        firsts = np.cumsum([0, *(f.effect.size for f in rest)])
        levels = [self.data[LEVELS + f.effect.name][:, None] for f in rest]
        pairs = zip(rest, firsts, levels, strict=False)
        return jnp.hstack(
            [first + f.width * level + np.arange(f.width) for f, first, level in pairs]
        )

    def _column_by_column(self, u: Split) -> tuple[Array, Split, Information]:
        (levels, q), dense = u.main.shape, u.rest.size
        unit = jnp.eye(q + dense)
        directions = Split(jnp.broadcast_to(unit[:, None, :q], (q + dense, levels, q)), unit[:, q:])
        along = lambda direction: jax.jvp(self.slope, (u,), (direction,))
        slope, (main, rest) = jax.vmap(along, out_axes=(None, -1))(directions)
        return (
            self.total(self.terms(u)),
            slope,
            Information(-main[..., :q], -main[..., q:], -rest[:, q:]),
        )


def _pieces(array: Array, sizes: list[int]) -> list[Array]:
    return list(jax.lax.split(array, sizes, array.ndim - 1)) if sizes else []
