"""The restricted r*, whose two fits maximise the log-likelihood plus P(φ) = −½ log |i_λλ|.

Nuisance coefficients shrink the estimates of the dispersions φ, and so they scale r. r* only adds
a term to r, which falls short where they are many. P is REML's penalty, or Cox and Reid's (1987),
but with the interest left out of λ. It moves that part of the adjustment into the likelihood.

Here P is fitted to the expected information at a few values of φ, with the mean at its estimate.
Whatever enters r leaves u again, so the error of that fit is of a higher order than r*'s own.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from hola._base.status import Status
from hola._base.types import Batch
from hola._core.estimate import Estimate, fitted
from hola._core.matrices import invert, is_definite, quadratic, without
from hola._core.moments import expected_information
from hola._core.solve import Solver
from hola._declaration.layout import Layout
from hola._declaration.regions import Covariance
from hola._declaration.restriction import Restriction
from hola._families.positive import LogNormal
from hola._families.real_line import Normal
from hola._inference.posing import unit_count

_POWERS = np.array([1.0, -1.0, 2.0, -2.0])  # of a variance, a shape, a scale and a Weibull shape
_PREFERENCE = 1e-6  # for an earlier one, where the data cannot choose
_LONGEST_STEP = 1.0  # of a dispersion that is no half-line's, such as log σ
_NUDGE = 1e-6  # standard errors, over which P's slope is taken
_RUNAWAY = 1e8  # the factor by which the penalty has raised the variances
_STRAIN, _STRAIN_OF_A_DISPERSION = 0.3, 0.15  # in the logarithm of a determinant or of a variance
_ANY_GROWTH = 0.05  # likewise, beside a lone dispersion, to which P is fitted closely
_AT_AN_END = 7.0  # the square of Student's 97.5% point on a few degrees of freedom


class _Axes(NamedTuple):
    """The dispersions, each measured from its bound inwards."""

    places: np.ndarray
    signs: np.ndarray
    origin: np.ndarray
    half_line: np.ndarray
    ends: np.ndarray  # 2 × dispersions: those between which each lies, if it is a covariance

    @classmethod
    def of(cls, layout: Layout, marked: np.ndarray) -> "_Axes":
        places = np.flatnonzero(marked)
        lower, upper = layout.lower[places], layout.upper[places]
        half_line = np.isfinite(lower) != np.isfinite(upper)
        signs = np.where(half_line & np.isfinite(upper), -1.0, 1.0)
        origin = np.where(half_line, np.where(signs > 0, lower, -upper), 0.0)
        ends = np.tile(np.arange(layout.size), (2, 1))
        for place, region in layout.regions:
            if isinstance(region, Covariance) and marked[place].all():
                ends[:, place] = place.start + region.owners[np.transpose(region.places)]
        return cls(places, signs, origin, half_line, np.searchsorted(places, ends[:, places]))

    @property
    def covariances(self) -> np.ndarray:
        return self.ends[0] != self.ends[1]


@np.errstate(all="ignore")
def restricted(
    estimate: Estimate, dispersions: np.ndarray, normals: Batch
) -> tuple[Estimate, Batch]:
    """The fit with the penalty, and for which members its r* would reject too often.

    `normals` are members × 1 × p: the interest's gradient, or 0.
    """
    problem, hat = estimate.problem, estimate.optimum
    restriction, expected = _fitted_penalty(estimate, dispersions, normals)
    data = {**problem.data, **restriction.entries()}
    solver = Solver(dataclasses.replace(problem, data=data), "ml")
    # A far start can cost a solver a minute, and P hardly moves the peaks of the mean.
    climber = dataclasses.replace(solver, everywhere=not problem.likelihood.has_a_solver)
    found = fitted(climber, np.where(hat.diverging != 0, np.nan, hat.theta))
    # P may outgrow the likelihood, far from where it was fitted. Rounding can then pass for a peak.
    directions = max(np.count_nonzero(~dispersions) - 1, 1)
    ran_off = restriction.at(found.theta) > directions * np.log(_RUNAWAY) / 2
    found = found._replace(status=np.where(ran_off, int(Status.NOT_CONVERGED), found.status))
    penalised = Estimate(
        solver, found, estimate.rounds, executor=estimate.executor, peaks=estimate.peaks
    )
    # The bootstrap is better only where r is nearly a pivot.
    law = problem.likelihood.law
    if problem.layout.closed[dispersions].any() or law and law.traits.discrete:
        return penalised, np.zeros(estimate.count, bool)
    mean = np.flatnonzero(~dispersions)
    whole = np.stack([hat.information, found.information, expected], axis=1)
    blocks = whole[..., mean, :][..., mean]
    alone = np.count_nonzero(dispersions) == 1
    growth = _growth(blocks[:, :2], normals[..., mean], restriction.at(found.theta))
    strained = growth > (_ANY_GROWTH if alone else _STRAIN)
    if not law or law.traits.kind not in (Normal, LogNormal):
        residual_df = np.maximum(unit_count(problem) - len(mean), 1)
        strained |= _flatness(blocks[:, ::2], normals[..., mean], residual_df) > _STRAIN
        if alone:
            own = normals * ~normals[..., mean].any(axis=2, keepdims=True)
            strained |= _flatness(whole[:, ::2], own, residual_df) > _STRAIN_OF_A_DISPERSION
    return penalised, strained


@np.errstate(all="ignore")
def first_step(estimate: Estimate, dispersions: np.ndarray, fixed: Batch) -> Batch:
    """Of scoring, from a fit with some coordinates `fixed` towards its restricted dispersions."""
    at, still = estimate.optimum, fixed | ~dispersions | (estimate.optimum.diverging != 0)
    held = dataclasses.replace(estimate, optimum=at._replace(on_bound=at.on_bound | fixed))
    restriction, expected = _fitted_penalty(held, dispersions, 0.0 * at.theta[:, None])
    nudges = np.where(still, 0.0, _NUDGE / np.sqrt(expected.diagonal(0, 1, 2)))
    nudged = np.array([restriction.at(at.theta + nudges * x) for x in np.eye(estimate.parameters)])
    score = np.where(still, 0.0, at.gradient + (nudged - restriction.at(at.theta)).T / nudges)
    return (invert(without(still, expected)) @ score[..., None])[..., 0]


def _growth(informations: Batch, normals: Batch, penalty: Batch) -> Batch:
    """By how much the observed j_λλ grows beside i_λλ as the penalty raises the dispersions.

    It does not in an exponential family. With heavy tails the residuals then look too small for the
    model, so S overstates how j moves, and the test rejects 7% for 5%. It does no better in the
    data sets where the growth is small, so any counts that is not P's own error.
    """
    return 2 * penalty - np.log(_variance_ratios(informations, normals)).sum(axis=(1, 2))


def _flatness(informations: Batch, normals: Batch, residual_df: int) -> Batch:
    """By how much the interest has less observed information than expected, at an interval's end.

    S then errs in each stratum, and the errors add up. The test rejects 7.5% for 5% in pairs of
    exponential values, and 7% for a Weibull shape in three groups of three. The shortfall grows
    with the dispersion, which is larger at the end.
    """
    observed, expected = quadratic(invert(informations), normals).T
    return np.log(observed / expected) * (1 + _AT_AN_END / residual_df)


def _fitted_penalty(
    estimate: Estimate, dispersions: np.ndarray, normals: Batch
) -> tuple[Restriction, Batch]:
    """And the expected information at the estimate."""
    problem, theta = estimate.problem.with_few_draws, estimate.optimum.theta
    axes, mean = _Axes.of(problem.layout, dispersions), np.flatnonzero(~dispersions)
    phi = theta[:, axes.places] * axes.signs - axes.origin
    rounds = np.full(estimate.count, problem.first_rounds)
    at_the_estimate = expected_information(problem, theta, rounds)[:, 0]
    curvature = np.abs(at_the_estimate.diagonal(0, 1, 2)[:, axes.places])
    moves = _moves(problem.layout, axes, phi, curvature**-0.5)

    def information(move: Batch) -> Batch:
        moved = np.array(theta)
        moved[:, axes.places] += move * axes.signs
        return expected_information(problem, moved, rounds)[:, 0]

    stack = np.stack([at_the_estimate, *map(information, np.swapaxes(moves, 0, 1))], axis=1)
    held = (estimate.optimum.on_bound & ~problem.layout.in_region)[:, None, mean]
    ratios = _variance_ratios(without(held, stack[..., mean, :][..., mean]), normals[..., mean])
    powers, base, shares, slopes = _coefficients(axes, phi, moves, ratios)
    picks = np.eye(theta.shape[1])[axes.places] * axes.signs[:, None]
    origin = np.where(axes.half_line | axes.covariances, axes.origin, np.nan_to_num(phi))
    return Restriction(picks[None], origin, powers, base, shares, slopes), at_the_estimate


def _moves(layout: Layout, axes: _Axes, phi: Batch, errors: Batch) -> Batch:
    """Members × moves × dispersions: one move for each, and then a second for each half-line's.

    The second goes down, by a like step in 1 / φ, since the estimate of a shape may be infinite.
    """
    up = np.fmax(errors, phi)
    down = np.where(phi > 0, 1 / (1 / phi + up / phi**2) - phi, 2 * up)
    down = np.where(layout.in_region[axes.places] | layout.closed[axes.places], 2 * up, down)
    lower, upper = layout.lower[axes.places], layout.upper[axes.places]
    room = np.where(upper - phi > phi - lower, upper - phi, lower - phi) / 2
    room = np.where(np.isinf(room), _LONGEST_STEP, room * ~layout.in_region[axes.places])
    steps = np.where(axes.half_line, up, np.sign(room) * np.fmin(errors, np.abs(room)))
    unit = np.eye(len(axes.places))
    first = steps[:, :, None] * unit
    for k in np.flatnonzero(axes.covariances):  # it stays in its range if both variances move too
        one, other = axes.ends[:, k]
        first[:, k] = first[:, one] + first[:, other]
        first[:, k, k] = np.sqrt(steps[:, one] * steps[:, other])
    return np.concatenate([first, (down[:, :, None] * unit)[:, axes.half_line]], axis=1)


def _variance_ratios(informations: Batch, normals: Batch) -> Batch:
    """Members × moves × directions: how each move multiplies the variance in a direction of λ.

    `informations` are the mean's, first at the estimate. The interest's own direction gets a 1.
    """
    unit = np.eye(informations.shape[-1])
    regular = is_definite(informations)
    at_the_estimate = np.where(regular, informations, unit)[:, :1]
    moved = np.where(regular & regular[:, :1], informations, at_the_estimate)[:, 1:]
    whiten = np.linalg.inv(np.linalg.cholesky((at_the_estimate + at_the_estimate.mT) / 2))
    tested = np.nan_to_num(whiten @ normals.mT[:, None])
    lengths = np.linalg.norm(tested, axis=2, keepdims=True)
    tested /= np.where(lengths > 0, lengths, 1.0)
    of_interest = tested @ tested.mT
    nuisance = (unit - of_interest) @ whiten
    changes = np.linalg.inv(nuisance @ moved @ nuisance.mT + of_interest) - unit
    directions = np.linalg.eigh((changes @ changes).sum(axis=1))[1][:, None]
    return 1 + (directions * (changes @ directions)).sum(axis=2)


def _coefficients(
    axes: _Axes, phi: Batch, moves: Batch, ratios: Batch
) -> tuple[Batch, Batch, Batch, Batch]:
    """Those of a `Restriction`, with which each variance is 1 at the estimate."""
    count, size = phi.shape
    powers, shares = np.ones((count, size)), np.zeros((count, ratios.shape[2], size))
    for second, k in enumerate(np.flatnonzero(axes.half_line), start=size):
        both = np.array([k, second])
        powers[:, k], shares[..., k] = _power_law(phi[:, k], moves[:, both, k], ratios[:, both])
    steps = moves[:, :size].diagonal(0, 1, 2)
    for k in np.flatnonzero(axes.covariances):
        rest = ratios[:, k] - ratios[:, axes.ends[:, k]].sum(axis=1) + 1
        shares[..., k] = np.nan_to_num(rest / steps[:, k, None]) * (powers == 1).all(1)[:, None]
    bounded, base = _never_negative(shares, np.nan_to_num(shares * phi[:, None] ** powers[:, None]))
    slopes = np.log(ratios[:, :size]).sum(axis=2) / (2 * steps)
    in_the_sum = axes.half_line | axes.covariances
    return powers, base, bounded, np.where(in_the_sum | ~np.isfinite(slopes), 0.0, slopes)


def _never_negative(shares: Batch, parts: Batch) -> tuple[Batch, Batch]:
    """The shares, and the base that is left. `parts` are the sum's terms at the estimate.

    They add up to more than 1 where the dispersions multiply, as t's scale and df do. The lesser
    ones then give way.
    """
    largest = parts.max(axis=2, keepdims=True)
    rest = parts.sum(axis=2, keepdims=True) - largest
    kept = np.where((parts < largest) & (rest > 0), ((1 - largest) / rest).clip(0, 1), 1.0)
    total = (parts * kept).sum(axis=2)
    return shares * kept / np.maximum(total, 1)[..., None], np.maximum(1 - total, 0)


def _power_law(phi: Batch, moves: Batch, ratios: Batch) -> tuple[Batch, Batch]:
    """The power of one dispersion in which the variances rise most nearly in a straight line."""
    powered = lambda x: x[..., None] ** _POWERS[:, None, None, None]
    x = (powered(phi[:, None] + moves) - powered(phi[:, None])) / ratios
    y = 1 - 1 / ratios  # so that the errors are relative
    shares = np.nan_to_num((x * y).sum(axis=2) / (x * x).sum(axis=2), posinf=0).clip(0)
    misfit = ((y - np.nan_to_num(x * shares[:, :, None])) ** 2).sum(axis=(2, 3))
    best = (misfit + _PREFERENCE * np.arange(len(_POWERS))[:, None]).argmin(axis=0)
    return _POWERS[best], shares[best, np.arange(len(best))]
