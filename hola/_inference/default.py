"""Which method answers for each data set, and from which fit.

A named method answers as it is. The default starts with the most accurate method that the model
and the interest allow. A data set whose status shows that it did not serve goes on to the next in
`FALLBACKS`. Under any method, a direction in which the data say nothing is held (flat.py).
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, cast

import numpy as np

from hola._base.errors import HolaError
from hola._base.status import FAILED, UNSOUND, Status, any_has, flag, has
from hola._base.types import Batch
from hola._core.batch import concatenate, put, same_for_all, take
from hola._core.constrain import constrain, hold, step_size
from hola._core.estimate import Estimate, fitted
from hola._core.interest import Interest
from hola._declaration.reml import REML
from hola._families.real_line import Normal
from hola._inference import flat
from hola._inference.bootstrap import BOOTSTRAP, sequential
from hola._inference.dispersions import dispersions
from hola._inference.draws import Result, estimate_with_enough_draws
from hola._inference.local_maxima import Answer
from hola._inference.posing import unit_count
from hola._inference.restricted import restricted
from hola._statistics.evaluation import Method
from hola._statistics.methods import METHODS, RESTRICTED
from hola._statistics.modified_profile import MODIFIED_PROFILE

# r* stands in for the restricted r* with so many units in all, and for each nuisance coefficient.
_MANY_UNITS, _UNITS_FOR_EACH = 20, 6
_UNITS_FOR_WALD = 10  # for each parameter. A variance is then a tenth too low, and the size 6.3%
_PROBES = -3.0, 3.0  # standard errors from the estimate, at which a direction must still be flat
NOT_EXACT = (
    'method="exact" is for the coefficients and the variance of a normal linear model from '
    "regress or screen, with no random terms."
)
_R, _RSTAR, _TANGENT = METHODS["r"], METHODS["rstar"], METHODS["tem"]


class Fallback(NamedTuple):
    after: tuple[str, ...]  # the methods that it may follow
    signs: Status  # where their status has any of these
    method: Method


_HIGHER_ORDER = "restricted", "rstar", "tem", "modified_profile"
_NO_BASIS = Status.NO_ADJUSTMENT | Status.OWN_BOUND | Status.LARGE_ADJUSTMENT
FALLBACKS = (
    Fallback(("tem",), Status.NO_ADJUSTMENT, _RSTAR),
    Fallback(("restricted",), Status.NOT_CONVERGED, _RSTAR),
    Fallback(("rstar",), Status.LARGE_ADJUSTMENT, MODIFIED_PROFILE),
    Fallback(_HIGHER_ORDER, _NO_BASIS, BOOTSTRAP),
)


@dataclasses.dataclass(frozen=True)
class Question(Generic[Result]):
    """`ask(estimate, members, method)` answers it for those members, whose estimate that is."""

    interest: Interest | list[int]  # a list of coordinates is tested jointly
    ask: Callable[[Estimate, np.ndarray, Method], Answer[Result]]
    on_a_bound: Batch | bool = False  # the tested value is, so that no expansion holds

    def normals(self, estimate: Estimate, members: np.ndarray) -> Batch:
        return _normals(self.interest, estimate, members)


def _normals(interest: Interest | list[int], estimate: Estimate, members: np.ndarray) -> Batch:
    """Members × interests × p: their gradients at the estimate."""
    if isinstance(interest, list):
        return np.tile(np.eye(estimate.parameters)[interest], (len(members), 1, 1))
    return interest.take(members).at(estimate.problem, estimate.optimum.theta)[1][:, None]


class Answered(NamedTuple, Generic[Result]):
    found: Result
    estimate: Estimate  # the one that was given, unless the answer met a higher maximum
    methods: np.ndarray  # the name of each member's


@np.errstate(all="ignore")
def answered(estimate: Estimate, question: Question[Result], method: Method) -> Answered[Result]:
    everyone = np.arange(estimate.count)
    if not method.is_default:
        return _by(method, estimate, question, everyone)
    if estimate.solver.estimator == REML:  # the tests make its allowance for the mean themselves
        found = answered(by_maximum_likelihood(estimate), question, method)
        return found._replace(estimate=estimate)
    exact = estimate.problem.model.exact
    if own := cast(Method | None, exact and exact(estimate, question.interest)):
        return _by(own, estimate, question, everyone)
    if method.name == "exact":
        raise HolaError(NOT_EXACT)
    first, is_regular = first_choice(estimate, question.interest), _is_regular(estimate)
    if is_regular and first is not RESTRICTED and not np.count_nonzero(question.on_a_bound):
        result = _asked_plainly(first, estimate, question, everyone)
    else:
        ways = first, sequential(estimate, method.replicates), _R
        by = lambda k, some: _by(ways[k], _part(estimate, some), question, some)
        simulated = question.on_a_bound | (first is RESTRICTED and _is_at_zero(estimate, question))
        result = _in_turn(
            np.where(_is_unidentified(estimate, question), 2, simulated), by, estimate
        )
    if any_has(result.found.status, Status.OWN_BOUND) and _is_cautious_on_its_bound(estimate):
        result = result._replace(found=_as_a_boundary(result.found, Status.OWN_BOUND))
    if not any_has(result.found.status, UNSOUND):
        return result
    for after, signs, fallback in FALLBACKS:
        if fallback is BOOTSTRAP:
            signs, fallback = (
                signs & ~_unaffordable(estimate),
                sequential(estimate, method.replicates),
            )
        needed = has(result.found.status, signs).reshape(estimate.count, -1).any(axis=1)
        can = fallback.jointly is not None or not isinstance(question.interest, list)
        if can and needed.any():
            needed &= ~has(estimate.optimum.status, FAILED) & np.isin(result.methods, after)
            result = _revised(result, needed, fallback, question)
    return result


def _is_regular(estimate: Estimate) -> bool:
    return not any_has(estimate.optimum.status, flat.SIGNS)


def _is_at_zero(estimate: Estimate, question: Question[Result]) -> Batch:
    """The restricted r* fails for a variance that the mean has left at 0."""
    involved = question.normals(estimate, np.arange(estimate.count)).any(axis=1)
    at_zero = estimate.optimum.on_bound & ~estimate.problem.layout.in_region
    return np.asarray((at_zero | ~involved).all(axis=1))


def _unaffordable(estimate: Estimate) -> Status:
    """The signs that stay, with their warning, since the bootstrap would take many minutes."""
    if estimate.problem.likelihood.has_a_solver:
        return _NO_BASIS
    return Status.OWN_BOUND if estimate.problem.layout.regions else Status.OK


def _is_unidentified(estimate: Estimate, question: Question[Result]) -> Batch:
    """Its profile is flat, so r has nothing to adjust, and its draws would each be as flat."""
    singular = has(estimate.optimum.status, Status.SINGULAR_INFORMATION)
    if isinstance(question.interest, list) or not np.count_nonzero(singular):
        return np.zeros(estimate.count, bool)
    if (directions := flat.flat_directions(estimate)) is None:
        return np.zeros(estimate.count, bool)
    return singular & ~directions.identifies(question.normals(estimate, np.arange(estimate.count)))


def _is_cautious_on_its_bound(estimate: Estimate) -> bool:
    """For one variance beside one mean, r* holds its level there: see studies/limits.py."""
    law = estimate.problem.likelihood.law
    return estimate.parameters == 2 and law is not None and law.traits.kind is Normal


def _as_a_boundary(found: Result, harmless: Status, where: Batch | bool = True) -> Result:
    marked = has(found.status, harmless) & where
    status = found.status & ~flag(marked, harmless) | flag(marked, Status.BOUNDARY)
    return found._replace(status=status)


def by_maximum_likelihood(estimate: Estimate) -> Estimate:
    if "by_ml" not in vars(estimate):
        problem = dataclasses.replace(estimate.problem, start=estimate.optimum.theta)
        vars(estimate)["by_ml"] = estimate_with_enough_draws(problem, "ml")
    return vars(estimate)["by_ml"]


def first_choice(estimate: Estimate, interest: Interest | list[int]) -> Method:
    """Which form of r* to try first."""
    if estimate.problem.likelihood.has_moving_support and not isinstance(interest, list):
        return _TANGENT
    # Each count is known before the next is needed, and the last may take a compilation.
    if estimate.parameters < 3 or _are_few(estimate.parameters - 2, estimate):
        return _RSTAR
    marked = dispersions(estimate)
    nuisance = int(np.count_nonzero(~marked)) - 1
    if not marked.any() or marked.all() or _are_few(nuisance, estimate):
        return _RSTAR
    if nuisance or isinstance(interest, list):
        return RESTRICTED
    own = _normals(interest, estimate, np.arange(estimate.count))[:, 0, ~marked]
    return _RSTAR if own.all() else RESTRICTED


def suits_wald(estimate: Estimate) -> bool:
    """Whether its coefficients are finite, and bias no dispersion by enough to spoil Wald's."""
    if np.any(estimate.optimum.diverging * estimate.problem.layout.locations):
        return False
    if _units(estimate) >= _UNITS_FOR_WALD * estimate.parameters:
        return True
    return not (estimate.problem.likelihood.can_simulate and dispersions(estimate).any())


