"""A safeguarded Newton maximiser: bound-aware, scale-free, and run from several starts."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.branches import choose
from hola._base.linalg import SINGULAR, curvatures, restricted, solve_definite
from hola._base.status import Status, flag
from hola._base.types import Array, Matrix, Scalar, Vector
from hola._declaration.layout import Layout

T = TypeVar("T")

# theta -> the value, its gradient and minus its Hessian
Objective: TypeAlias = Callable[[Vector], tuple[Scalar, Vector, Matrix]]

MAX_EVALUATIONS = 400
_BEFORE_CRAWLING = 25  # evaluations, within which a step may still be wild
# Tolerances on the Newton decrement, the squared length of the step in standard errors.
CONVERGED = 1e-18
_FLAT = 1e-10  # below this, slow progress means rounding error or an estimate on its way to ∞
_QUADRATIC = 1e-6  # below this, rounding error in the value can hide a true gain
_INEXACT = 0.05  # and below this, so can the error of an approximate likelihood
_NEAR = 0.25  # below this, a search that heads for the best maximum so far is dropped
UNSETTLED = 0.1  # above this, a start's unbounded parameters are fitted first
# Ratios of one thing to another.
_SLOW = 0.1  # a decrement to the last: Newton's method does far better near a maximum
_ON_COURSE = 0.1  # the squared miss of a known maximum, to the decrement
_STEADY = 0.8  # a step to the last, on the way to infinity
_VISIBLE = 1e-4  # and to the parameter
_LAST_DIGIT = 1e-15  # a step to the parameter, where it changes nothing
_ROUNDING = 1e-14  # the error of the objective to its value
_ARMIJO = 1e-4  # the least gain to that which the slope promises
_SHRINK = 0.1, 0.5  # a refused step goes to 1/2, 1/4, 1/16, ...: soon back from a wild one
_NEARLY_HALF, _HASTE = 0.02, 14.0  # a step to a shape that runs off; and the one taken to that
_NO_STEP = 1e-60
_CRAWL = 1e-3  # a step to Newton's, at which the value should rise as its slope says
_SADDLE = -1e-3  # a pivot below which the objective truly curves upwards
_NUDGE = 0.03  # of a step off a saddle, to the standard errors
_TOWARDS_OPEN_BOUND = 0.9  # the longest step to the room that is left


class Peak(NamedTuple):
    theta: Vector
    value: Scalar


class Optimum(NamedTuple):
    theta: Vector
    value: Scalar
    gradient: Vector
    information: Matrix
    on_bound: Vector
    diverging: Vector  # ±1 where the estimate is ±∞, else 0
    status: Scalar
    rival: Peak  # the highest other that any start led to; its value is −∞ if there was none
    concave: Scalar  # the quick pass found it so, from every start: see quick.py

    @classmethod
    def blank(cls, count: int, size: int) -> "Optimum":
        """For a batch of searches that found nothing."""
        one = no_optimum(np.full(size, np.nan))
        return jax.tree.map(lambda x: np.repeat(x[None], count, axis=0), one)


class Point(NamedTuple):
    theta: Vector
    value: Scalar
    gradient: Vector
    information: Matrix


class _Newton(NamedTuple):
    step: Vector
    decrement: Scalar
    least_pivot: Scalar
    free: Vector
    on_bound: Vector
    warming: Scalar


class Climb(NamedTuple):
    """Newton's method on its way up from one start. Each turn evaluates one point."""

    point: Point  # the highest so far
    step: Vector  # Newton's, from there
    decrement: Scalar
    shrink: Scalar  # the share of `step` to try next
    on_bound: Vector
    diverging: Vector
    least_pivot: Scalar
    saddle: Scalar  # the value at the last that it left
    evaluations: Scalar
    converged: Scalar
    done: Scalar

    @classmethod
    def at(cls, start: Vector) -> "Climb":
        blank, no = no_optimum(start), np.array(False)
        return cls(
            point=Point(start, blank.value, blank.gradient, blank.information),
            step=np.zeros(len(start)),
            decrement=np.array(np.inf),
            shrink=np.array(1.0),
            on_bound=blank.on_bound,
            diverging=blank.diverging,
            least_pivot=np.array(1.0),
            saddle=blank.value,
            evaluations=np.array(0),
            converged=no,
            done=no,
        )

    def trial(self, layout: Layout) -> Vector:
        """The point to evaluate next."""
        theta = self.point.theta + self.shrink * self.step
        return jnp.minimum(jnp.maximum(theta, layout.lower), layout.upper)

    def after_its_step(self, found: Optimum) -> Optimum:
        """What the quadratic at the highest point predicts."""
        gradient = found.gradient - jnp.sum(found.information * self.step, axis=1)
        gain = jnp.sum((found.gradient + gradient) * self.step) / 2
        return found._replace(
            theta=found.theta + self.step, value=found.value + gain, gradient=gradient
        )

    def optimum(self) -> Optimum:
        *_, rival, concave = no_optimum(self.step)
        return Optimum(*self.point, self.on_bound, self.diverging, _status(self), rival, concave)


