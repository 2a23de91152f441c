"""Bartlett's correction, by Lawley's (1956) formula."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._expectation import expectation, expected_information
from hola._types import Array, Arrays

MAX_PARAMETERS = 50


def lawley(
    likelihood: Likelihood,
    data: Arrays,
    theta: Array,
    directions: Array,
    nuisance: Array,
    stream: Array,
    *,
    draws: int,
    function: Traced[Array] | None = None,
) -> Array:
    """ε_full − ε_nuisance at `theta`.

    The rows of `directions` span the parameters; the first, marked by `nuisance`, keep the
    interest fixed. ε is the same in any coordinates, and in those where i is the identity only p²
    of the p⁴ fourth derivatives count.
    """
    size = len(theta)
    expected = expectation(likelihood, data, theta, stream, draws, moves=False)
    basis = _orthonormal(directions, expected_information(expected, theta))
    chart = _chart(theta, basis, function)

    def h(z: Array) -> Array:  # a derivative in z[0] is a total one, along a = b
        return expected(chart(z[0]), chart(z[0] + z[1]))

    def cumulants(pair: Array) -> tuple[Array, Array]:
        r, t = (jnp.asarray(np.arange(size) == k, float) for k in jnp.divmod(pair, size))
        total, partial = np.array([[1.0], [0.0]]), np.array([[0.0], [1.0]])

        def kappa_rt(z: Array) -> Array:
            return jax.jvp(lambda z: jax.jvp(h, (z,), (partial * r,))[1], (z,), (partial * t,))[1]

        def curve(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(jax.grad(kappa_rt), (jnp.zeros((2, size)),), (direction * r,))

        third, (total_r, partial_r) = jax.vmap(curve, out_axes=(None, 0))(
            np.stack([total, partial])
        )
        return jnp.sum((partial_r[1] / 4 - partial_r[0] + total_r[0]) * t), third

    fourth, third = lax.map(cumulants, np.arange(size * size))
    fourth, third = fourth.reshape(size, size), third.reshape(size, size, 2, size)
    moved, plain = third[:, :, 0], third[:, :, 1]  # κ_rt^(v) and κ_rtv

    def epsilon(keep: Array) -> Array:
        pairs = keep[:, None] * keep
        swapped = jnp.swapaxes(moved, 1, 2)
        plain_trace, moved_trace = (
            jnp.sum(x * np.eye(size) * keep, (1, 2)) for x in (plain, moved)
        )
        return (
            jnp.sum(pairs * fourth)
            + jnp.sum(pairs[..., None] * keep * (plain * (plain / 6 - swapped) + moved * swapped))
            + jnp.sum(keep * jnp.square(plain_trace / 2 - moved_trace))
        )

    return epsilon(np.ones(size)) - epsilon(nuisance.astype(float))


def _orthonormal(rows: Array, metric: Array) -> Array:
    """Gram–Schmidt in the given metric, which keeps the span of the leading rows."""
    index = np.arange(len(rows))[:, None]

    def sweep(k: Array, rows: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, k, keepdims=False)
        dual = jnp.sum(metric * row, axis=1)
        scale = lax.rsqrt(jnp.sum(row * dual))
        later = rows - jnp.sum(rows * dual, axis=1, keepdims=True) * row * scale**2
        return jnp.where(index > k, later, jnp.where(index == k, row * scale, rows))

    return lax.fori_loop(0, len(rows), sweep, rows)


def _chart(theta: Array, basis: Array, function: Traced[Array] | None) -> Callable[[Array], Array]:
    """Coordinates about `theta` in which only the last moves `function`, to third order."""

    def flat(x: Array) -> Array:
        return theta + jnp.sum(x[:, None] * basis, axis=0)

    if function is None:
        return flat

    def interest(point: Array) -> Array:
        return function({}, point)

    level, slope = jax.jvp(interest, (theta,), (basis[-1],))

    def curved(x: Array) -> Array:
        point = flat(x)
        for _ in range(2):
            point -= basis[-1] * ((interest(point) - level) / slope - x[-1])
        return point

    return curved
