"""How a model's latent effects hang together, as tiers from the innermost outwards.

A *factor* is an effect of which each term involves one level. Factors with the same levels make a
*tier*, and each level of a tier lies within one level of the next, as pupils do in classes. The
factors that fit into no such chain are *crossed*, and make the last tier. Its levels are the groups
of effects that share no observation. The levels of the last tier are the independent *units*.
"""

from typing import NamedTuple

from hola._latent.effects import Effect
from hola._latent.gauss_hermite import NODES

INTEGRATIONS = ("exact", "quadrature", "laplace")
MOST_REFINED = 2  # times that a quadrature may take more nodes
MOST_DENSE = 1500  # crossed effects in one group: the work grows with their cube

# The start of the names of the data's entries that say what goes with what.
LEVELS = "__levels__"
OF_FACTOR = LEVELS + "of "  # before a crossed factor's name: each term's level of it
IN_TIER = LEVELS + "in "  # before a tier's number: each term's level in it
ABOVE = LEVELS + "above "  # likewise: for each of its levels, the next tier's
PLACES = LEVELS + "places"  # of the crossed effects in their tier, counted along its rows


class Factor(NamedTuple):
    """An effect, cut into `levels` equal parts of which each term involves one."""

    effect: Effect
    levels: int

    @property
    def width(self) -> int:
        return self.effect.size // self.levels


class Tier(NamedTuple):
    factors: tuple[Factor, ...]
    levels: int
    width: int  # effects in a level. A group of crossed ones may have places to spare
    crossed: bool = False  # a factor there with a single level may be involved in any way

    @property
    def series(self) -> int:
        """How many levels in a row are the times of one series. Such a tier is the innermost."""
        effect = self.factors[0].effect
        return effect.shape[-1] if effect.serial else 1

    @property
    def serial(self) -> bool:
        return self.factors[0].effect.serial


class Structure(NamedTuple):
    """All that shapes the computation. Which level goes with which term travels with the data."""

    tiers: tuple[Tier, ...]
    by_rows: bool  # there is one tier, and row k of the terms involves its level k
    integration: str
    moving_loadings: bool = False  # for "exact": the mean's slopes in the effects involve θ
    refined: int = 0  # for "quadrature": how often it has taken more nodes

    @property
    def nodes(self) -> int:
        """Along each axis of a quadrature. Each rule is checked against the next."""
        width = self.tiers[0].width
        return (NODES[width] - 1) * (4 if width == 1 else 2) ** self.refined + 1

    @property
    def main(self) -> tuple[Factor, ...]:
        """The innermost factors."""
        return () if self.tiers[0].crossed else self.tiers[0].factors

    @property
    def rest(self) -> tuple[Factor, ...]:
        return tuple(x for tier in self.tiers for x in tier.factors)[len(self.main) :]

    @property
    def units(self) -> tuple[int, ...]:
        last = self.tiers[-1]
        return () if last.crossed and last.levels == 1 else (last.levels // last.series,)
