"""Adaptive Gauss–Hermite integration over normal random effects."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.errors import HolaError, check_count
from hola._base.linalg import cholesky
from hola._base.types import Array, Numbers
from hola._internals.derivatives import by_reverse_mode

NODES = {1: 21, 2: 11}  # along each axis, for one effect and for two
_MODE_STEPS = 60
FLOOR = 0.02  # the narrowest rule, as a share of the squared width over which log f bends


def integrate(
    log_f: Callable[[Array], Array],
    *,
    var: Numbers | None = None,
    cov: Array | None = None,
    nodes: int | None = None,
) -> Array:
    """log E[exp(log_f(u))] for one unit, over a normal random effect u with mean zero.

    Give `var` for a scalar effect, or a 2×2 `cov` for a pair. Use `jax.vmap` for many units.

    The rule is centred and scaled at the integrand's mode (Liu and Pierce, 1994). Its width is
    constant to autodiff and the variance enters through the weights instead, as a polynomial. So
    derivatives of every order exist at a variance of exactly zero, where a rule in √var has none.

    Args:
        log_f: the unit's log-likelihood given its random effect.
        nodes: in each dimension; by default 21 for a scalar and 11 for a pair.

    >>> import jax, hola
    >>> with jax.enable_x64(True):  # E[exp(u)] = exp(var / 2)
    ...     print(round(float(hola.integrate(lambda u: u, var=0.6)), 10))
    0.3
    """
    if (var is None) == (cov is None):
        raise HolaError("integrate takes exactly one of var= and cov=.")
    if jnp.asarray(var if cov is None else cov).shape not in (
        [()] if cov is None else [(1, 1), (2, 2)]
    ):
        raise HolaError("integrate takes a scalar var= or a 2×2 cov=. Use jax.vmap for many units.")
    sigma = jnp.asarray(cov, float) if var is None else jnp.full((1, 1), var, float)
    size = len(sigma)
    count = check_count("nodes", NODES[size] if nodes is None else nodes, 3, 100)

    def f(u: Array) -> Array:
        return jnp.sum(log_f(u if var is None else u[0]))

    located = _locate(f, sigma)

    def about_the_mode() -> Array:
        rule = placed(sigma, *located, count)
        return rule.log_integral(jax.vmap(f)(rule.centre + rule.offsets))

    return by_reverse_mode(about_the_mode)


class Rule(NamedTuple):
    """f is about its quadratic at the mode. That integrates exactly, and the nodes do the rest."""

    exact: Array  # the logarithm of that part's integral
    centre: Array
    offsets: Array  # of the nodes from there
    quadratic: Array  # at the nodes
    weights: Array

    def log_integral(self, f_at_nodes: Array) -> Array:
        rest = f_at_nodes - self.quadratic
        top = lax.stop_gradient(jnp.max(rest))
        return self.exact + top + jnp.log(jnp.sum(self.weights * jnp.exp(rest - top)))


def placed(
    sigma: Array, mode: Array, slope: Array, curvature: Array, floor: Array, count: int
) -> Rule:
    """The rule for one unit. Only `sigma` carries a derivative."""
    size = len(sigma)
    # The quadratic tilts N(0, Σ) into N(centre, spread).
    pull = slope + _times(curvature, mode)
    shrink, determinant = _inverse(np.eye(size) + _times(curvature, sigma))
    spread = _times(sigma, shrink)
    centre = _times(spread, pull)
    exact = 0.5 * (jnp.sum(pull * centre) - jnp.log(determinant))

    factor = _axes(lax.stop_gradient(spread), floor)
    whiten = _inverse(factor)[0]
    points, weights = _rule(_times(_times(whiten, spread), whiten.T) - np.eye(size), count)
    offsets = jnp.sum(factor * points[:, None, :], axis=2)
    u = centre + offsets
    quadratic = jnp.sum(u * (pull - 0.5 * jnp.sum(curvature * u[:, None, :], axis=2)), axis=1)
    return Rule(exact, centre, offsets, quadratic, weights)


def _axes(spread: Array, floor: Array) -> Array:
    """A root of their sum, turned so that the `spread` has no correlation along its columns.

    A singular spread that ran across the grid would give the weights wild signs, and more nodes
    would then make the rule worse.
    """
    factor = cholesky(spread + floor)
    if len(factor) == 1:
        return factor
    whiten = _inverse(factor)[0]
    a, b, _, d = jnp.unstack(_times(_times(whiten, floor), whiten.T).ravel())
    run = (a - d) / 2 + jnp.where(a < d, -1, 1) * jnp.sqrt(((a - d) / 2) ** 2 + b * b)
    tangent = b / jnp.where(run == 0, 1.0, run)  # of Jacobi's rotation
    turn = np.eye(2) + tangent * np.array([[0, -1], [1, 0]])
    return _times(factor, turn) * lax.rsqrt(1 + tangent * tangent)


def concave(curvature: Array) -> Array:
    """Minus the Hessian of f where f is concave, and otherwise 0."""
    least = -1e-9 * jnp.sum(curvature * curvature)
    good = (jnp.sum(curvature * np.eye(len(curvature))) >= 0) & (_inverse(curvature)[1] >= least)
    return jnp.where(good, curvature, 0.0)


def narrowest(curvature: Array, third: Array) -> Array:
    """The least covariance for a rule, from f's second and third derivative along each axis."""
    identity = np.eye(len(third))
    second = jnp.sum(curvature * identity, axis=1)
    bend = second + jnp.square(third / jnp.where(second > 0, second, 1.0))
    return identity * FLOOR / jnp.where(bend > 0, bend, 1.0)


