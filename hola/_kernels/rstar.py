"""Skovgaard's r*, with the modified profile that shares its parts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._declaration.likelihood import Likelihood
from hola._expectation import BINS, Expectation, jackknife_error, resamples
from hola._kernels.newton import choose, jacobian
from hola._linalg import restricted, slogdet
from hola._types import Array, Arrays

DEGENERATE = 1e-8  # observed over expected information, of a coordinate on its bound


class Maximum(NamedTuple):
    theta: Array
    information: Array  # observed; the Lagrangian's under a nonlinear constraint
    normal: Array  # the gradient of the interest
    on_bound: Array
    irregular: Array  # on a bound, or with an information that is not positive definite


class Covariances(NamedTuple):
    """What r* needs of K, at the estimate (hat) and the constrained estimate (tilde)."""

    S: Array
    q: Array
    i_hat: Array
    i_tilde: Array


class Adjustment(NamedTuple):
    shift: Array  # r* − r; NaN where u / r is not positive
    mc_error: Array
    modification: Array  # Severini's modified profile minus the profile; 0 at the estimate


def covariances(
    likelihood: Likelihood,
    data: Arrays,
    hat: Array,
    tilde: Array,
    with_i_tilde: Array,
    stream: Array,
    rounds: Array,
    *,
    draws: int,
) -> Covariances:
    """S = ∂a∂b K(hat, tilde) and q = ∂a K(hat, hat) − ∂a K(hat, tilde) (Skovgaard, 1996).

    Stacked as by `resamples`. ĩ takes a second pass, under tilde, so it is NaN unless asked for.
    """

    def under(a: Array) -> tuple[Array, Array, Array]:
        def derivatives(expected: Expectation) -> tuple[Array, Array, Array]:
            slopes = lambda b: jacobian(lambda b: (jax.grad(expected)(a, b),) * 2, b)
            cross, slope = jax.vmap(slopes)(jnp.stack([tilde, a]))
            return cross[0].T, slope[1] - slope[0], cross[1]

        return resamples(likelihood, data, a, stream, draws, rounds, derivatives)

    def fill(k: Array, known: Covariances) -> Covariances:
        S, q, i = under(lax.select(k == 0, hat, tilde))
        return choose(k == 0, Covariances(S, q, i, known.i_tilde), known._replace(i_tilde=i))

    stack = (1 if likelihood.closed_form else 1 + BINS, len(hat))
    matrix = np.full((*stack, len(hat)), np.nan)
    blank = Covariances(matrix, np.full(stack, np.nan), matrix, matrix)
    return lax.fori_loop(0, 1 + with_i_tilde.astype(int), fill, blank)


def _bordered(matrix: Array, column: Array, row: Array) -> Array:
    """Its determinant is rowᵀ matrix⁻¹ column · |matrix|; for a coordinate, |matrix_λλ|."""
    top = jnp.concatenate([matrix, -column[:, None]], axis=1)
    return jnp.concatenate([top, jnp.concatenate([row, np.zeros(1)])[None]])


def _padded(matrix: Array) -> Array:
    size = len(matrix)
    return jnp.pad(matrix, (0, 1)) + np.diag(np.arange(size + 1) == size)


def _adjust(
    k: Covariances, hat: Maximum, tilde: Maximum, r: Array, keep_observed: Array
) -> Adjustment:
    free = ~(hat.on_bound | tilde.on_bound)
    free_normal, free_information = hat.normal * free, restricted(hat.information, free)
    matrices = {
        "S_q": _bordered(k.S, k.q, tilde.normal),
        "S_nuisance": _bordered(k.S, hat.normal, tilde.normal),
        "j_hat": _padded(hat.information),
        "j_hat_nuisance": _bordered(hat.information, hat.normal, hat.normal),
        "i_hat": _padded(k.i_hat),
        "i_hat_nuisance": _bordered(k.i_hat, hat.normal, hat.normal),
        "j_tilde_nuisance": _bordered(tilde.information, tilde.normal, tilde.normal),
        "i_tilde_nuisance": _bordered(k.i_tilde, tilde.normal, tilde.normal),
        "j_free": _padded(free_information),
        "j_free_nuisance": _bordered(free_information, free_normal, free_normal),
    }
    # Unit diagonals make the pivoting, and so the result, the same in any units.
    diagonal = jnp.sum(k.i_hat * np.eye(len(free)), axis=1)
    scale = jnp.concatenate([jnp.where(diagonal > 0, diagonal, 1.0) ** -0.5, np.ones(1)])
    signs, logs = slogdet(jnp.stack(list(matrices.values())) * scale * scale[:, None])
    sign = dict(zip(matrices, jnp.unstack(signs), strict=True))
    log = dict(zip(matrices, jnp.unstack(logs), strict=True))

    bad_hat, bad_tilde = sign["j_hat"] <= 0, sign["j_tilde_nuisance"] <= 0
    by_rule = ~keep_observed & (bad_hat | bad_tilde | ~jnp.all(free))
    swap_hat, swap_tilde = by_rule | bad_hat, by_rule | bad_tilde
    log_hat = jnp.where(swap_hat, log["i_hat"], log["j_hat"])
    log_tilde = jnp.where(swap_tilde, log["i_tilde_nuisance"], log["j_tilde_nuisance"])
    log_u = log["S_q"] - log["i_hat"] + 0.5 * (log_hat - log_tilde)
    log_ratio = jnp.where(sign["S_q"] * r > 0, log_u - jnp.log(jnp.abs(r)), np.nan)

    # On a bound u / r need not tend to 1, which puts a pole at r = 0. Fade that limit out
    # towards the estimate. With the interest itself on its bound the limit is 0: fade it all.
    limit = 0.5 * (log["j_free_nuisance"] - log["j_free"] - log["i_hat_nuisance"] + log["i_hat"])
    regular = (sign["j_free_nuisance"] > 0) & (sign["j_free"] > 0)
    reach = jnp.where(regular, jnp.maximum(1.0, 2 * jnp.abs(limit)), 1.0)
    fade = jnp.where(by_rule, jnp.maximum(1 - r * r / reach, 0.0), 0.0)
    shift = (log_ratio - fade * jnp.where(regular, limit, log_ratio)) / r
    shift = jnp.where((jnp.abs(r) < 1e-6) & ~regular, 0.0, shift)

    # Where the data stop being random, as at a probability of 0, no expansion holds.
    curvature = jnp.abs(jnp.sum(hat.information * np.eye(len(free)), axis=1))
    shift = jnp.where(jnp.any(hat.on_bound & (curvature < DEGENERATE * diagonal)), np.nan, shift)

    at_hat = jnp.where(swap_tilde, log["i_hat_nuisance"], log["j_hat_nuisance"])
    modification = 0.5 * (log_tilde - at_hat) - log["S_nuisance"] + log["i_hat_nuisance"]
    return Adjustment(shift, shift, modification)


def adjust(
    likelihood: Likelihood,
    data: Arrays,
    hat: Maximum,
    tilde: Maximum,
    r: Array,
    keep_observed: Array,
    stream: Array,
    rounds: Array,
    *,
    draws: int,
) -> Adjustment:
    """r* − r = log(u / r) / r, with u = [S⁻¹q]_ψ |S| |ĵ|^½ |î|⁻¹ |j̃_λλ|^−½."""
    irregular = hat.irregular | tilde.irregular
    stack = covariances(
        likelihood, data, hat.theta, tilde.theta, irregular, stream, rounds, draws=draws
    )
    results = lax.map(lambda k: _adjust(k, hat, tilde, r, keep_observed), stack)
    estimate = jax.tree.map(lambda x: x[0], results)
    return estimate._replace(mc_error=jackknife_error(results.shift))
