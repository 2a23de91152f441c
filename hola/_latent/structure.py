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

from hola._base.errors import HolaError, quoted
from hola._base.settings import own_settings
from hola._base.types import Array, Arrays, Vector
from hola._internals.programs import depends_on_input
from hola._latent.effects import EFFECT, Effect

INTEGRATIONS = ("exact", "quadrature", "laplace")
LEVELS = "__levels__"  # before an effect's name, it makes the entry with each term's level of it
MOST_DENSE = 1500  # effects outside the largest factor: the work grows with their cube
_MOST_FOR_QUADRATURE = 2  # effects in a group
_NUDGE = 1e-6  # off a start, where a parameter of exactly 0 could hide an effect


class Factor(NamedTuple):
    """An effect, cut into `levels` equal parts of which each term involves one."""

    effect: Effect
    levels: int

    @property
    def width(self) -> int:
        return self.effect.size // self.levels


class Structure(NamedTuple):
    """All that shapes the computation. Which level goes with which term travels with the data."""

    main: tuple[Factor, ...]  # those that share the levels of the largest
    rest: tuple[Factor, ...]  # one with a single level may be involved in any way
    by_rows: bool  # there is no rest, and row k of the terms involves level k
    integration: str
    moving_loadings: bool = False  # for "exact": the mean's slopes in the effects involve θ

    @property
    def levels(self) -> int:
        return self.main[0].levels if self.main else 1

    @property
    def units(self) -> tuple[int, ...]:
        return () if self.rest else (self.levels,)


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


def structure_of(
    found: Found,
    form: Linearity,
    effects: tuple[Effect, ...],
    shape: tuple[int, ...],
    asked: str | None,
) -> tuple[Structure, dict[str, np.ndarray]]:
    """With the entries that give each term's levels. `found` has a leading axis of data sets."""
    # A data set whose likelihood is not finite will fail in any case, and must not mislead.
    levels = {key: np.where(found.finite[:, None], x, NONE) for key, x in found.levels.items()}
    factors, index = [], {}
    for effect in effects:
        single = [
            f for f in ways_to_cut(effect) if (levels[effect.name, f.levels] != SEVERAL).all()
        ]
        factors.append(single[0] if single else Factor(effect, 1))
        some = levels[effect.name, (single or ways_to_cut(effect))[0].levels]
        index[effect.name] = some if single else np.where(some == NONE, NONE, 0)
        if (some == NONE).all():
            raise HolaError(
                f"The model declares the latent effect {effect.name!r}, but never uses it."
            )

    main, shared = _largest(factors, index)
    rest = tuple(factor for factor in factors if factor not in main)
    if (dense := sum(factor.effect.size for factor in rest)) > MOST_DENSE:
        raise _too_dense(rest, dense, shape)
    rows = np.arange(shared.shape[1]) // max(int(np.prod(shape[1:])), 1)
    by_rows = (
        not rest and shape[:1] == (main[0].levels,) and np.all((shared == rows) | (shared == NONE))
    )
    structure = Structure(main, rest, bool(by_rows), "")
    integration = _integration(structure, form.linear, asked)
    moving = integration == "exact" and form.moving_loadings
    index |= {factor.effect.name: shared for factor in main}
    named = [] if by_rows else [*main[:1], *rest]
    entries = {LEVELS + f.effect.name: np.maximum(index[f.effect.name], 0) for f in named}
    return structure._replace(integration=integration, moving_loadings=moving), entries


def still_holds(structure: Structure, data: Arrays, found: Found) -> bool:
    """Whether a probe of one data set, at another point, agrees with `structure`."""
    for factor in (x for x in structure.main + structure.rest if x.levels > 1):
        new = found.levels[factor.effect.name, factor.levels]
        owner = factor if factor in structure.rest else structure.main[0]
        by_rows = np.arange(new.size) // (new.size // factor.levels) if structure.by_rows else None
        old = data.get(LEVELS + owner.effect.name, by_rows)
        if found.finite.all() and np.any((new != old) & (new != NONE)):
            return False
    return True


def _largest(
    factors: list[Factor], index: dict[str, np.ndarray]
) -> tuple[tuple[Factor, ...], np.ndarray]:
    """The largest set of effects that have the same independent levels; and each term's level."""
    sets: list[tuple[list[Factor], np.ndarray]] = []
    for factor in factors:
        own = index[factor.effect.name]
        if (
            factor.width % factor.effect.block
            or factor.levels == 1
            and factor.width > _MOST_FOR_QUADRATURE
        ):
            continue  # its levels are correlated, or it has none
        for members, shared in sets:
            clash = (own != shared) & (own != NONE) & (shared != NONE)
            if members[0].levels == factor.levels and not clash.any():
                members.append(factor)
                np.maximum(shared, own, out=shared)
                break
        else:
            sets.append(([factor], own.copy()))
    nothing: tuple[list[Factor], np.ndarray] = [], next(iter(index.values())) * 0
    members, shared = max(sets, key=lambda x: sum(f.effect.size for f in x[0]), default=nothing)
    return tuple(members), shared


def _integration(structure: Structure, linear: bool, asked: str | None) -> str:
    small = not structure.rest and sum(f.width for f in structure.main) <= _MOST_FOR_QUADRATURE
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


def _too_dense(rest: tuple[Factor, ...], dense: int, shape: tuple[int, ...]) -> HolaError:
    scalar = " Have loglik return a term for each observation, and not their sum." * (not shape)
    return HolaError(
        f"The latent effects {quoted(f.effect.name for f in rest)} have {dense:,} entries that are "
        f"crossed, nested or correlated, and the limit is {MOST_DENSE:,}. Only the one factor with "
        f"the most independent levels may be of any size.{scalar}"
    )