def derivatives(function: Callable[[Array], Array]) -> Objective:
    """The value, gradient and negative Hessian of `function`, in one pass."""

    def gradient(theta: Vector) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(function)(theta)
        return -slope, (value, slope)

    def objective(theta: Vector) -> tuple[Array, Array, Array]:
        information, (value, slope) = jacobian(gradient, theta)
        return value, slope, information

    return objective


def jacobian(function: Callable[[Array], tuple[Array, T]], theta: Vector) -> tuple[Array, T]:
    """Row k holds the derivatives along coordinate k. `function` also returns a spare value."""
    along = lambda direction: jax.jvp(function, (theta,), (direction,), has_aux=True)[1:]
    return jax.vmap(along, out_axes=(0, None))(np.eye(len(theta)))


def no_optimum(theta: Vector) -> Optimum:
    size = len(theta)
    zeros = np.zeros(size)
    status = np.array(int(Status.NOT_CONVERGED))
    lowest, no = np.array(-np.inf), np.array(False)
    return Optimum(
        theta, lowest, zeros, np.eye(size), zeros > 0, zeros, status, Peak(zeros, lowest), no
    )


def against_bound(layout: Layout, theta: Vector, gradient: Vector, information: Matrix) -> Array:
    """Which coordinates press on a bound, or are so near an open one that nothing is to gain."""
    if not layout.bounded.any():
        return np.zeros(layout.size, bool)
    curvature = curvatures(information)

    def presses(gap: Array, outward: Array) -> Array:
        return (outward >= 0) & (gap * outward < _FLAT) & (gap * gap * curvature < _FLAT)

    low = presses(theta - layout.lower, -gradient)
    return low if np.isinf(layout.upper).all() else low | presses(layout.upper - theta, gradient)


def within_bounds(layout: Layout, theta: Vector, step: Vector) -> Array:
    """`step`, cut short where it first meets a closed bound or comes near an open one."""
    if not layout.bounded.any():
        return step
    room = jnp.where(step < 0, theta - layout.lower, layout.upper - theta)
    room = room * np.where(layout.closed, 1.0, _TOWARDS_OPEN_BOUND)
    step = jnp.where(room > 0, step, 0.0)
    share = jnp.where(room > 0, room / jnp.abs(step), 1.0)
    least = jnp.minimum(jnp.min(share), 1.0)
    return jnp.where((share == least) & (room > 0), jnp.sign(step) * room, least * step)


def climb(
    objective: Objective,
    layout: Layout,
    fixed: Vector,
    start: Vector,
    best: Optimum,
    patience: int | None = None,
) -> Optimum:
    """Maximise over the coordinates that are not `fixed`, from one start."""

    def turn(old: Climb) -> Climb:
        theta = old.trial(layout)
        return stepped(old, Point(theta, *objective(theta)), layout, fixed, best, patience)

    return lax.while_loop(lambda state: ~state.done, turn, Climb.at(start)).optimum()


