"""Further starts for a fit that gives cause to doubt it, until a higher peak is unlikely.

If n scattered starts end on w peaks, about w (w + 1) / (n (n − 1)) of the space leads to peaks that
have not been seen (Boender and Rinnooy Kan, 1987). A fit that gives no cause pays nothing.
"""

import dataclasses
import itertools
from collections.abc import Generator

import numpy as np

from hola._base.effort import Effort
from hola._base.status import FAILED, Status, flag, has
from hola._base.types import Array, Arrays, Batch
from hola._core.batch import concatenate, each, put, take
from hola._core.estimate import Estimate, fitted
from hola._core.solve import Solver
from hola._declaration.layout import Layout
from hola._declaration.likelihood import Likelihood
from hola._declaration.source import hidden
from hola._execution.bundled import is_ours
from hola._search.newton import Optimum, Peak

_LOST = Status.NOT_CONVERGED | Status.SINGULAR_INFORMATION | Status.INFINITE_ESTIMATE
_ENDLESS = int(Status.INFINITE_ESTIMATE)
_UNSEEN = 0.002  # the share of the space that may be left
_FOR_ONE_PEAK, _FIRST_STARTS, _MOST_STARTS = 7, 32, 2048
_MOST_WORK = 2**22  # starts times the terms that each evaluation computes
_FAR_BELOW, _TO_CONFIRM = 10.0, 256  # in the log-likelihood; and starts, to show a peak stands out
_KEPT = 16  # peaks beside the highest
_SAME_HEIGHT = 1e-4  # as mirror images have, such as a mixture's with its labels swapped
_WIDER = 10.0  # the factor by which a scale is sought beyond those that are known
_NO_EFFECT = 1e-10  # on the log-likelihood, of doubling a coordinate
_FAR_OUT = 1e4  # standard errors, at which every unit is in its tail
_PROBED, _AT_ONCE = 64, 256  # members
_FEW_UNITS = 2.0, 30.0  # standard errors, by which fits to a few of the units differ from the whole

_Search = Generator[Array, Optimum, tuple[Optimum, Peak]]  # it yields starts, and gets their climbs


def explored(estimate: Estimate) -> Estimate:
    """With the highest peak found for each member, and the next ones kept for its intervals."""
    problem = estimate.problem
    surveyed = problem.likelihood.scanned is not None and is_ours(problem.model)
    if estimate.solver.estimator != "ml" or surveyed or problem.optimizer:
        return estimate
    with np.errstate(all="ignore"):
        return _explored(estimate)


def _explored(estimate: Estimate) -> Estimate:
    problem, optimum = estimate.problem, estimate.optimum
    doubt = ~has(optimum.status, FAILED) & ((optimum.rival.value > -np.inf) | _hides(optimum))
    heavy: Batch = np.zeros(estimate.count, bool)
    if not is_ours(problem.model):  # whose starts may be far from the data's scale
        # Whoever gives a model a few starts expects peaks, and so few cannot rule them out.
        few = 1 < problem.likelihood.own_starts < _FOR_ONE_PEAK
        adrift = (optimum.on_bound & ~problem.layout.closed & ~problem.layout.in_region).any(axis=1)
        heavy = _heavy_tailed(estimate)
        lost = has(optimum.status, _LOST)
        doubt |= (few | adrift | heavy | lost) & ~has(optimum.status, Status.INVALID_DATA)
    if problem.likelihood.has_a_solver:  # each start is so dear that only a failure gets more
        doubt &= has(optimum.status, FAILED)
    if not doubt.any():
        return estimate
    shape = estimate.count, _KEPT, problem.layout.size
    others = Peak(np.zeros(shape), np.full(shape[:2], -np.inf))
    members = np.flatnonzero(doubt)
    for some in np.split(members, range(_AT_ONCE, len(members), _AT_ONCE)):
        solver = estimate.solver.take(some)
        own = solver.problem.run(own_starts, effort=Effort.LEAST)
        searches = [
            _highest(estimate.solver.take(k), take(optimum, k), starts, heavy[k].item())
            for k, starts in zip(some[:, None], itertools.cycle(own))
        ]
        optimum, others = put((optimum, others), some, _together(searches, solver))
    return dataclasses.replace(estimate, optimum=optimum, peaks=others)


