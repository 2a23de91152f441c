"""An optax optimiser within bounds: for large models, and as a rescue when Newton stalls."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.types import Array
from hola._declaration.layout import Layout

LBFGS = "lbfgs"
_MAX_STEPS = 2000
_NO_GAIN = 1e-12  # in the log-likelihood, from a step


class _State(NamedTuple):
    u: Array
    memory: object  # the optimiser's
    loss: Array  # before the last step
    steps: Array
    going: Array


def approach(
    optimizer: Hashable,
    target: Callable[[Array], Array],
    layout: Layout,
    fixed: Array,
    start: Array,
) -> Array:
    """A point near a maximum of `target`, or `start` if the optimiser finds nothing better."""
    import optax

    solver = optax.lbfgs() if optimizer == LBFGS else optax.with_extra_args_support(optimizer)
    bounded, has_lower = layout.bounded, np.isfinite(layout.lower)
    boxed = has_lower & np.isfinite(layout.upper)
    end = np.where(has_lower, layout.lower, np.where(bounded, layout.upper, 0.0))
    width = np.where(boxed, layout.upper - end, np.where(has_lower, 1.0, -1.0))  # from that end

    # A square reaches its bound, as a logarithm would not.
    def parameters(u: Array) -> Array:
        inside = end + width * jnp.square(jnp.where(boxed, jnp.sin(u), u))
        return jnp.where(fixed, start, jnp.where(bounded, inside, u))

    def loss(u: Array) -> Array:
        value = -target(parameters(u))
        return jnp.where(jnp.isnan(value), np.inf, value)

    def step(state: _State) -> _State:
        u, memory, before, steps, _ = state
        value, slope = jax.value_and_grad(loss)(u)
        move, memory = solver.update(slope, memory, u, value=value, grad=slope, value_fn=loss)
        sound = jnp.all(jnp.isfinite(move))
        going = sound & (jnp.sum(jnp.abs(move * slope)) > _NO_GAIN) & (steps < _MAX_STEPS)
        if optimizer == LBFGS:  # its line search fails where the gradient is not exact
            going &= value < before
        return _State(jnp.where(sound, u + move, u), memory, value, steps + 1, going)

    root = jnp.sqrt(jnp.abs((start - end) / width))
    u = jnp.where(boxed, jnp.arcsin(jnp.minimum(root, 1.0)), jnp.where(bounded, root, start))
    begin = _State(u, solver.init(u), np.array(np.inf), np.array(0), np.array(True))
    u = jnp.asarray(lax.while_loop(lambda state: state.going, step, begin).u)
    return jnp.where(loss(u) < np.inf, parameters(u), start)
