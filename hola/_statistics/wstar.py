"""Skovgaard's (2001) W* = W (1 − log γ / W)², for d coordinates at once.

With U the score at θ̃ and J = ĩ S⁻¹ ĵ î⁻¹ S, which is ĵ carried to θ̃,

    γ = |ĩ|^½ |î|^½ |S|⁻¹ |j̃_λλ|^½ |J_λλ|^−½ (UᵀJ⁻¹U)^(d/2) / (W^(d/2 − 1) UᵀS⁻¹q).

For one coordinate γ = r / u.

From the restricted likelihood the statistic is his other form, W − 2 log γ. The two agree to the
order of their error, but in a normal linear model with 4 tested coefficients and 3 residual degrees
of freedom its 5% test has a size of 5.6%, and that of W* 7.8%.
"""

import numpy as np

from hola._base.status import Status, flag
from hola._base.types import Batch
from hola._core.batch import namespace
from hola._core.estimate import Estimate
from hola._core.matrices import solve, without
from hola._core.moments import Covariances, Points, covariances, with_closed_form
from hola._declaration.restriction import moved_into_r, restriction_in
from hola._expectation.jackknife import jackknife_error
from hola._search.newton import Optimum
from hola._statistics.adjustment import adjustment, blank_arguments
from hola._statistics.evaluation import Evaluation, Method, adjusted
from hola._statistics.ratio import joint_ratio
from hola._statistics.rstar import has_no_basis, irregular

_AT_THE_ESTIMATE = 1e-3  # √W, below which log γ / W is rounding error
# In √W. A small sample makes W too large, so a rise is a spike, and no guard lowers a joint one.
_LARGE_RISE = 0.6


def log_gamma(
    k: Covariances, hat: Optimum, tilde: Optimum, tested: Batch, w: Batch, by_rule: Batch
) -> Batch:
    """Members × the replicates in `k`. `by_rule` puts expected information in place of observed."""
    xp, rule = namespace(k.S, w), by_rule[:, None, None, None]
    half, scale = tested.sum() / 2, k.i_hat.diagonal(0, -2, -1)[..., None] ** -0.5
    j_hat = xp.where(rule, k.i_hat, hat.information[:, None])
    j_tilde = xp.where(rule, k.i_tilde, tilde.information[:, None])
    S, i_hat, i_tilde, j_hat, j_tilde = (
        m * scale * scale.mT for m in (k.S, k.i_hat, k.i_tilde, j_hat, j_tilde)
    )
    U, q = (tilde.gradient * tested)[:, None, :, None] * scale, k.q[..., None] * scale
    J = i_tilde @ solve(S, j_hat @ solve(i_hat, S))
    logdet = lambda matrices: xp.linalg.slogdet(matrices)[1]
    nuisance = logdet(without(tested, j_tilde)) - logdet(without(tested, J))
    return (
        (logdet(i_tilde) + logdet(i_hat) + nuisance) / 2
        - logdet(S)
        + half * xp.log(U.mT @ solve(J, U))[..., 0, 0]
        - (half - 1) * xp.log(w)[:, None]
        - xp.log(U.mT @ solve(S, q))[..., 0, 0]
    )


def _covariances(estimate: Estimate, at: Points) -> Covariances:
    """A closed form comes from the kernel of r*, which is compiled sooner or later anyway."""
    problem = estimate.problem
    if problem.costly_expectation or problem.traced:
        return covariances(problem, at, estimate.rounds)
    return with_closed_form(adjustment, problem, at, blank_arguments(problem.layout.size))[1]


def skovgaard(values: Batch, estimate: Estimate, indices: list[int], _: Method) -> Evaluation:
    """√W* = √W − log γ / √W. On a bound log γ does not vanish with W, so it is faded out there."""
    problem, xp = estimate.problem, estimate.problem.xp
    plain, hat, tilde = joint_ratio(values, estimate, indices)
    tested, w = np.isin(np.arange(problem.layout.size), indices), plain.r
    by_rule, at = irregular(hat, tilde), Points(hat.theta, tilde.theta, xp.ones(len(w), bool))
    k, is_restricted = _covariances(estimate, at), restriction_in(problem.data) is not None
    logs = log_gamma(k, hat, tilde, tested, w, by_rule)
    # J is not symmetric, and may not be positive. By the rule it is ĩ.
    if is_restricted and not xp.isfinite(logs[:, 0]).all():
        by_rule = by_rule | ~xp.isfinite(logs[:, 0])
        logs = log_gamma(k, hat, tilde, tested, w, by_rule)
    logs += xp.reshape(moved_into_r(problem.data, hat.theta, tilde.theta), (-1, 1))
    fade, root = xp.where(by_rule, xp.minimum(w, 1), 1)[:, None], xp.sqrt(w)[:, None]
    shifted = xp.maximum(root - fade * logs / xp.maximum(root, _AT_THE_ESTIMATE), 0)
    if is_restricted:
        shifted = xp.sqrt(xp.maximum(root**2 - 2 * fade * logs, 0))
    root = xp.where(root < _AT_THE_ESTIMATE, root, shifted)
    lost = has_no_basis(problem, hat, tilde, tested)
    root = xp.where(lost[:, None], np.nan, root)
    large = (root[:, 0] - xp.sqrt(w) > _LARGE_RISE) & (root[:, 0] ** 2 > len(indices))
    large &= problem.layout.locations[indices].all()  # a variance's W may well be too small
    plain = plain._replace(status=plain.status | flag(large, Status.LARGE_ADJUSTMENT))
    return adjusted(plain, root[:, 0] ** 2, jackknife_error(root))
