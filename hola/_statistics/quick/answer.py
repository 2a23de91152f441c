"""A test, or one end of an interval, as one program.

An end is found in stages, at a distance t from the estimate. A test is the second stage alone.

1. Solve for the t at which the formula reaches the cut, each fit starting from the last.
2. Test that value with all care: from every start, and with the guard. Nothing may change.
3. See that r is lower halfway back.
4. Probe outwards until r has risen by a margin. At the first probe r* must have risen too.
5. If the profile is flatter than Wald's parabola, see that r still rises at twice that distance.

The stages are turns of one loop, so that the search and the formula are compiled once.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.branches import choose
from hola._base.status import Status, flag
from hola._base.types import Array, Arrays, Scalar, Vector
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._search.lagrangian import Goal
from hola._search.maximise import Penalties, Penalty
from hola._search.quick import Search
from hola._statistics.evaluation import Evaluation, Rule, evaluation
from hola._statistics.guard import flagged, lowered
from hola._statistics.quick.guarding import Care, Tested, tested
from hola._statistics.quick.profile import Hat, Profile
from hola._statistics.rstar import flagged_if_large

_SOLVE, _TEST, _HALFWAY, _PROBE, _FAR = 0.0, 1.0, 2.0, 3.0, 4.0
_MOST_STEPS = 14
_NEARLY, _AT_THE_CUT = 1e-7, 1e-9  # misses: the last step from the first leaves under the second
LONGEST_STEP = 4.0  # a step changes t by no more than this factor
APART = 1e-6  # the least share of t between two fits whose secant is not mostly rounding
PROBE_RISE = 0.6  # of r, from each probe to the next
MARGIN = 1.0  # by which r must rise past the end
MOST_PROBES = 5
# Where a variance leaves 0 or jumps to another peak, r* can fall back and accept further values.
WATCHED_ROOM = 3.0  # standard errors from the end's fit to a bound, within which that is checked
LEAST_RISE = 0.35  # of r* to the first probe, as a share of r's. 1% of meta-analyses have less


class Question(NamedTuple):
    held: Vector  # marks the interest, unless that is a function
    side: Scalar  # −1 for the lower end, 1 for the upper, and 0 for a test
    number: Scalar  # the cut, or the tested value
    rule: Scalar
    patience: Scalar  # the most points to evaluate for one value
    goal: Goal | None = None  # says which of a function's numbers it is


class Answer(NamedTuple):
    evaluation: Evaluation  # at the tested value, or at the end
    certain: Scalar
    finished: Scalar  # within its patience


class _Visit(NamedTuple):
    value: Scalar
    found: Tested  # there


class _Walk(NamedTuple):
    """Outwards from the estimate. r and its slope in t are signed so that they should rise."""

    going: Scalar
    steps: Scalar
    next: Scalar  # the t to visit
    t: Scalar  # the last one
    theta: Vector
    tangent: Vector  # dθ / dt
    r: Scalar
    slope: Scalar
    shift: Scalar
    answer: _Visit


def answer(
    data: Arrays,
    hat: Hat,
    question: Question,
    penalty: Penalty | None,
    *,
    likelihood: Likelihood,
    penalties: Penalties,
    adjusts: bool,
    ends: bool = True,
    function: Traced[Array] | None = None,
) -> Answer:
    """Without `ends`, the program is smaller and answers tests alone."""
    search = Search(likelihood, data, penalty, penalties, draws=0)
    goal = question.goal
    interest = functools.partial(goal.of, function, data) if goal and function else None
    profile = Profile(search, hat, question.held, interest, adjusts)
    yes, adjust = np.array(True), question.rule != Rule.R
    thorough = Care(yes, adjust, adjust, question.rule == Rule.UNGUARDED, question.patience)
    if ends:
        visit = _end(profile, question, thorough)
    else:
        move = profile.tangent * (question.number - profile.axis.centre)
        guess = hat.theta if likelihood.layout.bounded.any() else hat.theta + move
        visit = _Visit(question.number, tested(profile, question.number, guess, thorough))
    point, finished = visit.found.point, visit.found.finished
    return Answer(_evaluation(visit, profile, question.rule), point.certain & finished, finished)


def _evaluation(visit: _Visit, profile: Profile, rule: Scalar) -> Evaluation:
    point, guarded = visit.found.point, visit.found.guarded
    status = profile.hat.status | flag(point.on_bound, Status.BOUNDARY)
    plain = evaluation(
        status, statistic=point.r, r=point.r, loglik=point.loglik, reached=visit.value
    )
    formula = plain._replace(
        statistic=point.r + point.shift,
        shift=point.shift,
        nuisance=visit.found.nuisance,
        modification=point.modification,
        room=point.room,
    )
    rstar = choose(rule == Rule.GUARDED, lowered(formula, guarded), flagged(formula, guarded))
    return choose(rule == Rule.R, plain, flagged_if_large(rstar, profile.data))


def _end(profile: Profile, question: Question, thorough: Care) -> _Visit:
    layout, hat, adjust, yes = profile.layout, profile.hat, thorough.adjust, np.array(True)
    ray = _Ray(profile, question.side, question.number)
    # A survey has shown the estimate to be the only peak, so only a watched probe seeks another.
    probes_search = profile.search.likelihood.scanned is None

    def stage(state: tuple[Scalar, _Walk]) -> tuple[Scalar, _Walk]:
        number, walk = state
        care = thorough._replace(
            everywhere=(number == _TEST) | (number == _PROBE) & probes_search,
            adjust=adjust & (number <= _TEST),
            guard=adjust & (number == _TEST),
        )

        def step(old: _Walk) -> _Walk:
            value = jnp.where(question.side == 0, question.number, ray.value(old.next))
            ahead = old.theta + old.tangent * (old.next - old.t)
            guess = jnp.clip(ahead, *((old.theta + x) / 2 for x in (layout.lower, layout.upper)))
            watched = adjust & (number == _PROBE) & (old.steps == 0) & _near_a_bound(old.answer)
            more = {name: getattr(care, name) | watched for name in ("adjust", "everywhere")}
            found = tested(profile, value, guess, care._replace(**more))
            return ray.after(number, old, _Visit(value, found), watched)

        going = lambda now: now.going & now.answer.found.point.certain & now.answer.found.finished
        return number + 1, lax.while_loop(going, step, ray.entering(number, walk))

    zero = np.zeros(())
    blank = Tested(profile.blank, zero, zero, yes)
    first = jnp.minimum(question.number * profile.axis.scale, ray.reach)
    tangent = question.side * profile.tangent
    begin = _Walk(yes, zero, first, zero, hat.theta, tangent, zero, zero, zero, _Visit(zero, blank))
    state: tuple[Scalar, _Walk] = np.array(_SOLVE), begin
    return lax.while_loop(lambda now: now[0] <= _FAR, stage, state)[1].answer


def _near_a_bound(end: _Visit) -> Scalar:
    return end.found.point.room < WATCHED_ROOM


class _Ray:
    """The profile on one side of the estimate."""

    def __init__(self, profile: Profile, side: Scalar, cut: Scalar) -> None:
        axis = self.axis = profile.axis
        self.side, self.cut = side, cut
        self.limit = jnp.where(side < 0, axis.lower, axis.upper)
        self.room = jnp.abs(self.limit - axis.centre)
        self.reach = jnp.where(axis.closed, self.room, np.inf)  # the greatest t
        self.straight = axis.closed | (self.room == np.inf)

    def value(self, t: Scalar) -> Scalar:
        """An open bound is approached geometrically."""
        straight = jnp.where(t < self.room, self.axis.centre + self.side * t, self.limit)
        return jnp.where(
            self.straight, straight, self.limit - self.side * self.room * self.speed(t)
        )

    def speed(self, t: Scalar) -> Scalar:
        """|d value / dt|."""
        return jnp.where(self.straight, 1.0, jnp.exp(-t / self.room))

    def risen(self, walk: _Walk, rise: Scalar | float, slope: Scalar) -> Scalar:
        """Newton's step for t, taken on a log scale because r is close to a power of t."""
        growth = jnp.log(jnp.maximum(1 + rise / walk.r, 1e-3)) * walk.r / (walk.t * slope)
        longest = np.log(LONGEST_STEP)
        return jnp.minimum(walk.t * jnp.exp(jnp.clip(growth, -longest, longest)), self.reach)

    def entering(self, stage: Scalar, walk: _Walk) -> _Walk:
        """Whether this data set takes part in the stage, and where it looks first."""
        inside = (self.side != 0) & (walk.t < self.reach)
        flatter = walk.t > walk.r * self.axis.scale
        going = (stage == _TEST) | inside & ((stage != _FAR) | flatter)
        outwards = jnp.where(stage == _FAR, 2 * walk.t, self.risen(walk, PROBE_RISE, walk.slope))
        first = jnp.where(
            stage <= _TEST, walk.next, jnp.where(stage == _HALFWAY, walk.t / 2, outwards)
        )
        return walk._replace(going=going, steps=np.zeros(()), next=jnp.minimum(first, self.reach))

    def after(self, stage: Scalar, old: _Walk, seen: _Visit, watched: Scalar) -> _Walk:
        """What a visit shows, and where to go next."""
        point, t, steps = seen.found.point, old.next, old.steps + 1
        r, slope = -self.side * point.r, point.slope / point.r * self.speed(t)  # as r r′ = −l′
        apart = jnp.abs(t - old.t) > APART * t
        tangent = jnp.where(apart, (point.theta - old.theta) / (t - old.t), old.tangent)
        shift = -self.side * point.shift
        here = _Walk(old.going, steps, t, t, point.theta, tangent, r, slope, shift, seen)
        at_the_wall, miss = t >= self.reach, r + here.shift - self.cut
        accepted_at_the_wall = at_the_wall & (miss <= 0)

        # The shift changes slowly, and its secant serves for its slope.
        drift = jnp.where(old.steps > 0, (here.shift - old.shift) / (t - old.t), 0.0)
        solved = (jnp.abs(miss) < _NEARLY) | accepted_at_the_wall
        root = jnp.where(accepted_at_the_wall, t, self.risen(here, -miss, slope + drift))
        solving = ~solved, root, (slope + drift > 0) & (steps < _MOST_STEPS) | accepted_at_the_wall

        unmoved = jnp.abs(-self.side * seen.found.guarded - self.cut) < _AT_THE_CUT
        testing = (
            np.array(False),
            t,
            (self.side == 0) | unmoved & (slope > 0) | accepted_at_the_wall,
        )

        rising = (r > old.r) & ((slope > 0) | at_the_wall)
        rising &= ~watched | (miss > LEAST_RISE * (r - old.r))
        high = at_the_wall | (r > MARGIN - self.side * old.answer.found.point.r)
        onward = self.risen(here, PROBE_RISE, slope)
        probing = ~high, onward, rising & (high | (steps < MOST_PROBES))
        checking = np.array(False), t, jnp.where(stage == _HALFWAY, r < old.r, rising)

        later = choose(stage == _TEST, testing, choose(stage == _PROBE, probing, checking))
        going, onward, sound = choose(stage == _SOLVE, solving, later)
        walk = choose(stage == _HALFWAY, old, here)  # the probes go on from the end
        answer = choose(stage <= _TEST, seen, old.answer)
        certain = point.certain & (sound | ~seen.found.finished)
        found = answer.found._replace(point=answer.found.point._replace(certain=certain))
        return walk._replace(going=going, next=onward, answer=answer._replace(found=found))
