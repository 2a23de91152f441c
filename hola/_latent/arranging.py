"""From the levels that each term involves (probe.py), to the tiers of structure.py. In NumPy.

Every array has a leading axis of data sets, which all get the same shapes.
"""

from typing import NamedTuple

import numpy as np

from hola._base.errors import HolaError, quoted
from hola._latent.effects import Effect
from hola._latent.probe import NONE, SEVERAL, Found, Linearity, ways_to_cut
from hola._latent.structure import (
    ABOVE,
    IN_TIER,
    MOST_DENSE,
    OF_FACTOR,
    PLACES,
    Factor,
    Structure,
    Tier,
)

_MOST_FOR_QUADRATURE = 2  # effects in a group
_MOST_PLACES = 1.5  # for each crossed effect. Beyond that, small groups are put together


class _Alike(NamedTuple):
    """Factors that have the same independent levels."""

    factors: tuple[Factor, ...]
    of_terms: np.ndarray  # each one's level, or `NONE`
    over: np.ndarray | None = None  # in a chain: the level that each one of the tier below lies in

    @property
    def tier(self) -> Tier:
        return Tier(self.factors, self.factors[0].levels, sum(x.width for x in self.factors))

    @property
    def size(self) -> int:
        return self.tier.levels * self.tier.width


def structure_of(
    found: Found,
    form: Linearity,
    effects: tuple[Effect, ...],
    shape: tuple[int, ...],
    asked: str | None,
) -> tuple[Structure, dict[str, np.ndarray]]:
    """With the entries of the data that go with it. `shape` is that of the terms."""
    index = dict(_as_a_factor(effect, found) for effect in effects)
    series = _series_among(index)
    sets = _sets_of({factor: x for factor, x in index.items() if not factor.effect.serial})
    chains = [_chain(first, sets) for first in ([series] if series else sets)]
    chain = max(chains, key=lambda links: sum(x.size for x in links), default=[])
    tiers = [link.tier for link in chain]
    entries = {IN_TIER + str(k): link.of_terms for k, link in enumerate(chain)}
    entries |= {ABOVE + str(k): x.over for k, x in enumerate(chain[1:]) if x.over is not None}

    placed = {factor.effect for tier in tiers for factor in tier.factors}
    if crossed := {f: x for f, x in index.items() if f.effect not in placed}:
        last, groups = _crossed_tier(crossed, chain[-1] if chain else None, shape)
        entries |= {OF_FACTOR + f.effect.name: x for f, x in crossed.items()}
        entries |= {IN_TIER + str(len(chain)): groups.of_terms, PLACES: groups.places}
        entries |= {ABOVE + str(len(chain) - 1): groups.of_levels} if chain else {}
        tiers.append(last)

    if series:  # it was arranged by whole series, and its levels are their single times
        ((factor, times),) = ((f, x) for f, x in index.items() if f.effect.serial)
        tiers[0], entries[IN_TIER + "0"] = Tier((factor,), factor.levels, 1), times
        if len(tiers) > 1:
            entries[ABOVE + "0"] = entries[ABOVE + "0"].repeat(tiers[0].series, axis=1)

    by_rows = len(tiers) == 1 and not (crossed or series) and _by_rows(chain[0], shape)
    integration = _integration(tiers, form.linear and not (series and form.moving_loadings), asked)
    moving = integration == "exact" and form.moving_loadings
    entries = {} if by_rows else {name: np.maximum(x, 0) for name, x in entries.items()}
    return Structure(tuple(tiers), by_rows, integration, moving), entries


def _as_a_factor(effect: Effect, found: Found) -> tuple[Factor, np.ndarray]:
    """Cut as finely as it can be; and each term's level."""
    # A data set whose likelihood is not finite will fail in any case, and must not mislead.
    cuts = {
        factor: np.where(found.finite[:, None], found.levels[effect.name, factor.levels], NONE)
        for factor in ways_to_cut(effect)
    }
    finest = next(iter(cuts.values()))
    if (finest == NONE).all():
        raise HolaError(f"The model declares the latent effect {effect.name!r}, but never uses it.")
    whole = Factor(effect, 1), np.where(finest == NONE, NONE, 0)
    return next(((f, x) for f, x in cuts.items() if (x != SEVERAL).all()), whole)


