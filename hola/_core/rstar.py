"""Skovgaard's (1996) r* = r + log(u / r) / r, where

    u = [S⁻¹q]_ψ · |S| · |ĵ|^½ · |î|⁻¹ · |j̃_λλ|^−½.

Hats mark the estimate and tildes the fit with ψ held; λ is the nuisance parameter, j the observed
and i the expected information. S, q and i come from K (moments.py). Severini's (1998) modified
profile, l(θ̃) + ½ log|j̃_λλ| − log|S_λλ|, shares these parts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hola._core.batch import Probes, Survey, namespace, probing
from hola._core.estimate import DEGENERATE
from hola._core.evaluation import Evaluation, Statistic, adjusted
from hola._core.moments import Covariances, Points, from_covariances
from hola._core.ratio import ratio
from hola._expectation import jackknife_error
from hola._linalg import restricted, slogdet
from hola._search.newton import Optimum
from hola._special import magnitude
from hola._status import FAILED, Status, has
from hola._types import Array, Batch, Matrix, Scalar, Vector

# Half the width of the gap about the estimate in which the adjustment is 0/0, in standard errors.
_GAP, _SIMULATED_GAP = 0.02, 0.15


class Maximum(NamedTuple):
    information: Matrix  # observed; the Lagrangian's under a nonlinear constraint
    normal: Vector  # the gradient of the interest
    on_bound: Vector

    @classmethod
    def of(cls, optimum: Optimum, normal: Batch) -> "Maximum":
        return cls(optimum.information, normal, optimum.on_bound)


def irregular(hat: Optimum, tilde: Optimum) -> Batch:
    """On a bound, or with an information that is not positive definite."""
    return has(hat.status | tilde.status, Status.BOUNDARY | Status.SINGULAR_INFORMATION)


class _Determinants(NamedTuple):
    """Their logarithms, or their signs. `free` is ĵ without the coordinates on a bound."""

    Sq: Array  # [S⁻¹q]_ψ |S|
    S_nuisance: Array
    j_hat: Array
    j_hat_nuisance: Array
    i_hat: Array
    i_hat_nuisance: Array
    j_tilde_nuisance: Array
    i_tilde_nuisance: Array
    free: Array
    free_nuisance: Array


def _determinants(
    k: Covariances, hat: Maximum, tilde: Maximum
) -> tuple[_Determinants, _Determinants]:
    """The signs and logarithms. Each matrix gets a border, so that all are done in one sweep."""
    size = len(k.q)

    def bordered(matrix: Matrix, column: Vector, row: Vector) -> Array:
        """Its determinant is rowᵀ matrix⁻¹ column · |matrix|; with ψ' for both, |matrix_λλ|."""
        top = jnp.concatenate([matrix, -column[:, None]], axis=1)
        return jnp.concatenate([top, jnp.concatenate([row, np.zeros(1)])[None]])

    def whole(matrix: Matrix) -> Array:
        return jnp.pad(matrix, (0, 1)) + np.diag(np.arange(size + 1) == size)

    free = ~(hat.on_bound | tilde.on_bound)
    j_free, free_normal = restricted(hat.information, free), hat.normal * free
    matrices = _Determinants(
        Sq=bordered(k.S, k.q, tilde.normal),
        S_nuisance=bordered(k.S, hat.normal, tilde.normal),
        j_hat=whole(hat.information),
        j_hat_nuisance=bordered(hat.information, hat.normal, hat.normal),
        i_hat=whole(k.i_hat),
        i_hat_nuisance=bordered(k.i_hat, hat.normal, hat.normal),
        j_tilde_nuisance=bordered(tilde.information, tilde.normal, tilde.normal),
        i_tilde_nuisance=bordered(k.i_tilde, tilde.normal, tilde.normal),
        free=whole(j_free),
        free_nuisance=bordered(j_free, free_normal, free_normal),
    )
    # Unit diagonals make the pivoting, and so the result, the same in any units.
    diagonal = jnp.sum(k.i_hat * np.eye(size), axis=1)
    scale = jnp.concatenate([jnp.where(diagonal > 0, diagonal, 1.0) ** -0.5, np.ones(1)])
    signs, logs = slogdet(jnp.stack(matrices) * scale * scale[:, None])
    return _Determinants(*jnp.unstack(signs)), _Determinants(*jnp.unstack(logs))


