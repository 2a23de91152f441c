"""Which effects each observation involves, found by differentiating its term.

A derivative along an effect is exactly 0 in the terms that do not involve it. Number the levels in
binary, and move first those with a digit of 1 and then those with a 0. If no term answers to both,
each involves one level, and the digits to which it answers spell that level out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.settings import own_settings
from hola._base.types import Array, Arrays, Vector
from hola._internals.programs import depends_on_input
from hola._latent.effects import EFFECT, Effect
from hola._latent.structure import IN_TIER, OF_FACTOR, Factor, Structure

_NUDGE = 1e-6  # off a start, where a parameter of exactly 0 could hide an effect


class Found(NamedTuple):
    """What a probe finds at one point."""

    finite: Array
    levels: dict[tuple[str, int], Array]  # for each way to cut an effect: see `_levels`


class Linearity(NamedTuple):
    linear: bool  # the response is normal, and the effects enter its mean alone, and linearly
    moving_loadings: bool


Terms = Callable[[Vector, Arrays], Array]  # of θ, and of the data with the effects among them
Moments = Callable[[Vector, Arrays], tuple[Array, Array]]  # a normal response's mean and variance
NONE, SEVERAL = -1, -2  # in place of a term's level


def ways_to_cut(effect: Effect) -> list[Factor]:
    """By entries, and by rows. A stack of correlated blocks is never cut within a block."""
    if effect.serial:
        return [Factor(effect, effect.size)]
    stacked = effect.correlated and len(effect.shape) > 1
    counts = [effect.size // effect.block if stacked else effect.size, *effect.shape[:1]]
    return [Factor(effect, levels) for levels in dict.fromkeys(counts)]


def probe(
    terms: Terms,
    effects: tuple[Effect, ...],
    limits: tuple[np.ndarray, np.ndarray],
    start: Vector,
    data: Arrays,
) -> Found:
    lower, upper = limits
    nudge = _NUDGE * _irregular(len(start), 0) * np.minimum(upper - lower, 1) * (1 + jnp.abs(start))
    theta = start + jnp.where(start + nudge < upper, nudge, -nudge)
    at = {
        EFFECT + e.name: 1e-3 * _irregular(e.size, k).reshape(e.shape)
        for k, e in enumerate(effects)
    }
    values, slopes = jax.linearize(lambda u: terms(theta, {**data, **u}).ravel(), at)
    none = jax.tree.map(np.zeros_like, at)
    levels = {
        (e.name, factor.levels): _levels(lambda x, e=e: slopes(none | {EFFECT + e.name: x}), factor)  # type: ignore[misc]
        for e in effects
        for factor in ways_to_cut(e)
    }
    return Found(jnp.isfinite(values + slopes(at)).all(), levels)


def linearity(
    moments: Moments | None, effects: tuple[Effect, ...], theta: Vector, data: Arrays
) -> Linearity:
    """From the trace, which holds at every θ. The loadings are the mean's slopes in the effects."""
    if moments is None:
        return Linearity(False, False)
    at = {EFFECT + e.name: np.ones(e.shape) for e in effects}

    def loadings(theta: Vector, u: Arrays) -> Array:
        return jax.jvp(lambda u: moments(theta, {**data, **u})[0], (u,), (at,))[1]

    must_not_move = lambda u: (loadings(theta, u), moments(theta, {**data, **u})[1])
    with own_settings():
        moving = depends_on_input(lambda theta: loadings(theta, at), theta)
        return Linearity(not depends_on_input(must_not_move, at), moving)


def _irregular(size: int, seed: int) -> np.ndarray:
    """Positive numbers among which nothing cancels."""
    return np.random.default_rng(seed).uniform(1, 2, size)


def _levels(slopes: Callable[[Array], Array], factor: Factor) -> Array:
    """Each term's level; or `NONE`, or `SEVERAL`."""
    effect, digits = factor.effect, np.arange(max(factor.levels - 1, 1).bit_length())
    level, push = np.arange(effect.size) // factor.width, _irregular(effect.size, 1)

    def answers(digit: Array) -> Array:
        moves = ((level >> digit) % 2 == np.arange(2)[:, None]) * push
        return jax.vmap(slopes)(moves.reshape(2, *effect.shape)) != 0

    to_0, to_1 = jnp.unstack(lax.map(answers, digits), axis=1)
    spelt = jnp.sum(to_1 << digits[:, None], axis=0)
    return jnp.where((to_0 & to_1).any(axis=0), SEVERAL, jnp.where(to_0[0] | to_1[0], spelt, NONE))


def still_holds(structure: Structure, data: Arrays, found: Found) -> bool:
    """Whether a probe of one data set, at another point, agrees with `structure`."""
    for k, tier in enumerate(structure.tiers):
        for factor in (x for x in tier.factors if x.levels > 1):
            new = found.levels[factor.effect.name, factor.levels]
            if structure.by_rows:
                old: Array = np.arange(new.size) // (new.size // factor.levels)
            else:
                old = data[OF_FACTOR + factor.effect.name if tier.crossed else IN_TIER + str(k)]
            if found.finite.all() and np.any((new != old) & (new != NONE)):
                return False
    return True