def _are_few(nuisance: int, estimate: Estimate) -> bool:
    return _units(estimate) >= max(_MANY_UNITS, _UNITS_FOR_EACH * nuisance)


def _units(estimate: Estimate) -> int:
    """They must be independent: a loglik's terms, a family's vectors, or a factor's levels."""
    units, likelihood = unit_count(estimate.problem), estimate.problem.likelihood
    if likelihood.law and not (likelihood.law.traits.of_numbers or likelihood.effects):
        units = min(units, likelihood.vectors)
    elif likelihood.law is None and likelihood.conditional_shape:
        units = min(units, math.prod(likelihood.conditional_shape))
    for effect in likelihood.effects:
        units = min(units, math.prod(effect.shape[:1]))
    return units


def _part(estimate: Estimate, some: np.ndarray) -> Estimate:
    if len(some) == estimate.count:
        return estimate
    return dataclasses.replace(estimate.take(some), executor=estimate.executor)


def _in_turn(
    ways: Batch, answer: Callable[[int, np.ndarray], Answered[Result]], estimate: Estimate
) -> Answered[Result]:
    """One answer from `answer(way, members)`, for the members that go each of the `ways`."""
    if np.all(ways == ways[0]):
        return answer(int(ways[0]), np.arange(len(ways)))
    parts = (answer(int(way), np.flatnonzero(ways == way)) for way in np.unique(ways))
    joined = concatenate([(x.found, x.methods, x.estimate.optimum) for x in parts])
    found, methods, optimum = take(joined, np.argsort(np.argsort(ways, stable=True)))
    return Answered(found, dataclasses.replace(estimate, optimum=optimum), methods)


