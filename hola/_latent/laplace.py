"""Laplace's method: l = f(û) − ½ aᵀVa − ½ log |I + HV|, where the mode û = Va has a = f′(û)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.types import Array
from hola._internals.derivatives import implicitly
from hola._internals.hoisting import hoisted
from hola._latent.arrow import (
    Covariance,
    Factored,
    Information,
    Split,
    by_row,
    diagonals,
    plus,
    scaled,
    times,
)
from hola._latent.conditional import Conditional
from hola._latent.kalman import Series
from hola._latent.structure import Factor

_MOST_STEPS = 200
_LAST_STEP = 1e-11  # a squared step in standard deviations; the one after it would be its square
_LAST_STEP_OF_A_DRAW = 1e-5  # which leaves its score good to five digits, beside a far larger noise
_ROUNDING = 1e-12  # of the height, as a share of it
_QUADRATIC = 1e-4  # a gain that rounding can hide, as the terms of a huge count nearly cancel
_DAMPING = 10.0  # the factor by which a refused step raises the damping, and a taken one lowers it
_FURTHER = 2.0  # and by which each step may be longer than the last, squared
_FIRST_REACH = 2.0  # that square for each effect at first, in the prior's variances
_SHARP = 20.0  # a guess's precision, to that of the effects' own spread
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)

Given = Callable[..., tuple[Conditional, Covariance]]  # from θ and the data


def loglik(given: Given, *inputs: object) -> Array:
    """By units. The mode moves with the `inputs` as the implicit function theorem says."""

    def newton(a: Split, inputs: tuple[object, ...], moved: tuple[object, ...]) -> Split:
        (f, V), (moved_f, moved_V) = given(*inputs), given(*moved)
        residual = plus(moved_f.slope(times(moved_V, a)), a, -1)
        return Factored.of(f.expansion(times(V, a))[2], V, f.nesting).solve(residual)

    a = implicitly(lambda *inputs: mode(*given(*inputs)), newton)(*inputs)
    f, V = given(*inputs)
    value, _, H = f.expansion(times(V, a))
    return value - (f.nesting.dot(a, times(V, a)) + Factored.of(H, V, f.nesting).logdet) / 2


class _Point(NamedTuple):
    a: Split
    height: Array  # f(Va) − ½ aᵀVa, by units
    residual: Split  # f′(Va) − a
    H: Information


class _Search(NamedTuple):
    at: _Point  # the highest so far
    damping: Array
    reach: Array  # the squared length of the longest step
    done: Array
    steps: Array


def mode(f: Conditional, V: Covariance) -> Split:
    """a, by Newton's method with Levenberg's damping. It is NaN if the search fails.

    Independent units each have a damping of their own. The damping shrinks V, so it has no units.
    """
    expansion, nesting = hoisted(f.expansion, f.zero), f.nesting
    last_step = _LAST_STEP_OF_A_DRAW if f.is_drawn else _LAST_STEP

    def turn(old: _Search) -> _Search:
        at, shares = old.at, nesting.to_levels(1 / (1 + old.damping))
        step = Factored.of(at.H, scaled(V, shares), nesting).solve(at.residual, once=True)
        step = _by_level(shares, step)
        moved = times(V, step)
        promised, length = nesting.dots((at.residual, moved), (step, moved))
        # Far from the mode Newton's step is wild. So it is cut, in the prior's own units.
        cut = nesting.to_levels(jnp.sqrt(old.reach / jnp.maximum(length, old.reach)))
        a = plus(at.a, _by_level(cut, step))
        value, slope, H = expansion(times(V, a))
        residual = plus(slope, a, -1)
        prior, squares = nesting.dots((a, times(V, a)), (residual, residual))
        height = value - prior / 2

        rounding = _ROUNDING * (1 + jnp.abs(height)) + _QUADRATIC * (promised < _QUADRATIC)
        taken = (height >= at.height - rounding) & (promised > -_LAST_STEP)
        taken &= jnp.isfinite(height + squares)
        last = taken & (old.damping == 0) & (promised < last_step) & (old.steps > 0)
        eased = jnp.where(old.damping < 1, 0.0, old.damping / _DAMPING)
        damping = jnp.where(taken, eased, jnp.maximum(_DAMPING * old.damping, 1.0))
        moves = nesting.to_levels(taken & ~old.done)
        either = lambda new, old: tuple(map(_either, moves, new, old))
        height = _either(taken & ~old.done, height, at.height)
        before = tuple(x * (old.steps > 0) for x in at.residual)  # a bad guess gives way to 0
        best = _Point(either(a, at.a), height, either(residual, before), either(H, at.H))
        return _Search(best, damping, old.reach * _FURTHER, old.done | last, old.steps + 1)

    def going(search: _Search) -> Array:
        began = (search.steps < 2) | jnp.isfinite(search.at.height).all()
        return began & ~search.done.all() & (search.steps < _MOST_STEPS)

    value = jnp.zeros(f.tiers[-1].levels // nesting.run)
    reach = np.array(_FIRST_REACH * sum(x.size for x in f.zero) / len(value))
    guess, H = _pulling_to(f.guess())
    first = _Point(f.zero, value - np.inf, guess, H)
    begin = _Search(first, value, reach, value > 0, np.array(0))
    end = lax.while_loop(going, turn, begin)
    return jax.tree.map(lambda x: jnp.where(end.done.all(), x, np.nan), end.at.a)


def _pulling_to(u: Split) -> tuple[Split, Information]:
    """The slope and information of a sharp peak at `u`, so that the first turn goes there."""
    widths, slopes, H = [x.shape[1] for x in u], [], []
    for k, x in enumerate(u):
        squares = jnp.mean(x * x)
        sharpness = _SHARP / jnp.where(squares > 0, squares, np.inf)
        slopes.append(sharpness * x)
        H.append(
            jnp.broadcast_to(
                sharpness * np.eye(widths[k], sum(widths[k:])), (*x.shape, sum(widths[k:]))
            )
        )
    return tuple(slopes), tuple(H)


def _by_level(shares: Split, x: Split) -> Split:
    return tuple(by_row(share, part) * part for share, part in zip(shares, x, strict=True))


def _either(taken: Array, new: Array, old: Array) -> Array:
    return jnp.where(by_row(taken, new), new, old)


def error(f: Conditional, V: Covariance, u: Split) -> Array:
    """About how much the exact log-likelihood exceeds Laplace's, with the mode at `u`.

    Each effect is integrated by quadrature with the others held. With ρ what its terms have beyond
    their quadratic, that adds log E[exp ρ]. For one scalar effect in each group this is exact. An
    effect that has no levels is left out.
    """
    prior = f.by_name(diagonals(V))
    total = _error_in_a_series(f, V[0], u) if isinstance(V[0], Series) else jnp.zeros(())
    factors = f.structure.main + f.structure.rest
    for factor in (x for x in factors if x.levels > 1 and not x.effect.serial):
        variances = prior[factor.effect.name].reshape(factor.levels, factor.width)
        in_one_column = functools.partial(_error_in, f, u, factor, variances)
        total += lax.map(in_one_column, np.eye(factor.width)).sum()
    return total


def _error_in_a_series(f: Conditional, V: Series, u: Split) -> Array:
    """Its values are so correlated that one at a time would overstate the error."""
    slope = lambda g: lambda x: jax.jvp(g, (x,), (jnp.ones_like(x),))[1]
    second = slope(slope(lambda x: f.by_level(f.terms((x, *u[1:])))))
    return V.filtered(-second(u[0])).beyond_laplace(slope(second)(u[0]), slope(slope(second))(u[0]))


def _error_in(f: Conditional, u: Split, factor: Factor, variances: Array, column: Array) -> Array:
    """From one `column` of a factor's effects, at all its levels."""
    name, blank = factor.effect.name, jax.tree.map(jnp.zeros_like, f.by_name(u))

    def moved(shifts: Array) -> Array:
        alone = blank | {name: (shifts[:, None] * column).reshape(factor.effect.shape)}
        return f.by_level_of(factor, f.terms(plus(u, *jax.linear_transpose(f.by_name, u)(alone))))

    zero, ones = jnp.zeros(len(variances)), jnp.ones(len(variances))
    (value, slope), (_, bend) = jax.jvp(lambda x: jax.jvp(moved, (x,), (ones,)), (zero,), (ones,))
    variance = variances @ column
    shifts = _NODES[:, None] * jnp.sqrt(jnp.abs(variance / (1 - variance * bend)))
    beyond = lax.map(moved, shifts) - value - shifts * (slope + shifts * bend / 2)
    weights = _WEIGHTS[:, None] / _WEIGHTS.sum()
    return jax.nn.logsumexp(jnp.nan_to_num(beyond, nan=-np.inf), axis=0, b=weights).sum()
