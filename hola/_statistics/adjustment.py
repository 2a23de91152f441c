"""Skovgaard's (1996) r* = r + log(u / r) / r, where

    u = [S⁻¹q]_ψ · |S| · |ĵ|^½ · |î|⁻¹ · |j̃_λλ|^−½.

Hats mark the estimate and tildes the fit with ψ held; λ is the nuisance parameter, j the observed
and i the expected information. S, q and i come from K (moments.py). Severini's (1998) modified
profile, l(θ̃) + ½ log|j̃_λλ| − log|S_λλ|, shares these parts. What it adds to the profile, over −r,
is the nuisance part of the adjustment (Pierce and Peters, 1992).
"""

from typing import NamedTuple

import numpy as np

from hola._base.linalg import diagonal, slogdet
from hola._base.special import magnitude
from hola._base.types import Array, Batch, Matrix, Scalar, Vector
from hola._core.batch import namespace
from hola._core.estimate import DEGENERATE
from hola._core.matrices import without
from hola._core.moments import Covariances
from hola._search.newton import Optimum


class Maximum(NamedTuple):
    information: Matrix  # observed; the Lagrangian's under a nonlinear constraint
    normal: Vector  # the gradient of the interest
    on_bound: Vector

    @classmethod
    def of(cls, optimum: Optimum, normal: Batch) -> "Maximum":
        """A parameter at infinity, such as a shape, is on a bound of its inverse."""
        return cls(optimum.information, normal, optimum.on_bound | (optimum.diverging != 0))


class Determinants(NamedTuple):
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
) -> tuple[Determinants, Determinants]:
    """The signs and logarithms. Each matrix gets a border, so that all are done in one sweep."""
    xp, size = namespace(k.q, hat.normal), k.q.shape[-1]

    def bordered(matrix: Matrix, column: Vector, row: Vector, corner: float = 0.0) -> Array:
        """Its determinant is rowᵀ matrix⁻¹ column · |matrix|; with ψ' for both, |matrix_λλ|."""
        matrix = xp.broadcast_to(matrix, k.S.shape)
        column, row = (xp.broadcast_to(x, k.q.shape) for x in (column, row))
        top = xp.concatenate([matrix, -column[..., None]], axis=-1)
        bottom = xp.concatenate([row, np.full((*row.shape[:-1], 1), corner)], axis=-1)
        return xp.concatenate([top, bottom[..., None, :]], axis=-2)

    def whole(matrix: Matrix) -> Array:
        return bordered(matrix, np.zeros(size), np.zeros(size), corner=1.0)

    held = hat.on_bound | tilde.on_bound
    j_free, free_normal = without(held, hat.information), hat.normal * ~held
    matrices = Determinants(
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
    sizes = diagonal(k.i_hat)
    scale = xp.where(sizes > 0, sizes, 1.0) ** -0.5
    scale = xp.concatenate([scale, np.ones((*scale.shape[:-1], 1))], axis=-1)
    signs, logs = slogdet(xp.stack(matrices) * scale[..., None, :] * scale[..., None])
    return Determinants(*signs), Determinants(*logs)


def adjustment(
    k: Covariances, hat: Maximum, tilde: Maximum, r: Scalar, keep_observed: Scalar, turned: Scalar
) -> tuple[Scalar, Scalar]:
    """r* − r, which is NaN where u / r is not positive; and the modified profile less the plain.

    Past a ratio's pole the estimate lies the other way round, through infinity. There the
    profile has `turned`, and u has the opposite sign to r.
    """
    sign, log = _determinants(k, hat, tilde)
    on_a_bound = namespace(log.Sq).any(hat.on_bound | tilde.on_bound, axis=-1)
    shift, modification = from_determinants(sign, log, r, on_a_bound, keep_observed, turned)
    lost = degenerate(hat.on_bound, hat.information, k.i_hat)
    return namespace(shift).where(lost, np.nan, shift), modification


def both_ways(k: Covariances, hat: Maximum, tilde: Maximum, r: Batch, turned: Batch) -> Batch:
    """r* − r by observed information and by the boundary rule, along a second axis. In NumPy."""
    sign, log = _determinants(k, hat, tilde)
    ways = (from_determinants(sign, log, r, x, ~x, turned)[0] for x in np.array([False, True]))
    return np.stack([*ways], axis=1)


def blank_arguments(size: int) -> tuple[Maximum, Maximum, Batch, Batch, Batch]:
    """Those after the first, for one member, where the kernel is wanted and its result is not."""
    vector, no = np.zeros((1, size)), np.zeros(1, bool)
    maximum = Maximum(np.zeros((1, size, size)), vector, vector != 0)
    return maximum, maximum, np.zeros(1), no, no


def degenerate(on_bound: Vector, observed: Matrix, expected: Matrix) -> Scalar:
    """Where the data stop being random, as at a probability of 0, no expansion holds."""
    flat = magnitude(diagonal(observed)) < DEGENERATE * diagonal(expected)
    return namespace(flat).any(on_bound & flat, axis=-1)


def from_determinants(
    sign: Determinants,
    log: Determinants,
    r: Scalar,
    on_a_bound: Scalar,
    keep_observed: Scalar,
    turned: Scalar,
) -> tuple[Scalar, Scalar]:
    """The two results of `adjustment`, from the signs and logarithms of the determinants."""
    xp = namespace(log.Sq, r)
    # The boundary rule: expected information in place of both observed ones.
    bad_hat, bad_tilde = sign.j_hat <= 0, sign.j_tilde_nuisance <= 0
    by_rule = ~keep_observed & (bad_hat | bad_tilde | on_a_bound)
    log_hat = xp.where(by_rule | bad_hat, log.i_hat, log.j_hat)
    log_tilde = xp.where(by_rule | bad_tilde, log.i_tilde_nuisance, log.j_tilde_nuisance)

    log_u = log.Sq - log.i_hat + (log_hat - log_tilde) / 2
    log_ratio = xp.where((sign.Sq * sign.i_hat * r > 0) | turned, log_u - xp.log(xp.abs(r)), np.nan)
    shift = _without_the_pole(log_ratio, r, by_rule, sign, log)

    at_hat = xp.where(by_rule | bad_tilde, log.i_hat_nuisance, log.j_hat_nuisance)
    modification = (log_tilde - at_hat) / 2 - log.S_nuisance + log.i_hat_nuisance
    return shift, modification


def _without_the_pole(
    log_ratio: Scalar, r: Scalar, by_rule: Scalar, sign: Determinants, log: Determinants
) -> Scalar:
    """log(u / r) / r. On a bound u / r need not tend to 1, so its limit is faded out near r = 0.

    Where there is no limit, the whole adjustment fades.
    """
    xp = namespace(log_ratio)
    limit = (log.free_nuisance - log.free - log.i_hat_nuisance + log.i_hat) / 2
    has_limit = (sign.free_nuisance > 0) & (sign.free > 0)
    reach = xp.where(has_limit, xp.maximum(1.0, 2 * xp.abs(limit)), 1.0)
    fade = xp.where(by_rule, xp.maximum(1 - r * r / reach, 0.0), 0.0)
    shift = (log_ratio - fade * xp.where(has_limit, limit, log_ratio)) / r
    return xp.where((xp.abs(r) < 1e-6) & ~has_limit, 0.0, shift)