def _revised(
    old: Answered[Result], needed: Batch, method: Method, question: Question[Result]
) -> Answered[Result]:
    def answer(again: int, some: np.ndarray) -> Answered[Result]:
        if again:
            return _by(method, _part(old.estimate, some), question, some)
        return Answered(take(old.found, some), _part(old.estimate, some), old.methods[some])

    return _in_turn(needed, answer, old.estimate)


def _asked_plainly(
    method: Method, estimate: Estimate, question: Question[Result], members: np.ndarray
) -> Answered[Result]:
    names = same_for_all(method.name, len(members))
    return Answered(*_asked(method, estimate, question, members), names)


def _by(
    method: Method, estimate: Estimate, question: Question[Result], members: np.ndarray
) -> Answered[Result]:
    """With the flat directions held, for the members whose interest is identified."""
    directions = flat.flat_directions(estimate) if method.can_hold else None
    if directions is None or not directions.any.any():
        return _asked_plainly(method, estimate, question, members)

    held = flat.with_them_held(estimate, directions)

    def answer(holding: int, some: np.ndarray) -> Answered[Result]:
        if not holding:
            return _asked_plainly(method, _part(estimate, some), question, members[some])
        found, _, names = _asked_plainly(method, held.take(some), question, members[some])
        found = found._replace(status=found.status | int(Status.HELD))
        return Answered(found, _part(estimate, some), names)

    holds = directions.any & directions.identifies(question.normals(estimate, members))
    if (some := np.flatnonzero(holds)).size:
        holds[some] = _stays_flat(estimate.take(some), held.take(some), question, members[some])
    return _in_turn(holds, answer, estimate)


