"""Skovgaard's (1996) r* = r + log(u / r) / r, where

    u = [S⁻¹q]_ψ · |S| · |ĵ|^½ · |î|⁻¹ · |j̃_λλ|^−½.

Hats mark the estimate and tildes the fit with ψ held; λ is the nuisance parameter, j the observed
and i the expected information. S, q and i come from K (moments.py). Severini's (1998) modified
profile, l(θ̃) + ½ log|j̃_λλ| − log|S_λλ|, shares these parts. What it adds to the profile, over −r,
is the nuisance part of the adjustment (Pierce and Peters, 1992).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hola._base.linalg import restricted, slogdet
from hola._base.special import magnitude
from hola._base.status import FAILED, Status, flag, has
from hola._base.types import Array, Batch, Matrix, Scalar, Vector
from hola._core.batch import namespace
from hola._core.constrain import room_of
from hola._core.detour import Detour, with_detour
from hola._core.estimate import DEGENERATE
from hola._core.moments import Covariances, Points, from_covariances
from hola._expectation.jackknife import jackknife_error
from hola._search.newton import Optimum
from hola._statistics.evaluation import Evaluation, Statistic, adjusted
from hola._statistics.ratio import Ratio, ratio
from hola._statistics.tangent import from_the_tangent

# Half the width of the gap about the estimate in which the adjustment is 0/0, in standard errors.
_GAP, _SIMULATED_GAP = 0.02, 0.15
_LARGE = 3.0  # an adjustment past which coverage fails: see studies/limits.py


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
    k: Covariances, hat: Maximum, tilde: Maximum, r: Scalar, keep_observed: Scalar, turned: Scalar
) -> tuple[Scalar, Scalar]:
    """r* − r, which is NaN where u / r is not positive; and the modified profile less the plain.

    Past a ratio's pole the estimate lies the other way round, through infinity. There the
    profile has `turned`, and u has the opposite sign to r.
    """
    sign, log = _determinants(k, hat, tilde)

    # The boundary rule: expected information in place of both observed ones.
    bad_hat, bad_tilde = sign.j_hat <= 0, sign.j_tilde_nuisance <= 0
    by_rule = ~keep_observed & (bad_hat | bad_tilde | jnp.any(hat.on_bound | tilde.on_bound))
    log_hat = jnp.where(by_rule | bad_hat, log.i_hat, log.j_hat)
    log_tilde = jnp.where(by_rule | bad_tilde, log.i_tilde_nuisance, log.j_tilde_nuisance)

    log_u = log.Sq - log.i_hat + (log_hat - log_tilde) / 2
    log_ratio = jnp.where(
        (sign.Sq * sign.i_hat * r > 0) | turned, log_u - jnp.log(jnp.abs(r)), np.nan
    )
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

    Where there is no limit, the whole adjustment fades.
    """
    limit = (log.free_nuisance - log.free - log.i_hat_nuisance + log.i_hat) / 2
    has_limit = (sign.free_nuisance > 0) & (sign.free > 0)
    reach = jnp.where(has_limit, jnp.maximum(1.0, 2 * jnp.abs(limit)), 1.0)
    fade = jnp.where(by_rule, jnp.maximum(1 - r * r / reach, 0.0), 0.0)
    shift = (log_ratio - fade * jnp.where(has_limit, limit, log_ratio)) / r
    return jnp.where((jnp.abs(r) < 1e-6) & ~has_limit, 0.0, shift)


def _direct(values: Batch, statistic: Statistic) -> Evaluation:
    return _with_shift(ratio(statistic.estimate, statistic.interest, values), statistic)


def from_ratio(at: Ratio, statistic: Statistic) -> Evaluation:
    """r* from a given constrained fit. Within the gap about the estimate it has no value."""
    found = off_the_gap(_with_shift(at, statistic), statistic)
    return adjusted(found, found.r + found.shift, found.mc_error)


def off_the_gap(found: Evaluation, statistic: Statistic) -> Evaluation:
    near = np.abs(found.r) < 2 * _half_gap(statistic)
    return found._replace(shift=np.where(near, np.nan, found.shift))


def adjustments(at: Ratio, statistic: Statistic) -> tuple[Batch, Batch]:
    """The two results of `adjustment`: members × (the estimate, then any jackknife replicates)."""
    estimate, problem = statistic.estimate, statistic.estimate.problem
    hat, tilde = at.hat, at.tilde.optimum
    lost = has(at.status, FAILED | Status.INFINITE_ESTIMATE)
    maxima = Maximum.of(hat, at.normal), Maximum.of(tilde, at.tilde.normal)
    observed = np.array([statistic.method.boundary == "observed"])
    arguments = *maxima, at.r, observed, _turned(at, statistic)
    points = Points(hat.theta, tilde.theta, irregular(hat, tilde))
    if statistic.method.name == "tem":
        found = from_the_tangent(adjustment, problem, points, *statistic.prepared, *arguments)
        lost |= (hat.on_bound | tilde.on_bound).any(axis=1)  # the rule needs expected information
    else:
        found = from_covariances(adjustment, problem, points, estimate.rounds, *arguments)
    shifts, modifications = (problem.xp.where(lost[:, None], np.nan, stack) for stack in found)
    return shifts, modifications


def _turned(at: Ratio, statistic: Statistic) -> Batch:
    return (at.tilde.multiplier * at.r < 0) & (statistic.interest.index is None)


