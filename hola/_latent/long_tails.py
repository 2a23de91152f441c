"""A rule for one effect whose integrand is far from normal: steep on one side, long on the other.

A large variance and a group of like binary results give that shape. Gauss–Hermite's nodes are then
too far apart at a steep side. So the trapezoid rule is taken in t = asinh((u − left) / scale) +
asinh((u − right) / scale), whose nodes are close at both sides and reach far into a tail.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.types import Array
from hola._latent.gauss_hermite import FLOOR, NODES, Rule, placed

_WIDE = (
    0.5  # a variance, over the squared width in which log f bends. Below it the usual rule holds
)
_CLOSE = 4.0  # those widths, within which the nodes are evenly spaced
_REACH = 8.0, 40.0  # standard deviations: of the effect itself, and of its normal approximation
_FALL, _HALVINGS = 1.0, 20  # of log f from the mode to a side, and steps to find that


def steep_sides(log_f: Callable[[Array], Array], modes: Array, variances: Array) -> Array:
    """Levels × 2. Where log f does not fall on one side, the other serves twice."""

    def halved(k: Array, gaps: Array) -> Array:
        further = gaps + longest * 0.5 ** (k + 1)
        return jnp.where(jax.vmap(log_f)(modes + further) > height - _FALL, further, gaps)

    longest, height = np.array([[-1], [1]]) * _REACH[0] * jnp.sqrt(variances), log_f(modes)
    gaps = lax.fori_loop(0, _HALVINGS, halved, 0 * longest)
    falls = jnp.abs(gaps) < 0.99 * jnp.abs(longest)
    return (modes + jnp.where(falls, gaps, (gaps * falls)[::-1])).T


def with_long_tails(
    sigma: Array,
    mode: Array,
    slope: Array,
    curvature: Array,
    floor: Array,
    sides: Array,
    count: int,
) -> Rule:
    """As `placed`, which serves for a small variance since it is smooth through 0."""
    usual = placed(sigma, mode, slope, curvature, floor, NODES[1])
    spare = count - NODES[1]
    usual = usual._replace(
        offsets=jnp.pad(usual.offsets, [(0, spare), (0, 0)], "edge"),
        quadratic=jnp.pad(usual.quadratic, (0, spare), "edge"),
        weights=jnp.pad(usual.weights, (0, spare)),
    )
    width = jnp.sqrt(floor[0, 0] / FLOOR)
    wide = sigma[0, 0] > _WIDE * width**2
    var = jnp.where(wide, sigma[0, 0], width**2)

    still = lax.stop_gradient(var)
    spread = (1 / still + curvature[0, 0]) ** -0.5
    scale = jnp.minimum(spread, _CLOSE * width)
    # Where log f falls on one side only, nothing but the effect's own density ends the other.
    within = jnp.where(sides[0] == sides[1], np.inf, _REACH[1] * spread)
    reach = jnp.minimum(_REACH[0] * jnp.sqrt(still), within) * np.array([[-1], [1]])
    first, last = jnp.arcsinh((mode + reach - sides) / scale).sum(axis=1)
    half = (first + (last - first) * np.linspace(0, 1, count)) / 2
    apart = jnp.arcsinh((sides[1] - sides[0]) / (2 * scale * jnp.cosh(half)))
    offsets = sides[0] + scale * jnp.sinh(half + apart) - mode
    density = (1 / jnp.cosh(half + apart) + 1 / jnp.cosh(half - apart)) / scale  # dt / du
    own = Rule(
        exact=-jnp.log(2 * np.pi * var) / 2,
        centre=mode,
        offsets=offsets[:, None],
        quadratic=(mode + offsets) ** 2 / (2 * var),
        weights=(last - first) / (count - 1) / density,
    )
    return jax.tree.map(lambda a, b: jnp.where(wide, a, b), own, usual)