def _together(searches: list[_Search], solver: Solver) -> tuple[Optimum, Peak]:
    """Run one search for each member. In each round, all their climbs are one batch."""
    climber = dataclasses.replace(solver, everywhere=False)
    waiting, done = {k: next(search) for k, search in enumerate(searches)}, {}
    while waiting:
        members = np.repeat([*waiting], [*map(len, waiting.values())])
        starts = np.concatenate([*waiting.values()])
        found = climber.take(members).solve(starts, np.zeros((1, starts.shape[1]), bool))
        for k in list(waiting):
            try:
                waiting[k] = searches[k].send(take(found, np.flatnonzero(members == k)))
            except StopIteration as end:
                done[k] = end.value
                del waiting[k]
    return concatenate([done[k] for k in range(len(searches))])


def _hides(found: Optimum) -> Batch:
    """Whether a bound, such as a variance of 0, leaves another parameter with no effect."""
    size = 1 + np.abs(found.theta)
    effect = np.abs(found.gradient) * size + np.abs(found.information.diagonal(0, 1, 2)) * size**2
    idle = (effect < _NO_EFFECT) & (found.diverging == 0)
    return np.asarray(idle.any(axis=1) & (found.on_bound & ~idle).any(axis=1))


def _heavy_tailed(estimate: Estimate) -> Batch:
    """Whether the likelihood falls off as a power of some unbounded parameter, far from the peak.

    Such a model can fit a group of units or set it aside, and each choice has its own peak.
    Far out, the logarithm of a power has slope × distance = curvature × distance².
    """
    layout, hat = estimate.problem.layout, estimate.optimum
    no: Batch = np.zeros(estimate.count, bool)
    likelihood = estimate.problem.likelihood
    if likelihood.effects or likelihood.has_a_solver or not layout.locations.any():
        return no
    if hat.concave.all():
        return no
    some = np.arange(_PROBED) * estimate.count // _PROBED  # it is the model's doing
    if estimate.count > _PROBED and not _heavy_tailed(estimate.take(some)).any():
        return no
    axes = np.eye(layout.size)[layout.locations]
    moves = np.where(axes, _FAR_OUT / np.sqrt(hat.information.diagonal(0, 1, 2))[:, None], 0.0)

    def falls_as_a_power(move: Batch, solver: Solver, theta: Batch) -> Batch:
        far = solver.evaluated(theta + move)
        fall = -np.sum(far.gradient * move, axis=1)
        easing = -np.einsum("ki,kij,kj->k", move, far.information, move)
        return (fall > 1) & (np.abs(easing - fall) < fall / 2)

    finite = np.asarray(np.isfinite(moves).all(axis=2))
    found = each(finite, falls_as_a_power, no, moves, estimate.solver, hat.theta)
    return np.asarray(found.any(axis=1))


def own_starts(data: Arrays, *, likelihood: Likelihood) -> Array:
    return likelihood.starts(data)


