"""Adaptive quadrature for all the levels at once, where they are independent groups."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from hola._base.types import Array
from hola._latent import laplace
from hola._latent.arrow import Split
from hola._latent.gauss_hermite import NODES, concave, narrowest, placed


def loglik(given: laplace.Given, *inputs: object) -> Array:
    """By levels. Where the nodes lie carries no derivative: see gauss_hermite.py."""
    still, still_V = given(*lax.stop_gradient(inputs))
    u = still_V.times(laplace.mode(still, still_V))

    def local(u: Split) -> tuple[Array, Array]:
        _, slope, H = still.expansion(u)
        return slope.main, jax.vmap(concave)(H.A)

    along = lambda direction: jax.jvp(local, (u,), (direction,))
    (slope, curvature), (_, changes) = jax.vmap(along, out_axes=(None, 0))(still.directions())
    floor = jax.vmap(narrowest)(curvature, jnp.einsum("klkk->lk", changes))

    f, V = given(*inputs)
    place = functools.partial(placed, count=NODES[u.main.shape[1]])
    rules = jax.vmap(place)(V.main, u.main, slope, curvature, floor)
    at_nodes = jax.vmap(lambda main: f.by_level(f.terms(Split(main, u.rest))), 1, 1)(rules.nodes)
    return jax.vmap(lambda rule, values: rule.log_integral(values))(rules, at_nodes)
