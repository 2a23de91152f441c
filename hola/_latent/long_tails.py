"""A rule for one effect whose integrand is far from normal: steep on one side, long on the other.

A large variance and a group of like binary results give that shape. Gauss–Hermite's nodes are then
too far apart at the steep side. The trapezoid rule in t, with u = mode + scale · sinh t, has close
nodes near the mode and reaches far into a tail.
"""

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


def with_long_tails(
    sigma: Array, mode: Array, slope: Array, curvature: Array, floor: Array, count: int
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
    last = jnp.arcsinh(jnp.minimum(_REACH[0] * jnp.sqrt(still), _REACH[1] * spread) / scale)
    t = last * np.linspace(-1, 1, count)
    offsets = scale * jnp.sinh(t)
    own = Rule(
        exact=-jnp.log(2 * np.pi * var) / 2,
        centre=mode,
        offsets=offsets[:, None],
        quadratic=(mode + offsets) ** 2 / (2 * var),
        weights=scale * jnp.cosh(t) * 2 * last / (count - 1),
    )
    return jax.tree.map(lambda a, b: jnp.where(wide, a, b), own, usual)
