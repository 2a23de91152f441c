"""Skovgaard's (2001) adjustment of the likelihood ratio for several parameters at once."""

import jax
import jax.numpy as jnp
from jax.numpy.linalg import slogdet, solve

from hola._declaration.likelihood import Likelihood
from hola._kernels.rstar import Covariances, Maximum, covariances
from hola._linalg import restricted
from hola._types import Array, Arrays


def log_gamma(
    likelihood: Likelihood,
    data: Arrays,
    hat: Maximum,
    tilde: Maximum,
    score: Array,
    w: Array,
    stream: Array,
    rounds: Array,
    *,
    draws: int,
) -> Array:
    """log γ in w* = w (1 − log γ / w)², stacked as by `resamples`. For one parameter γ = r / u.

    `tilde.normal` marks the tested coordinates, and `score` is the score at tilde.
    """
    tested = tilde.normal != 0
    half = jnp.sum(tested) / 2
    irregular = hat.irregular | tilde.irregular

    def of(k: Covariances) -> Array:
        scale = jnp.diag(k.i_hat) ** -0.5
        j_hat = jnp.where(irregular, k.i_hat, hat.information)
        j_tilde = jnp.where(irregular, k.i_tilde, tilde.information)
        S, i_hat, i_tilde, j_hat, j_tilde = (
            m * scale * scale[:, None] for m in (k.S, k.i_hat, k.i_tilde, j_hat, j_tilde)
        )
        u, q = score * tested * scale, k.q * scale
        moved = i_tilde @ solve(S, j_hat @ solve(i_hat, S))  # ĵ, carried to tilde
        nuisance = [slogdet(restricted(m, ~tested))[1] for m in (j_tilde, moved)]
        return (
            0.5 * (slogdet(i_tilde)[1] + slogdet(i_hat)[1] + nuisance[0] - nuisance[1])
            - slogdet(S)[1]
            + half * jnp.log(u @ solve(moved, u))
            - (half - 1) * jnp.log(w)
            - jnp.log(u @ solve(S, q))
        )

    always = jnp.asarray(True)
    stack = covariances(
        likelihood, data, hat.theta, tilde.theta, always, stream, rounds, draws=draws
    )
    return jax.vmap(of)(stack)