def _highest(solver: Solver, first: Optimum, own: Array, heavy: bool) -> _Search:
    """For one member. A model that has a scan, or a grid of its own, has starts enough."""
    problem, rng = solver.problem, np.random.default_rng(0)
    met = first.rival.theta[first.rival.value > -np.inf]
    known = np.concatenate([np.where(first.diverging != 0, np.nan, first.theta), met, own])
    known = known[np.isfinite(known).all(axis=1)]
    most = np.clip(_MOST_WORK // problem.likelihood.work, 2 * _FIRST_STARTS, _MOST_STARTS)
    found = first
    if problem.likelihood.scanned is not None or not 0 < len(known) <= _FIRST_STARTS:
        found = concatenate([first, (yield np.concatenate([first.theta, known]))])
        return _best_of(_distinct(found), found, solver, unsure=False)
    sizes = _sizes_in(problem.data)
    while True:
        tried = len(found.value) - 1
        starts = _scattered(problem.layout, known, sizes, max(tried, _FIRST_STARTS), rng)
        if heavy:
            starts[::2] = _as_from_few_units(problem.layout, first, starts[::2], rng)
        found = concatenate([found, (yield starts)])
        peaks, ended = _distinct(found), np.count_nonzero(found.status <= int(Status.BOUNDARY))
        enough = len(peaks) * (len(peaks) + 1) < _UNSEEN * ended * (ended - 1)
        enough |= len(found.value) > _TO_CONFIRM and _stands_out(found, peaks)
        if enough or len(found.value) > (most if ended > 1 else 2 * _FIRST_STARTS):
            return _best_of(peaks, found, solver, unsure=not enough and len(peaks) > 1)


def _stands_out(found: Optimum, peaks: np.ndarray) -> bool:
    """The first fit is far above every other peak, as a curve's is above those that fit noise."""
    gaps = found.value[0] - found.value[peaks]
    return bool(np.all((np.abs(gaps) < _SAME_HEIGHT) | (gaps > _FAR_BELOW)))


def _sizes_in(data: Arrays) -> Array:
    """The logarithm of each covariate's spread and of its inverse, as of a range or a rate."""
    spreads = [np.std(x) for name, x in data.items() if name != "y" and not hidden(name)]
    logs = np.log([x for x in spreads if 0 < x < np.inf])
    return np.r_[logs, -logs]


def _scattered(
    layout: Layout, known: Array, sizes: Array, count: int, rng: np.random.Generator
) -> Array:
    """Evenly between two bounds, on a log scale above one, and otherwise near the known points.

    In half of the starts that scale is not that of the known points, but one of the data's `sizes`.
    """
    shape, lower, upper = (count, layout.size), layout.lower, layout.upper
    shares = (rng.permuted(np.indices(shape)[0], axis=0) + rng.uniform(size=shape)) / count
    near = known[rng.integers(len(known), size=count)]
    spread = np.where(np.ptp(known, axis=0) > 0, known.std(axis=0), np.abs(known[0]))
    around = near + rng.normal(size=shape) * spread * _WIDER ** -rng.uniform(size=(count, 1))

    bound, side = np.where(np.isfinite(lower), lower, upper), np.where(np.isfinite(lower), 1, -1)
    gaps = np.log(np.where(known == bound, np.nan, np.abs(known - bound)))
    low, high = (np.nan_to_num(f.reduce(gaps, axis=0)) for f in (np.fmin, np.fmax))
    scaled = bound + side * np.exp(low + shares * (high - low)) * _WIDER ** (2 * shares - 1)

    if sizes.size:
        of_data = bound + side * np.exp(rng.choice(sizes, shape)) * _WIDER ** (2 * shares - 1)
        scaled = np.where(
            (rng.random(shape) < 0.5) & (rng.random((count, 1)) < 0.5), of_data, scaled
        )

    one_bound = np.where(layout.bounded, scaled, around)
    plain = np.where(np.isfinite(upper - lower), lower + shares * (upper - lower), one_bound)
    return np.where(layout.in_region, near, plain)


def _as_from_few_units(
    layout: Layout, first: Optimum, starts: Array, rng: np.random.Generator
) -> Array:
    """With the unbounded parameters spread as their fits to small subsets of the units would be."""
    free, starts = layout.locations, starts.copy()
    information = first.information[0][np.ix_(free, free)]
    errors = information.diagonal() ** -0.5
    covariance = np.linalg.pinv(np.nan_to_num(information * errors * errors[:, None]))
    noise = rng.multivariate_normal(0 * errors, covariance, len(starts), check_valid="ignore")
    low, high = np.log(_FEW_UNITS)
    reach = np.exp(rng.uniform(low, high, (len(starts), 1)))
    starts[:, free] = first.theta[0, free] + noise * errors * reach
    return starts


def _distinct(found: Optimum) -> np.ndarray:
    """The place of one climb for each peak, from the highest down."""
    ended = np.flatnonzero(found.status <= int(Status.BOUNDARY))
    order = ended[np.argsort(-found.value[ended], stable=True)]
    return order[np.diff(found.value[order], prepend=np.inf) < -_SAME_HEIGHT]


def _best_of(
    peaks: np.ndarray, found: Optimum, solver: Solver, unsure: bool
) -> tuple[Optimum, Peak]:
    """The first fit, unless it is beaten; and the highest of the other peaks."""
    best = take(found, np.zeros(1, int))
    if len(peaks) and not found.value[peaks[0]] <= best.value + _SAME_HEIGHT:  # or it is NaN
        best = fitted(solver, found.theta[peaks[:1]])
    limits = np.where(found.status & ~int(Status.BOUNDARY) == _ENDLESS, found.value, -np.inf)
    if limits.max() > best.value + _SAME_HEIGHT:  # the likelihood is higher at infinity
        best = take(found, limits.argmax(axis=0, keepdims=True))
    others = peaks[np.abs(found.value[peaks] - best.value) > _SAME_HEIGHT][:_KEPT]
    if len(others) and found.value[others[0]] > best.rival.value:
        best = best._replace(rival=Peak(found.theta[others[:1]], found.value[others[:1]]))
    flags = flag(unsure, Status.SEVERAL_PEAKS) | flag(_hides(best), Status.SINGULAR_INFORMATION)
    spare = _KEPT - len(others)
    theta = np.pad(found.theta[others], [(0, spare), (0, 0)])
    value = np.pad(found.value[others], (0, spare), constant_values=-np.inf)
    return best._replace(status=best.status | flags), Peak(theta[None], value[None])
