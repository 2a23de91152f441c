"""The guard, which makes r* continuous and monotone in the tested value.

The formula's value z jumps where the constrained fit changes peak or meets a bound, and has a spike
where the likelihood is flat. The guarded statistic is the nearest to z, between z and 0, that obeys
three rules as the tested value moves away from the estimate:

1. It never turns back. So a value is rejected only as strongly as all those beyond it.
2. It climbs at most 3 times as fast as r. So it is continuous.
3. Wherever it is well beyond r, it climbs at least 3/4 as fast as r. A true adjustment changes
   slowly, and that of a spike soon fades.

By those rules, each other value sets a height that the statistic may not pass, and the guard finds
the least. This module visits the points for the careful pass; guard_plan.py has the rules and
chooses the points. They lie on a lattice about the estimate, whose cells are then halved. So
neighbouring tested values look at the same points, and find the same answer.
"""

import numpy as np

from hola._base.effort import Effort
from hola._base.special import magnitude
from hola._base.status import Status, flag, has
from hola._base.types import Batch
from hola._core.batch import namespace, only
from hola._core.constrain import room_of
from hola._core.detour import Detour, revised, with_detour
from hola._statistics import guard_plan
from hola._statistics.evaluation import Evaluation, Statistic
from hola._statistics.guard_plan import Axis, Reading, Search
from hola._statistics.rstar import finished, rstar

_ROUNDING = 1e-7  # a smaller change is no act of the guard's
_SPIKE_LOSS = 0.1  # unguarded, a spike is flagged if the guard would lower it by this much


def guarded(values: Batch, statistic: Statistic) -> Evaluation:
    return finished(with_detour(_at, statistic.blank, values, _GUARD, statistic), statistic)


def settled(found: Evaluation, statistic: Statistic) -> Evaluation:
    """The same, from the formula's value."""
    return finished(revised(found, _GUARD, _recalled, statistic), statistic)


def formula(values: Batch, statistic: Statistic) -> Evaluation:
    """For where the guard is known not to act."""
    return finished(rstar(values, statistic), statistic)


def unguarded(values: Batch, statistic: Statistic) -> Evaluation:
    """The formula's own value, with a flag on a spike that the guard would remove."""
    return finished(with_detour(_at, statistic.blank, values, _LOOK_OUT, statistic), statistic)


def lowered(found: Evaluation, by_the_guard: Batch) -> Evaluation:
    acted = magnitude(by_the_guard) < magnitude(found.statistic) - _ROUNDING
    return found._replace(statistic=by_the_guard, status=found.status | flag(acted, Status.GUARDED))


def flagged(found: Evaluation, by_the_guard: Batch) -> Evaluation:
    spike = magnitude(by_the_guard) < magnitude(found.statistic) - _SPIKE_LOSS
    return found._replace(status=found.status | flag(spike, Status.ERRATIC))


def _reading(found: Evaluation) -> Reading:
    missing = has(found.status, Status.NO_ADJUSTMENT)
    return Reading(found.r, namespace(found.r).where(missing, np.nan, found.statistic), found.room)


def _needed(found: Evaluation, statistic: Statistic) -> Batch:
    room = room_of(statistic.estimate, statistic.interest, statistic.estimate.optimum)
    return _reading(found).doubtful(room)


def _spiky(found: Evaluation, statistic: Statistic) -> Batch:
    return _reading(found).spiky() & _needed(found, statistic)


def _axis(statistic: Statistic) -> Axis:
    limits = statistic.interest.range
    shared = (np.array([x]) for x in (float(limits.lower), float(limits.upper), limits.closed))
    return Axis(statistic.centre, statistic.scale, *shared)


def _begin(found: Evaluation, statistic: Statistic) -> Search:
    arguments = found.reached, _reading(found), _axis(statistic)
    return statistic.estimate.problem.execute(guard_plan.begun, *arguments, effort=Effort.LEAST)


def _advance(old: Search, here: Evaluation, statistic: Statistic) -> Search:
    problem = statistic.estimate.problem
    simulated = problem.simulated and statistic.method.name != "tem"
    tolerance = np.array([guard_plan.SIMULATED_TOLERANCE if simulated else guard_plan.TOLERANCE])
    arguments = old, _reading(here), _axis(statistic), tolerance
    return problem.execute(guard_plan.advanced, *arguments, effort=Effort.LEAST)


def _at(values: Batch, statistic: Statistic) -> Evaluation:
    """The formula, except at NaN."""
    return only(~namespace(values).isnan(values), rstar, statistic.blank, values, statistic)


def _recalled(values: Batch, statistic: Statistic) -> Evaluation:
    """The same. An interval or a profile comes back to one lattice many times, so it keeps them."""
    if (seen := statistic.seen) is None:
        return _at(values, statistic)
    origin, interest = statistic.estimate.problem.origin, statistic.interest
    data_sets = range(len(values)) if origin is None else origin.tolist()
    which = interest.component if interest.index is None else interest.index
    numbers = np.broadcast_to(which, len(values)).tolist()
    keys = list(zip(data_sets, numbers, np.nan_to_num(values, nan=np.inf).tolist(), strict=True))
    if fresh := {key: k for k, key in enumerate(keys) if key not in seen}:
        members = np.array(list(fresh.values()))
        found = np.column_stack(_at(values[members], statistic.take(members)))
        seen.update(zip(fresh, found, strict=True))
    status, *fields = np.array([seen[key] for key in keys]).T
    return Evaluation(status.astype(int), *fields)


_GUARD = Detour(
    _needed, _begin, _advance, lambda z, search, _: lowered(z, search.guarded), _recalled
)
_LOOK_OUT = Detour(
    _spiky, _begin, _advance, lambda z, search, _: flagged(z, search.guarded), _recalled
)