def _times(matrix: Array, other: Array) -> Array:
    return (
        jnp.sum(matrix * other, axis=1)
        if other.ndim == 1
        else jnp.sum(matrix[..., None] * other, 1)
    )


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the determinant of a 1×1 or 2×2 matrix."""
    if len(matrix) == 1:
        return 1 / matrix, matrix[0, 0]
    a, b, c, d = jnp.unstack(matrix.ravel())
    determinant = a * d - b * c
    return jnp.stack([d, -b, -c, a]).reshape(2, 2) / determinant, determinant


def _locate(f: Callable[[Array], Array], sigma: Array) -> tuple[Array, Array, Array, Array]:
    """The integrand's mode, with f's slope and curvature there, and a least width for the rule.

    None of them carries a derivative. The search is over α with u = Σα, so Σ may be singular.
    """
    f, captured = jax.closure_convert(f, jnp.zeros(len(sigma)))
    captured, sigma, identity = (
        lax.stop_gradient(captured),
        lax.stop_gradient(sigma),
        np.eye(len(sigma)),
    )

    def constant(u: Array) -> Array:
        return f(u, *captured)

    def local(u: Array) -> tuple[Array, Array]:
        return jax.grad(constant)(u), concave(-jax.hessian(constant)(u))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        alpha, height, move, _, steps = state
        trial = alpha + move
        u = _times(sigma, trial)
        value = constant(u) - 0.5 * jnp.sum(trial * u)
        slope, curvature = local(u)
        newton = _times(_inverse(identity + _times(curvature, sigma))[0], slope - trial)
        decrement = jnp.sum((slope - trial) * _times(sigma, newton))
        taken = trial, value, newton, decrement, steps + 1
        refused = alpha, height, move / 4, np.inf, steps + 1
        uphill = (value >= height - 1e-9) & jnp.isfinite(decrement)
        return tuple(jnp.where(uphill, a, b) for a, b in zip(taken, refused, strict=True))

    zero = jnp.zeros(len(sigma))
    begin: tuple[Array, ...] = (
        zero,
        jnp.float64(-np.inf),
        zero,
        jnp.float64(np.inf),
        jnp.zeros((), int),
    )
    end = lax.while_loop(lambda s: (s[3] > 1e-14) & (s[4] < _MODE_STEPS), step, begin)
    mode = _times(sigma, end[0])
    slope, curvature = local(mode)
    third = jnp.sum(jax.jacfwd(lambda u: local(u)[1])(mode) * identity * identity[:, None], (1, 2))
    return mode, slope, curvature, narrowest(curvature, third)


def _rule(excess: Array, count: int) -> tuple[Array, Array]:
    """The standard normal's nodes, with weights for N(0, I + excess) that are polynomial in it.

    They expand the ratio of the two densities in Hermite polynomials, up to the degree that the
    nodes can tell apart. With no excess they are Gauss's.
    """
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    hermite = np.polynomial.hermite_e.hermevander(points, 2 * count).T * weights / weights.sum()
    hermite[count:] = 0
    halves = np.arange((count + 1) // 2)
    if len(excess) == 1:
        powers = _powers(excess[0, 0] / 2, len(halves))
        return points[:, None], jnp.sum(powers[:, None] * hermite[2 * halves], axis=0)
    table = hermite[np.arange(count) + 2 * halves[:, None]].reshape(len(halves), -1)
    first, second = (
        (_powers(excess[k, k] / 2, len(halves)) @ table).reshape(count, count) for k in (0, 1)
    )
    first *= _powers(excess[0, 1], count)[:, None]
    return np.array(list(itertools.product(points, points))), (first.T @ second).ravel()


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _powers(x: Array, count: int) -> Array:
    """x^k / k! for k below `count`. The derivative is the same list, moved by one."""
    exponents, found, square = np.arange(count), np.ones(count), x
    for digit in range(count.bit_length()):  # by squaring, since `pow` takes thirty times as long
        found, square = found * jnp.where(exponents >> digit & 1, square, 1.0), square * square
    return found / np.array([float(math.factorial(k)) for k in exponents])


@_powers.defjvp
def _powers_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    powers = _powers(primals[0], count)
    return powers, jnp.concatenate([np.zeros(1), powers[:-1]]) * tangents[0]