def stepped(
    old: Climb,
    point: Point,
    layout: Layout,
    fixed: Vector,
    best: Optimum,
    patience: int | None = None,
    inexact: bool = False,
) -> Climb:
    """Move to the trial `point`, or else shorten the step. A climb that heads for `best` ends.

    The derivatives of an `inexact` objective, such as a quadrature, may not describe its value.
    """
    move, first, evaluations = old.shrink * old.step, old.evaluations == 0, old.evaluations + 1
    spent = evaluations >= (patience or MAX_EVALUATIONS)

    newton = _newton_step(layout, point, fixed, first)
    at_rest, diverging = _outlook(layout, newton, point, move, old)
    risen = point.value > old.saddle + _QUADRATIC  # or else the last nudge led nowhere
    on_a_saddle = at_rest & risen & (newton.least_pivot < _SADDLE) & jnp.all(diverging == 0)
    wanted = jnp.where(on_a_saddle, _nudge(point, newton), _hastened(layout, point.theta, newton))
    step, converged = within_bounds(layout, point.theta, wanted), at_rest & ~on_a_saddle
    taken = Climb(
        point=point,
        step=step,
        decrement=newton.decrement,
        shrink=np.array(1.0),
        on_bound=newton.on_bound,
        diverging=diverging * risen,
        least_pivot=newton.least_pivot,
        saddle=jnp.where(on_a_saddle, point.value, old.saddle),
        evaluations=evaluations,
        converged=converged,
        done=converged | spent | _heads_for(best, point, step, newton),
    )

    shrink = old.shrink * jnp.minimum(jnp.maximum(old.shrink, _SHRINK[0]), _SHRINK[1])
    hopeless = shrink * old.decrement < _ROUNDING * jnp.abs(old.point.value)  # no gain could show
    stuck = first | spent | (shrink < _NO_STEP) | hopeless & (old.decrement > _QUADRATIC)
    if inexact:  # with exact derivatives a crawl is a curved valley, which leads to the peak
        misled = (shrink < _CRAWL) & (old.decrement < 1) & (old.point.value - point.value < _CRAWL)
        stuck |= misled & (evaluations > _BEFORE_CRAWLING)
    refused = old._replace(shrink=shrink, evaluations=evaluations, done=stuck)
    sound = jnp.isfinite(point.value + newton.decrement)
    better = _gains_enough(old, point, move) | _closes_in(old, point, newton)
    nudged = old.point.value == old.saddle  # which may well lead down at first
    return choose(sound & (better | nudged), taken, refused)


def _newton_step(layout: Layout, point: Point, fixed: Vector, first: Scalar) -> _Newton:
    """j⁻¹ score, in the coordinates that are neither fixed nor pressed against a bound."""
    gradient = jnp.where(fixed, 0.0, point.gradient)
    on_bound = ~fixed & against_bound(layout, point.theta, gradient, point.information)
    # A start is a guess at the variances: fit the other parameters to it before it moves.
    curvature = curvatures(point.information)
    warming = first & jnp.any(layout.locations & (gradient * gradient > UNSETTLED * curvature))
    free = ~(fixed | on_bound | (warming & ~layout.locations))
    gradient = jnp.where(free, gradient, 0.0)
    step, least_pivot = solve_definite(restricted(point.information, free), gradient)
    return _Newton(step, jnp.sum(gradient * step), least_pivot, free, on_bound, warming)


def _nudge(point: Point, newton: _Newton) -> Vector:
    """A short step in no special direction. Newton's steps then double the part that leads up.

    They keep any symmetry of the start, such as a block's mean midway between its two values. With
    heavy tails that is a trough between two peaks.
    """
    size = len(point.theta)
    errors = lax.rsqrt(curvatures(point.information))
    lengths = jnp.minimum(_NUDGE * errors, 1 + jnp.abs(point.theta))
    return np.sin(1 + np.arange(size) ** 2) / size**0.5 * lengths * newton.free