def _with_shift(at: Ratio, statistic: Statistic) -> Evaluation:
    """r, with the adjustment in `shift`."""
    (shifts, modifications), estimate = adjustments(at, statistic), statistic.estimate
    room = room_of(estimate, statistic.interest, at.tilde.optimum)
    return at.evaluation(
        shift=shifts[:, 0],
        nuisance=-modifications[:, 0] / at.r,
        modification=modifications[:, 0],
        room=estimate.problem.xp.where(_turned(at, statistic), np.inf, room),
        mc_error=jackknife_error(shifts),
    )


class _Gap(NamedTuple):
    """The adjustment is 0/0 at the estimate, so it is drawn as a line between the gap's ends."""

    going: Batch
    point: Batch
    last: Batch  # the other end, while it is still to come
    ends: Batch  # members × ends × the fields in `_ACROSS`


_ACROSS = ("shift", "nuisance", "mc_error")


def _half_gap(statistic: Statistic) -> float:
    exact = statistic.method.name == "tem" or not statistic.estimate.problem.simulated
    return _GAP if exact else _SIMULATED_GAP


def _near_the_estimate(found: Evaluation, statistic: Statistic) -> Batch:
    near = magnitude(found.r) < 5 * _half_gap(statistic)
    return near if statistic.gain is None else near & ~_stuck(statistic)


def _stuck(statistic: Statistic) -> Batch:
    """On the interest's own bound, with no maximum past it. r* is then continuous as it stands."""
    return namespace(statistic.gain).isnan(statistic.gain)


def _enter_gap(found: Evaluation, statistic: Statistic) -> _Gap:
    xp, centre, limits = namespace(found.r), statistic.centre, statistic.interest.range
    half = _half_gap(statistic) * statistic.scale
    left, right = (xp.clip(x, limits.lower, limits.upper) for x in (centre - half, centre + half))
    blank = xp.full((len(left), 2, len(_ACROSS)), np.nan)
    return _Gap(magnitude(found.reached - centre) < half, left, right, blank)


def _at_an_end(gap: _Gap, here: Evaluation, statistic: Statistic) -> _Gap:
    xp, limits = namespace(here.r), statistic.interest.range
    inside = (gap.point > limits.lower) & (gap.point < limits.upper) & ~xp.isnan(here.shift)
    fields = xp.stack([xp.where(inside, getattr(here, name), np.nan) for name in _ACROSS], axis=1)
    ends = xp.stack([gap.ends[:, 1], fields], axis=1)
    return _Gap(~xp.isnan(gap.last), gap.last, gap.last * np.nan, ends)


def _across_the_gap(found: Evaluation, gap: _Gap, statistic: Statistic) -> Evaluation:
    """If one end has no adjustment, the other's serves."""
    xp = namespace(found.r)
    offset = (found.reached - statistic.centre) / (_half_gap(statistic) * statistic.scale)
    ends = xp.where(xp.isnan(gap.ends[..., :1]), gap.ends[:, ::-1], gap.ends)
    line = ends[:, 0] + (ends[:, 1] - ends[:, 0]) * (offset[:, None] + 1) / 2
    within = magnitude(offset) < 1
    return found._replace(
        **{n: xp.where(within, line[:, k], getattr(found, n)) for k, n in enumerate(_ACROSS)}
    )


_SMOOTHING = Detour(_near_the_estimate, _enter_gap, _at_an_end, _across_the_gap)


def smoothed(
    direct: Callable[[Batch, Statistic], Evaluation], values: Batch, statistic: Statistic
) -> Evaluation:
    """What `direct` gives, with its `shift` drawn as a line across the gap about the estimate."""
    return with_detour(direct, statistic.blank, values, _SMOOTHING, statistic)


def rstar(values: Batch, statistic: Statistic) -> Evaluation:
    """The papers' statistic, made smooth through the estimate."""
    found = smoothed(_direct, values, statistic)
    if statistic.gain is not None:
        # With no maximum past the bound, the formula takes no account of the score there, and only
        # its nuisance part has a basis. Twice that part keeps the size: see studies/limits.py.
        xp, stuck = namespace(found.r), _stuck(statistic)
        most = 2 * xp.nan_to_num(found.nuisance, posinf=0, neginf=0)
        shift = xp.clip(found.shift, xp.minimum(most, 0), xp.maximum(most, 0))
        status = found.status | flag(stuck & (magnitude(found.r) > 1e-3), Status.OWN_BOUND)
        found = found._replace(shift=xp.where(stuck, shift, found.shift), status=status)
    return adjusted(found, found.r + found.shift, found.mc_error)


def finished(found: Evaluation, statistic: Statistic) -> Evaluation:
    """With a flag on a large adjustment, and with r from the maximum within the range."""
    large = magnitude(found.statistic - found.r) > _LARGE
    large &= (magnitude(found.shift) > _LARGE) & (magnitude(found.nuisance) > _LARGE / 2)
    found = found._replace(status=found.status | flag(large, Status.LARGE_ADJUSTMENT))
    if (gain := statistic.gain) is None:
        return found
    xp = namespace(gain)
    squared = xp.where(gain > 0, xp.maximum(found.r**2 - 2 * gain, 1e-300), 1.0)
    r = xp.where(gain > 0, xp.sign(found.r) * xp.sqrt(squared), found.r)
    return found._replace(r=r, status=found.status | flag(gain != 0, Status.BOUNDARY))
