"""Many draws at one value, and few at the values around it.

An end, or a test that the guard acts on, takes r* at several values. The Monte Carlo error of the
adjustment is nearly the same at all of them. So the many draws serve only to measure the error of
the few, at an *anchor*, and the others are corrected by that. The jackknife goes through the
correction, so the reported error allows for the distance from the anchor.
"""

import dataclasses

import numpy as np

from hola._base.types import Batch
from hola._core.batch import each
from hola._core.constrain import room_of
from hola._core.moments import Points, covariances, for_each_replicate
from hola._expectation.jackknife import BINS
from hola._statistics.adjustment import Maximum, both_ways
from hola._statistics.evaluation import Statistic
from hola._statistics.ratio import ratio
from hola._statistics.rstar import irregular, turned

_FEWER = 32  # times as many draws at an anchor as elsewhere, at most
_WORTHWHILE = 3  # and at least
_STILL_NEAR = 0.1  # standard errors
_NEAR_A_BOUND = 0.3  # and those within which the fit at a neighbouring value may be on it


def anchored(statistic: Statistic, values: Batch) -> Statistic:
    """With all its draws only at `values`, which are members × sides. A NaN is no anchor."""
    estimate, name = statistic.estimate, statistic.method.name
    first = estimate.problem.first_rounds
    if (
        name not in ("rstar", "rstar_unguarded", "restricted")
        or estimate.rounds.max() < _WORTHWHILE * first
    ):
        return statistic
    few = np.maximum(estimate.rounds // _FEWER, first)
    none: Batch = np.zeros((len(values), 2, 1 + BINS))
    corrections = each(~np.isnan(values), _correction, none, values, statistic, few)
    if not np.isfinite(corrections).all():
        return statistic
    return dataclasses.replace(
        statistic, estimate=estimate.changed(rounds=few), corrections=corrections
    )


def kept_or_moved(anchors: Batch, ends: Batch, statistic: Statistic) -> Batch:
    """An anchor that is still near its end stays, so that its earlier draws count."""
    return np.where(np.abs(anchors - ends) < _STILL_NEAR * statistic.scale[:, None], anchors, ends)


def _correction(values: Batch, statistic: Statistic, few: Batch) -> Batch:
    """Members × (by observed information, by the boundary rule) × the jackknife's replicates."""
    estimate, interest = statistic.estimate, statistic.interest
    at = ratio(estimate, interest, values)
    hat, tilde = at.hat, at.tilde.optimum
    near = irregular(hat, tilde) | (room_of(estimate, interest, tilde) < _NEAR_A_BOUND)
    points = Points(hat.theta, tilde.theta, near)
    maxima = Maximum.of(hat, at.normal), Maximum.of(tilde, at.tilde.normal)
    arguments = *maxima, at.r, turned(at, statistic)
    with_many, with_few = (
        for_each_replicate(both_ways, covariances(estimate.problem, points, rounds), arguments)
        for rounds in (estimate.rounds, few)
    )
    change = with_many - with_few
    return np.where(np.isnan(change), change[:, ::-1], change)