def _series_among(index: dict[Factor, np.ndarray]) -> _Alike | None:
    """With a level for each whole series."""
    if not (serial := [factor for factor in index if factor.effect.serial]):
        return None
    factor, length = serial[0], serial[0].effect.shape[-1]
    if len(serial) > 1 or factor.width > 1:
        raise HolaError(
            "A model may have one latent AR1, of which each observation involves one value. "
            "Declare any other series as a MultivariateNormal."
        )
    return _Alike((factor._replace(levels=factor.levels // length),), index[factor] // length)


def _sets_of(index: dict[Factor, np.ndarray]) -> list[_Alike]:
    sets: list[_Alike] = []
    for factor, own in index.items():
        correlated = factor.width % factor.effect.block != 0
        if correlated or factor.levels == 1 and factor.width > _MOST_FOR_QUADRATURE:
            continue
        for k, known in enumerate(sets):
            clash = (own != known.of_terms) & (own != NONE) & (known.of_terms != NONE)
            if known.tier.levels == factor.levels and not clash.any():
                sets[k] = _Alike((*known.factors, factor), np.maximum(known.of_terms, own))
                break
        else:
            sets.append(_Alike((factor,), own))
    return sets


def _chain(first: _Alike, sets: list[_Alike]) -> list[_Alike]:
    """`first`, the finest set that it is nested in, and so on."""
    others = [x for x in sets if x.factors != first.factors]
    around = [found for x in others if (found := _around(first, x))]
    if not around:
        return [first]
    return [first, *_chain(max(around, key=lambda x: (x.tier.levels, x.size)), others)]


def _around(inner: _Alike, outer: _Alike) -> _Alike | None:
    """`outer` as the tier above `inner`, if each level of that lies within one of its own."""
    over = np.zeros((len(inner.of_terms), inner.tier.levels), int)
    member, term = both = np.nonzero((inner.of_terms != NONE) & (outer.of_terms != NONE))
    over[member, inner.of_terms[member, term]] = outer.of_terms[both]
    implied = np.take_along_axis(over, np.maximum(inner.of_terms, 0), 1)
    if np.any(implied[both] != outer.of_terms[both]):
        return None
    return _Alike(outer.factors, np.where(inner.of_terms == NONE, outer.of_terms, implied), over)


class _Groups(NamedTuple):
    of_terms: np.ndarray
    of_levels: np.ndarray  # of the tier below
    places: np.ndarray  # of the crossed effects, in the order of their factors


def _crossed_tier(
    crossed: dict[Factor, np.ndarray], below: _Alike | None, shape: tuple[int, ...]
) -> tuple[Tier, _Groups]:
    # The graph's nodes are the terms, the levels below, and the pieces of each crossed factor. A
    # piece is a level, or all the levels that are correlated with each other.
    members, terms = next(iter(crossed.values())).shape
    nodes = terms + (levels := below.tier.levels if below else 0)
    links = [np.where(below.of_terms == NONE, NONE, terms + below.of_terms)] if below else []
    of_effects = []
    for factor, index in crossed.items():
        piece = max(factor.width, factor.effect.block)
        links.append(np.where(index == NONE, NONE, nodes + index * factor.width // piece))
        of_effects.append(nodes + np.arange(factor.effect.size) // piece)
        nodes += factor.effect.size // piece
    effects, groups = np.concatenate(of_effects), np.zeros((members, nodes), int)
    for member, linked in enumerate(np.stack(links, axis=1)):
        parts = _components(linked, nodes)
        sizes = np.bincount(parts[effects], minlength=parts.max() + 1)
        if sizes.max() > MOST_DENSE:
            raise _too_dense(tuple(crossed), sizes.max(), shape)
        groups[member] = _of_like_sizes(sizes)[parts]
    slots = np.array([_ranks(row) for row in groups[:, effects]])
    tier = Tier(tuple(crossed), int(groups.max()) + 1, int(slots.max()) + 1, crossed=True)
    places = groups[:, effects] * tier.width + slots
    return tier, _Groups(groups[:, :terms], groups[:, terms : terms + levels], places)


def _components(links: np.ndarray, nodes: int) -> np.ndarray:
    """Of the graph in which the node k is joined to those in column k of `links`."""
    from scipy.sparse import coo_array, csgraph

    joined = np.nonzero(links != NONE)
    graph = coo_array((np.ones(len(joined[1])), (joined[1], links[joined])), (nodes, nodes))
    return csgraph.connected_components(graph.tocsr(), directed=False)[1]


def _of_like_sizes(sizes: np.ndarray) -> np.ndarray:
    """A group for each component. Each costs as much as the largest, so small ones may share."""
    total, occupied = sizes.sum(), sizes > 0
    if occupied.sum() * sizes.max() <= _MOST_PLACES * total:
        return (np.cumsum(occupied) - 1) * occupied
    shares = (np.cumsum(sizes) - sizes) * round(total / sizes.max()) // total * occupied
    return np.unique(shares, return_inverse=True)[1]


def _ranks(groups: np.ndarray) -> np.ndarray:
    """How many before each entry are in its group."""
    order = np.argsort(groups, stable=True)
    ranks = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks[np.argsort(order)]


def _by_rows(only: _Alike, shape: tuple[int, ...]) -> bool:
    rows = np.arange(only.of_terms.shape[1]) // max(int(np.prod(shape[1:])), 1)
    in_order = np.all((only.of_terms == rows) | (only.of_terms == NONE))
    return shape[:1] == (only.tier.levels,) and bool(in_order)


def _integration(tiers: list[Tier], linear: bool, asked: str | None) -> str:
    small = len(tiers) == 1 and not tiers[0].crossed and tiers[0].width <= _MOST_FOR_QUADRATURE
    small &= not tiers[0].serial
    if asked == "exact" and not linear:
        raise HolaError(
            'integration="exact" needs distribution= to be a hola.Normal whose mean is linear in '
            "the latent effects, and whose variance is free of them."
        )
    if asked == "quadrature" and not small:
        raise HolaError(
            'integration="quadrature" needs latent effects that fall into independent groups of '
            'one or two, and these do not. Choose "laplace".'
        )
    return asked or ("exact" if linear else "quadrature" if small else "laplace")


def _too_dense(crossed: tuple[Factor, ...], dense: int, shape: tuple[int, ...]) -> HolaError:
    scalar = " Have loglik return a term for each observation, and not their sum." * (not shape)
    return HolaError(
        f"The latent effects {quoted(f.effect.name for f in crossed)} have {dense:,} entries that "
        f"are crossed or correlated with each other, and the limit is {MOST_DENSE:,}. The largest "
        f"factor, and those that it is nested with, may be of any size.{scalar}"
    )
