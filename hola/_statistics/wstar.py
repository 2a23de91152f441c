"""Skovgaard's (2001) W* = W (1 − log γ / W)², for d coordinates at once.

With U the score at θ̃ and J = ĩ S⁻¹ ĵ î⁻¹ S, which is ĵ carried to θ̃,

    γ = |ĩ|^½ |î|^½ |S|⁻¹ |j̃_λλ|^½ |J_λλ|^−½ (UᵀJ⁻¹U)^(d/2) / (W^(d/2 − 1) UᵀS⁻¹q).

For one coordinate γ = r / u.
"""

import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import slogdet, solve

from hola._base.linalg import restricted
from hola._base.status import Status, has
from hola._base.types import Batch, Scalar, Vector
from hola._core.estimate import Estimate
from hola._core.moments import Covariances, Points, covariances, for_each_replicate
from hola._expectation.jackknife import jackknife_error
from hola._search.newton import Optimum
from hola._statistics.evaluation import Evaluation, Method, adjusted
from hola._statistics.ratio import joint_ratio
from hola._statistics.rstar import irregular

_AT_THE_ESTIMATE = 1e-3  # √W, below which log γ / W is rounding error


def log_gamma(
    k: Covariances, hat: Optimum, tilde: Optimum, tested: Vector, w: Scalar, by_rule: Scalar
) -> Scalar:
    """`by_rule` puts expected information in place of observed."""
    half, scale = jnp.sum(tested) / 2, jnp.diag(k.i_hat) ** -0.5
    j_hat = jnp.where(by_rule, k.i_hat, hat.information)
    j_tilde = jnp.where(by_rule, k.i_tilde, tilde.information)
    S, i_hat, i_tilde, j_hat, j_tilde = (
        m * scale * scale[:, None] for m in (k.S, k.i_hat, k.i_tilde, j_hat, j_tilde)
    )
    U, q = tilde.gradient * tested * scale, k.q * scale
    J = i_tilde @ solve(S, j_hat @ solve(i_hat, S))
    nuisance = [slogdet(restricted(m, ~tested))[1] for m in (j_tilde, J)]
    return (
        (slogdet(i_tilde)[1] + slogdet(i_hat)[1] + nuisance[0] - nuisance[1]) / 2
        - slogdet(S)[1]
        + half * jnp.log(U @ solve(J, U))
        - (half - 1) * jnp.log(w)
        - jnp.log(U @ solve(S, q))
    )


def skovgaard(values: Batch, estimate: Estimate, indices: list[int], _: Method) -> Evaluation:
    """√W* = √W − log γ / √W. On a bound log γ does not vanish with W, so it is faded out there."""
    problem, xp = estimate.problem, estimate.problem.xp
    plain, hat, tilde = joint_ratio(values, estimate, indices)
    tested, w = np.isin(np.arange(problem.layout.size), indices)[None], plain.r
    by_rule, at = irregular(hat, tilde), Points(hat.theta, tilde.theta, xp.ones(len(w), bool))
    # A kernel that calls LAPACK is traced again in each process, so K is kept out of this one.
    stack = covariances(problem, at, estimate.rounds)
    logs = for_each_replicate(problem, log_gamma, stack, (hat, tilde, tested, w, by_rule))
    fade, root = xp.where(by_rule, xp.minimum(w, 1), 1)[:, None], xp.sqrt(w)[:, None]
    shifted = xp.maximum(root - fade * logs / xp.maximum(root, _AT_THE_ESTIMATE), 0)
    root = xp.where(root < _AT_THE_ESTIMATE, root, shifted)
    root = xp.where(has(plain.status, Status.INFINITE_ESTIMATE)[:, None], np.nan, root)
    return adjusted(plain, root[:, 0] ** 2, jackknife_error(root))
