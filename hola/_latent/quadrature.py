"""Adaptive quadrature for all the levels at once, where they are independent groups."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from hola._base.types import Array
from hola._internals.derivatives import varied
from hola._internals.hoisting import last_steps
from hola._internals.programs import depends_on_input
from hola._internals.reuse import stored
from hola._latent import laplace
from hola._latent.arrow import Split, diagonals, rows_at, sums_by, times
from hola._latent.gauss_hermite import NODES, Rule, concave, narrowest, placed
from hola._latent.long_tails import steep_sides, with_long_tails
from hola._latent.structure import IN_TIER

_Located = tuple[Array, ...]  # for each level, as its rule takes them
_each_node = functools.partial(jax.vmap, in_axes=-1, out_axes=-1)


class _Integrand(NamedTuple):
    """A term at a node is a function of a few numbers, such as its linear predictor."""

    V: Array
    common: list[Array]  # those numbers, as far as all the nodes share them
    own: list[Array]  # what each node adds to the first few, along a last axis
    located: _Located
    level: Array | None  # of each term; or else each level has as many in a row

    def at_nodes(self, own: Sequence[Array]) -> list[Array]:
        return [*map(jnp.add, self.common, own), *self.common[len(own) :]]

    def by_level(self, terms: Array) -> Array:
        """Sums for each level. The last axis is kept."""
        if self.level is None:
            return terms.reshape(len(self.V), -1, terms.shape[-1]).sum(axis=1)
        return sums_by(self.level, len(self.V), terms.reshape(-1, terms.shape[-1]))

    def to_terms(self, of_levels: Array, shape: tuple[int, ...]) -> Array:
        if self.level is None:
            return jnp.broadcast_to(jnp.expand_dims(of_levels, [*range(1, len(shape) - 1)]), shape)
        return rows_at(self.level, of_levels).reshape(shape)


def loglik(given: laplace.Given, *inputs: object) -> Array:
    """By levels. Where the nodes lie carries no derivative: see gauss_hermite.py."""
    located, (f, (tier,)) = _located(given, *lax.stop_gradient(inputs)), given(*inputs)
    V = cast(Array, tier)  # a series has no quadrature
    rules = jax.vmap(functools.partial(_rule, f.structure.nodes))(V, located)
    centre, offsets = rules.centre, stored(rules.offsets)
    moving, shared, term = last_steps(lambda u: f.in_their_shape((u,)), centre)
    along = lambda offset, u: jax.jvp(moving, (u,), (offset,))[1]
    first: list[Array]
    if depends_on_input(functools.partial(along, centre), centre):
        own = jax.vmap(lambda offset: moving(centre + offset), 1, -1)(offsets)
        first = [jnp.zeros(x.shape[:-1], x.dtype) for x in own]
    else:  # those numbers are linear in the effects, so the nodes move together
        first = moving(stored(centre))
        own = jax.vmap(along, (1, None), -1)(offsets, lax.stop_gradient(centre))
    common = [*map(stored, first), *map(stored, shared)]
    integrand = _Integrand(V, common, own, located, f.data.get(IN_TIER + "0"))
    return _integrals(term, f.structure.nodes, integrand)


def _located(given: laplace.Given, *inputs: object) -> _Located:
    f, V = given(*inputs)
    u = times(V, laplace.mode(f, V))

    def local(u: Split) -> tuple[Array, Array]:
        _, (slope,), (H,) = f.expansion(u)
        return slope, jax.vmap(concave)(H)

    along = lambda direction: jax.jvp(local, (u,), (direction,))
    (slope, curvature), (_, changes) = jax.vmap(along, out_axes=(None, 0))(f.directions())
    found = u[0], slope, curvature, jax.vmap(narrowest)(curvature, jnp.einsum("klkk->lk", changes))
    if u[0].shape[1] > 1 or not f.structure.refined:
        return found
    log_f = lambda x: f.by_level(f.terms((x[:, None],)))
    return *found, steep_sides(log_f, u[0][:, 0], diagonals(V)[0][:, 0])


def _rule(nodes: int, V: Array, located: _Located) -> Rule:
    rule: Callable[..., Rule] = with_long_tails if len(V) == 1 and nodes > NODES[1] else placed
    return rule(V, *located, nodes)


def _integral(nodes: int) -> Callable[[Array, Array, _Located], Array]:
    return lambda V, at_nodes, located: _rule(nodes, V, located).log_integral(at_nodes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _integrals(term: Callable[..., Array], nodes: int, x: _Integrand) -> Array:
    sums = x.by_level(_each_node(lambda own: term(*x.at_nodes(own)))(x.own))
    return jax.vmap(_integral(nodes))(x.V, sums, x.located)


def _by_each_terms_gradient(
    term: Callable[..., Array], nodes: int, primals: tuple[_Integrand], tangents: tuple[_Integrand]
) -> tuple[Array, Array]:
    """Each level's gradient is found backwards, as far as the numbers that its terms read.

    Forwards, all the work at the nodes would be repeated for each parameter.
    """
    (x,), (change,) = primals, tangents
    places = sorted({*varied(change.common), *varied(change.own)})
    shape = jax.eval_shape(term, *x.common).shape

    def terms(values: list[Array]) -> Array:
        def at_one(values: list[Array], own: list[Array]) -> Array:
            given = dict(enumerate(x.at_nodes(own))) | dict(zip(places, values, strict=True))
            return term(*given.values())

        return _each_node(at_one)(values, x.own)

    widened = lambda own: [jnp.broadcast_to(x.at_nodes(own)[k], shape) for k in places]
    at_nodes, backwards = jax.vjp(terms, _each_node(widened)(x.own))
    sums = x.by_level(at_nodes)
    with_slopes = jax.vmap(jax.value_and_grad(_integral(nodes), (0, 1)))
    value, (in_V, shares) = with_slopes(x.V, sums, x.located)
    (found,) = backwards(x.to_terms(stored(shares), at_nodes.shape))

    slopes, total = dict(zip(places, found, strict=True)), jnp.zeros(shape)
    total += sum(
        stored(stored(slopes[k]).sum(axis=-1)) * change.common[k] for k in varied(change.common)
    )
    total += sum(
        jnp.sum(slopes[k] * _each_node(lambda x: jnp.broadcast_to(x, shape))(change.own[k]), -1)
        for k in varied(change.own)
    )
    of_V = jnp.sum(in_V * change.V, axis=(1, 2)) if varied([change.V]) else 0.0
    return value, of_V + x.by_level(total[..., None])[:, 0]


_integrals.defjvp(_by_each_terms_gradient, symbolic_zeros=True)
