"""A normal response that is linear in the effects: y ~ N(μ, Σ), with Σ = D + Z V Zᵀ.

Then f is quadratic, so one Newton step from 0 finds the mode and Laplace's formula is exact. And

    K(a, b) = l(b; y = μ_a) − ½ tr(Σ_b⁻¹ Σ_a),     tr(Σ_b⁻¹ Σ_a) = d/dε log |Σ_b + ε Σ_a| at ε = 0.

Σ_b + ε Σ_a has the same form as Σ, so the trace needs no algebra of its own.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from hola._base.types import Array, Arrays
from hola._latent.arrow import Covariance, Factored, times
from hola._latent.conditional import Conditional
from hola._latent.effects import EFFECT, Blocks
from hola._latent.kalman import Series
from hola._latent.structure import OF_FACTOR, PLACES, Factor

_TRUTHS = "'"  # after a name, it marks the copy of an effect that belongs to Σ_a


class Normals(NamedTuple):
    """The model at one θ."""

    mean: Callable[[Arrays], Array]  # from the effects, as entries of the data
    var: Array  # D, in the shape of y
    blocks: Blocks  # of V, by effect


def loglik(f: Conditional, V: Covariance) -> Array:
    """From f at the mode. At 0 it may be huge, and its rise from there would cancel every digit."""
    _, slope, H = f.expansion(f.zero)
    factored = Factored.of(H, V, f.nesting)
    a = factored.solve(slope)
    u = times(V, a)
    return f.total(f.terms(u)) - (f.nesting.dot(a, u) + factored.logdet) / 2


def trace(f: Conditional, a: Normals, b: Normals, counted: Array | float) -> Array:
    """tr(Σ_b⁻¹ Σ_a) by units, over the observations that are `counted`."""
    if f.structure.moving_loadings:
        f, mean, at_b, at_a = _with_two_copies(f, a, b)
    else:
        mean, at_b, at_a = b.mean, dict(b.blocks), dict(a.blocks)
        for name, own in b.blocks.items():
            if isinstance(own, Series):
                at_b[name], at_a[name] = _with_two_parts(cast(Series, a.blocks[name]), own)

    def logdet(var: Array, blocks: Blocks) -> Array:
        squares = dataclasses.replace(f, function=lambda u: -counted * mean(u) ** 2 / (2 * var))
        factored = Factored.of(squares.expansion(f.zero)[2], f.covariance(blocks), f.nesting)
        return f.total((counted * jnp.log(var)).ravel()) + factored.logdet

    return jax.jvp(logdet, (b.var, dict(at_b)), (a.var, dict(at_a)))[1]


def _with_two_parts(a: Series, b: Series) -> tuple[Series, Series]:
    """V_b + εV_a is the covariance of a sum of two series: that at ε = 0, and its slope in ε."""
    pair, none = lambda *parts: jnp.concatenate(parts, axis=2), jnp.zeros_like(b.var)
    return Series(pair(b.var, none), pair(b.links, a.links)), Series(
        pair(none, a.var), pair(none, none)
    )


def _with_two_copies(
    f: Conditional, a: Normals, b: Normals
) -> tuple[Conditional, Callable[[Arrays], Array], Blocks, Blocks]:
    """Where Z involves θ, Σ_b + ε Σ_a has loadings [Z_b Z_a] and covariance diag(V_b, εV_a)."""
    copy = lambda x: Factor(x.effect._replace(name=x.effect.name + _TRUTHS), x.levels)
    tiers = tuple(
        x._replace(factors=(*x.factors, *map(copy, x.factors)), width=2 * x.width) for x in f.tiers
    )
    data = {**f.data} | {n + _TRUTHS: x for n, x in f.data.items() if n.startswith(OF_FACTOR)}
    if PLACES in data:  # in each group, the copies come after the originals
        places, width = data[PLACES], f.tiers[-1].width
        originals = places + places // width * width
        data[PLACES] = jnp.concatenate([originals, originals + width])
    both = Conditional(f.structure._replace(tiers=tiers), f.function, data)

    def mean(u: Arrays) -> Array:
        names = [EFFECT + name for name in b.blocks]
        return b.mean({x: u[x] for x in names}) + a.mean({x: u[x + _TRUTHS] for x in names})

    marked = lambda blocks: {name + _TRUTHS: x for name, x in blocks.items()}
    none = jax.tree.map(jnp.zeros_like, dict(b.blocks))
    return both, mean, {**b.blocks, **marked(none)}, {**none, **marked(a.blocks)}
