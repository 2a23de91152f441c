"""The lanes give what `jax.vmap` does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from hola._internals import lanes, logarithms

MATRIX = np.random.default_rng(0).normal(size=(5, 3))
FUNCTIONS = {
    "shapes": lambda x: jnp.stack([x[::2], x[1:4]]).T.reshape(-1)[::-1] * x[0],
    "padding": jax.grad(lambda x: jnp.sum(x[1:4:2] ** 3)),
    "products": lambda x: jnp.outer(x, x) @ MATRIX + x @ MATRIX + jnp.sum(jnp.outer(x, x) ** 2),
    "a long product": lambda x: jnp.concatenate([x] * 9) @ np.arange(45.0),
    "reductions": lambda x: jnp.stack([x.max(), x.min(), x.prod(), (x > 0).any(), (x > -1).all()]),
    "a Hessian": jax.hessian(lambda x: jnp.sum(jnp.log1p(jnp.exp(x @ MATRIX)))),
    "a loop": lambda x: lax.while_loop(
        lambda s: s[0].sum() < 50, lambda s: (s[0] * 2, s[1] + 1), (jnp.abs(x), 0.0)
    )[1],
    "a loop in a branch": lambda x: lax.cond(
        x[0] > 0, lambda: lax.while_loop(lambda y: y < 9, lambda y: y * 2, x[0]), lambda: x[1]
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_against_vmap(name):
    x = np.random.default_rng(1).normal(size=(lanes.LANES, 5))
    with jax.enable_x64(True):
        program = jax.make_jaxpr(FUNCTIONS[name])(x[0])
        (found,) = jax.jit(lambda x: lanes.in_lanes(program, x))(x.T)
        expected = jax.jit(lambda x: lax.map(FUNCTIONS[name], x))(x)
    assert lanes.suits(program)
    # Sums are taken in another order.
    assert np.moveaxis(found, -1, 0) == pytest.approx(np.asarray(expected), rel=1e-12, abs=1e-14)


@pytest.mark.parametrize(
    "function", [jnp.sort, lambda x: x[x.argmax()], lambda x: jnp.outer(*[jnp.tile(x, 10)] * 2)]
)
def test_what_has_no_rule_or_is_large_does_not_suit(function):
    assert not lanes.suits(jax.make_jaxpr(function)(np.zeros(5, np.float32)))


GROUPS = np.array([2, 0, 2, 1, 0])
BY_GROUP = {
    "sums by group": lambda x: jax.ops.segment_sum(jnp.outer(x, x), GROUPS, 3)[GROUPS] * x,
    "their slopes": jax.jacfwd(jax.grad(lambda x: jnp.sum(x[GROUPS] ** 3))),
    "an index of each lane's own": lambda x: x.at[(x > 0).astype(int)].add(x)[(x > 1).astype(int)],
    "a filler of its own": lambda x: lax.pad(x, x[0], [(1, 2, 0)]),
    "what has no rule": jnp.sort,
    "a loop for each entry": jax.vmap(
        lambda x: lax.while_loop(lambda y: y < 9, lambda y: y * 2, jnp.abs(x))
    ),
}


@pytest.mark.parametrize("name", BY_GROUP)
def test_a_map_inside_a_kernel(name):
    x = np.random.default_rng(1).normal(size=(9, 5))
    with jax.enable_x64(True):
        found = jax.jit(lambda x: lanes.map_in_lanes(BY_GROUP[name], x))(x)
        expected = jax.jit(jax.vmap(BY_GROUP[name]))(x)
    assert np.asarray(found) == pytest.approx(np.asarray(expected), rel=1e-12)  # as above


def test_the_logarithms_are_good_to_rounding():
    x = np.r_[np.geomspace(1e-300, 1e300, 5001), np.linspace(0.01, 30, 5000)]
    near_zero = np.r_[-np.geomspace(1e-20, 0.999, 500), 0.0, x]
    with jax.enable_x64(True):
        log, lgamma = (np.asarray(f(jnp.asarray(x))) for f in (logarithms.log, logarithms.lgamma))
        log1p = np.asarray(logarithms.log1p(jnp.asarray(near_zero)))
        odd = np.asarray(logarithms.log(jnp.array([0.0, np.inf, -1.0, np.nan])))
    assert log == pytest.approx(np.log(x), rel=1e-15, abs=0)
    assert log1p == pytest.approx(np.log1p(near_zero), rel=1e-15, abs=0)
    # Raising x by 10 leaves a difference of two numbers near 15.
    assert lgamma == pytest.approx(special.gammaln(x), rel=2e-15, abs=2e-14)
    assert np.array_equal(odd, [-np.inf, np.inf, np.nan, np.nan], equal_nan=True)


def test_gammaln_in_lanes_is_jaxs_own_at_zero_and_below():
    x = np.array([2.5, 0.0, -0.5, -1.0, -2.3])
    with jax.enable_x64(True):
        found = jax.jit(lambda x: lanes.map_in_lanes(jax.scipy.special.gammaln, x))(x)
    assert np.asarray(found) == pytest.approx(special.gammaln(x), rel=1e-13)  # rounding


def test_a_derivative_with_a_part_that_all_members_share():
    slope, x = jax.grad(lambda x: x + jnp.sin(x)), np.linspace(0, 3, 9)
    with jax.enable_x64(True):
        found = jax.jit(lambda x: lanes.map_in_lanes(slope, x))(x)
    assert np.asarray(found) == pytest.approx(1 + np.cos(x), rel=1e-12)  # as above