def adjustment(
    k: Covariances, hat: Maximum, tilde: Maximum, r: Scalar, keep_observed: Scalar
) -> tuple[Scalar, Scalar]:
    """r* − r, which is NaN where u / r is not positive; and the modified profile less the plain."""
    sign, log = _determinants(k, hat, tilde)

    # The boundary rule: expected information in place of both observed ones.
    bad_hat, bad_tilde = sign.j_hat <= 0, sign.j_tilde_nuisance <= 0
    by_rule = ~keep_observed & (bad_hat | bad_tilde | jnp.any(hat.on_bound | tilde.on_bound))
    log_hat = jnp.where(by_rule | bad_hat, log.i_hat, log.j_hat)
    log_tilde = jnp.where(by_rule | bad_tilde, log.i_tilde_nuisance, log.j_tilde_nuisance)

    log_u = log.Sq - log.i_hat + (log_hat - log_tilde) / 2
    log_ratio = jnp.where(sign.Sq * r > 0, log_u - jnp.log(jnp.abs(r)), np.nan)
    shift = _without_the_pole(log_ratio, r, by_rule, sign, log)

    # Where the data stop being random, as at a probability of 0, no expansion holds.
    curvatures = (jnp.sum(x * np.eye(len(k.q)), axis=1) for x in (hat.information, k.i_hat))
    observed, expected = curvatures
    degenerate = jnp.any(hat.on_bound & (jnp.abs(observed) < DEGENERATE * expected))

    at_hat = jnp.where(by_rule | bad_tilde, log.i_hat_nuisance, log.j_hat_nuisance)
    modification = (log_tilde - at_hat) / 2 - log.S_nuisance + log.i_hat_nuisance
    return jnp.where(degenerate, np.nan, shift), modification


def _without_the_pole(
    log_ratio: Scalar, r: Scalar, by_rule: Scalar, sign: _Determinants, log: _Determinants
) -> Scalar:
    """log(u / r) / r. On a bound u / r need not tend to 1, so its limit is faded out near r = 0.

    With the interest itself on its bound there is no limit, and the whole adjustment fades.
    """
    limit = (log.free_nuisance - log.free - log.i_hat_nuisance + log.i_hat) / 2
    has_limit = (sign.free_nuisance > 0) & (sign.free > 0)
    reach = jnp.where(has_limit, jnp.maximum(1.0, 2 * jnp.abs(limit)), 1.0)
    fade = jnp.where(by_rule, jnp.maximum(1 - r * r / reach, 0.0), 0.0)
    shift = (log_ratio - fade * jnp.where(has_limit, limit, log_ratio)) / r
    return jnp.where((jnp.abs(r) < 1e-6) & ~has_limit, 0.0, shift)


def _direct(values: Batch, statistic: Statistic) -> Evaluation:
    """r, with the adjustment in `shift`."""
    estimate, xp = statistic.estimate, statistic.estimate.problem.xp
    at = ratio(estimate, statistic.interest, values)
    hat, tilde = at.hat, at.tilde.optimum
    shifts, modifications = from_covariances(
        adjustment,
        estimate.problem,
        Points(hat.theta, tilde.theta, irregular(hat, tilde)),
        estimate.rounds,
        *(Maximum.of(hat, at.normal), Maximum.of(tilde, at.tilde.normal), at.r),
        np.array([statistic.method.boundary == "observed"]),
    )
    lost = xp.where(has(at.status, FAILED | Status.INFINITE_ESTIMATE), np.nan, 0.0)
    return at.evaluation(
        shift=shifts[:, 0] + lost,
        modification=modifications[:, 0] + lost,
        mc_error=jackknife_error(shifts),
    )


def _gap(statistic: Statistic) -> float:
    return _SIMULATED_GAP if statistic.estimate.problem.simulated else _GAP


def _near_the_estimate(found: Evaluation, statistic: Statistic) -> Batch:
    near, k = magnitude(found.r) < 5 * _gap(statistic), statistic.interest.index
    # With the interest itself on its bound, r* is continuous as it stands.
    return near if k is None else near & ~statistic.estimate.optimum.on_bound[:, k]


def _ends_of_the_gap(found: Evaluation, _: Probes, __: Batch, statistic: Statistic) -> Batch:
    xp, centre, limits = namespace(found.r), statistic.centre, statistic.interest.range
    half = _gap(statistic) * statistic.scale
    ends = centre[:, None] + np.array([-1, 1]) * half[:, None]
    wanted = (
        (magnitude(found.reached - centre) < half)[:, None]
        & (ends > limits.lower)
        & (ends < limits.upper)
    )
    return xp.where(wanted, ends, np.nan)


def _across_the_gap(found: Evaluation, ends: Probes, statistic: Statistic) -> Evaluation:
    """Linear between the gap's ends. If one end has no adjustment, the other's serves."""
    xp = namespace(found.r)
    offset = (found.reached - statistic.centre) / (_gap(statistic) * statistic.scale)

    def line(own: Batch, at_ends: Batch) -> Batch:
        missing = xp.isnan(Evaluation(*ends.found).shift)
        left, right = xp.where(missing, at_ends[:, ::-1], at_ends).T
        return xp.where(magnitude(offset) < 1, left + (right - left) * (offset + 1) / 2, own)

    there = Evaluation(*ends.found)
    return found._replace(
        shift=line(found.shift, there.shift), mc_error=line(found.mc_error, there.mc_error)
    )


def rstar(values: Batch, statistic: Statistic) -> Evaluation:
    """The papers' statistic, made smooth through the estimate."""
    smoothing = Survey(_near_the_estimate, _ends_of_the_gap, _across_the_gap, width=2)
    found = probing(_direct, statistic.blank, values, smoothing, statistic)
    return adjusted(found, found.r + found.shift, found.mc_error)