def _stays_flat(
    free: Estimate, held: Estimate, question: Question[Result], members: np.ndarray
) -> Batch:
    """Whether holding costs the constrained fits nothing, as it would a chance of extra zeros."""
    centre: Batch
    scale: Batch
    if isinstance(indices := question.interest, list):
        limits = free.problem.layout.lower[indices], free.problem.layout.upper[indices]
        centre = held.optimum.theta[:, indices]
        scale = np.sqrt(held.covariance.diagonal(0, 1, 2)[:, indices] / len(indices))
        fit = lambda estimate, values: hold(estimate, indices, values)
    else:
        interest = indices.take(members)
        limits = np.array(interest.range.lower), np.array(interest.range.upper)
        centre, scale = interest.at(held.problem, held.optimum.theta)[0], step_size(held, interest)
        fit = lambda estimate, values: constrain(estimate, interest, values).optimum
    low, high = ((centre + end) / 2 for end in limits)
    points = (np.clip(centre + x * scale, low, high) for x in _PROBES)
    margin = flat.SAME_HEIGHT + free.problem.likelihood.noise
    higher = lambda a, b: ~has(a.status, FAILED) & (a.value > b.value + margin)
    return ~np.any([higher(fit(free, x), fit(held, x)) for x in points], axis=0)


def _asked(
    method: Method, estimate: Estimate, question: Question[Result], members: np.ndarray
) -> Answer[Result]:
    if method.name == "bootstrap":
        found, source = question.ask(estimate, members, method)  # its replicates are infinite too
        return Answer(_as_a_boundary(found, Status.INFINITE_ESTIMATE), source)
    if method.name != "restricted" or not (marked := dispersions(estimate)).any() or marked.all():
        return _at_its_limit(question.ask(estimate, members, method), question, members)
    normals = question.normals(estimate, members)
    if normals.shape[1] > 1:  # several would still shrink a variance, often to its bound
        normals = np.zeros_like(normals[:, :1])
    penalised, strained = restricted(estimate, marked, normals)
    found, source = _at_its_limit(question.ask(penalised, members, method), question, members)
    found = found._replace(status=(found.status.T | flag(strained, Status.LARGE_ADJUSTMENT)).T)
    if (beaten := np.flatnonzero(source.optimum.value > penalised.optimum.value)).size:
        # A higher peak of the restricted likelihood need not be one of the likelihood itself.
        again = fitted(estimate.solver.take(beaten), source.optimum.theta[beaten])
        higher = again.value > estimate.optimum.value[beaten] + flat.SAME_HEIGHT
        optimum = put(estimate.optimum, beaten[higher], take(again, np.flatnonzero(higher)))
        estimate = dataclasses.replace(estimate, optimum=optimum)
        found.status[beaten[~higher]] &= ~int(Status.LOCAL_MAXIMUM)
    return Answer(found, estimate)


def _at_its_limit(
    answer: Answer[Result], question: Question[Result], members: np.ndarray
) -> Answer[Result]:
    """A nuisance shape at infinity is on a bound of its range, which does no harm."""
    found, estimate = answer
    if not any_has(found.status, Status.INFINITE_ESTIMATE):
        return answer
    infinite = has(found.status, Status.INFINITE_ESTIMATE)
    counts = estimate.problem.layout.locations | question.normals(estimate, members).any(axis=1)
    harmless = ~((estimate.optimum.diverging != 0) & counts).any(axis=1)
    infinite &= harmless.reshape((-1,) + (1,) * (infinite.ndim - 1))
    infinite &= ~has(found.status, FAILED | Status.NO_ADJUSTMENT)
    return Answer(_as_a_boundary(found, Status.INFINITE_ESTIMATE, infinite), estimate)