def _hastened(layout: Layout, theta: Vector, newton: _Newton) -> Vector:
    """Where a shape runs to infinity l is about −c / θ, and each of Newton's steps adds only half.

    Longer ones save some forty evaluations. The last few are left as they are, for `_outlook`.
    """
    if not (
        half_lines := np.isfinite(layout.lower) & np.isinf(layout.upper) & ~layout.closed
    ).any():
        return newton.step
    shares = jnp.where(half_lines, newton.step / (theta - layout.lower), 0.0)
    alone = jnp.sum(jnp.abs(shares) > _SLOW) == 1  # two that run together are on a curved ridge
    far_out = (newton.decrement < _INEXACT) & (newton.decrement > _HASTE * _FLAT)
    by_half = jnp.abs(shares - 0.5) < _NEARLY_HALF
    return newton.step * jnp.where(by_half & alone & far_out, _HASTE, 1.0)


def _gains_enough(old: Climb, point: Point, move: Vector) -> Scalar:
    """Armijo's (1966) condition, less what rounding can hide."""
    promised = jnp.maximum(_ARMIJO * jnp.sum(old.point.gradient * move), 0.0)
    rounding = _ROUNDING * jnp.abs(point.value) + _QUADRATIC * (old.decrement < _QUADRATIC)
    return point.value + rounding >= old.point.value + promised


def _closes_in(old: Climb, point: Point, newton: _Newton) -> Scalar:
    """With quadrature, the value's peak can be a little off the gradient's root. Go to the root."""
    falling = (old.decrement < _INEXACT) & (newton.decrement < old.decrement / 2)
    same_face = jnp.all(newton.on_bound == old.on_bound)
    return falling & same_face & (point.value > old.point.value - _INEXACT)


def _outlook(
    layout: Layout, newton: _Newton, point: Point, move: Vector, old: Climb
) -> tuple[Scalar, Vector]:
    """Whether the search is over, and ±1 for each coordinate that is on its way to ±∞.

    Near a finite maximum the steps vanish. On the way to infinity they keep their length. So does
    rounding error about an estimate of 0; but then the curvature holds, and the steps gain nothing.
    It holds along a ridge too, as of two variances that enter only by their sum.
    """
    size, decrement, before, theta = (
        jnp.abs(newton.step),
        newton.decrement,
        old.decrement,
        point.theta,
    )
    slow = (before < _FLAT) & (decrement < _FLAT) & (decrement > _SLOW * before)
    converged = (decrement < CONVERGED) | slow | jnp.all(size <= _LAST_DIGIT * jnp.abs(theta))
    running = slow & (size > _STEADY * jnp.abs(move)) & (size > _VISIBLE * jnp.abs(theta))
    now, earlier = curvatures(point.information), curvatures(old.point.information)
    running &= layout.locations & (size * size * now > CONVERGED) | (now < _STEADY * earlier)
    return converged, jnp.where(running & (newton.step * theta > 0), jnp.sign(newton.step), 0.0)


def on_course(miss: Scalar, decrement: Scalar) -> Scalar:
    """Whether a step of that squared length lands on a point that it misses by this much."""
    return (decrement < _NEAR) & (miss < _ON_COURSE * decrement)


def _heads_for(best: Optimum, point: Point, step: Vector, newton: _Newton) -> Scalar:
    """Whether the step lands on the best maximum so far, to within a small share of its length."""
    miss, free = point.theta + step - best.theta, newton.free
    distance = jnp.sum(miss[:, None] * point.information * miss * (free[:, None] & free))
    same_face = jnp.all(free | (miss == 0)) & ~newton.warming & (newton.least_pivot > SINGULAR)
    close = on_course(distance, newton.decrement)
    return same_face & close & (point.value < best.value) & (best.status <= int(Status.BOUNDARY))


def _status(end: Climb) -> Scalar:
    infinite = jnp.any(end.diverging != 0)
    singular = end.converged & ~infinite & (end.least_pivot < SINGULAR)
    return (
        flag(jnp.any(end.on_bound), Status.BOUNDARY)
        + flag(~end.converged, Status.NOT_CONVERGED)
        + flag(infinite, Status.INFINITE_ESTIMATE)
        + flag(singular, Status.SINGULAR_INFORMATION)
    )
