"""The same data fitted again: with some parameters held, or with functions as parameters."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.errors import HolaError
from hola._base.status import FAILED, Status, has
from hola._base.types import Array, Arrays, Batch, Vector
from hola._core.batch import take
from hola._core.constrain import constrain, hold
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._core.kept import Kept
from hola._core.matrices import invert
from hola._declaration.layout import FIXED, Layout
from hola._declaration.parameters import real
from hola._declaration.specification import Specification
from hola._inference.draws import estimate_with_enough_draws
from hola._inference.fixed_start_weights import retraced
from hola._inference.refining import sturdy

_NAME = "(functions)"  # of the new parameter
_STEPS = 30  # of Newton's method, to find the coordinates at which the functions have given values
_SOLVED = 1e-9  # a last step, as a share of the coordinate
_DEPENDENT = 1e-7  # a pivot of the functions' gradients, to the largest


def holding(
    estimate: Estimate, indices: Sequence[int], values: Batch, model: Specification | None = None
) -> Estimate:
    """As with `fixed=`, for those coordinates. `values` is members × coordinates.

    A `model` may stand in for the fitted one, if its further parameters come last.
    """
    problem, names = estimate.problem, estimate.problem.layout.names
    fixed = {FIXED + names[k]: column for k, column in zip(indices, values.T, strict=True)}
    if len(indices) == len(names) and model is None:
        raise HolaError("That would leave no parameter to estimate.")
    held = retraced(problem, {**problem.data, **fixed}, model)

    def fit(near: Batch) -> Estimate:
        start = np.delete(near, indices, axis=1)
        more = [(0, 0), (0, held.layout.size - start.shape[1])]
        started = dataclasses.replace(held, start=np.pad(start, more, constant_values=np.nan))
        return estimate_with_enough_draws(started, estimate.solver.estimator)

    return _from_nearby(fit, estimate, indices, values)


def dropping(estimate: Estimate, indices: Sequence[int]) -> Estimate:
    """The ML fit with those coordinates at 0. They keep their places, so nothing is compiled.

    It serves for r, r* and W*, and for no other method.
    """
    dropped = np.isin(np.arange(estimate.parameters), indices)[None]
    problem = dataclasses.replace(
        estimate.problem, held=np.where(dropped, 0.0, np.nan), kept=Kept()
    )
    fit = lambda near: estimate_with_enough_draws(dataclasses.replace(problem, start=near), "ml")
    return _from_nearby(fit, estimate, indices, np.zeros((estimate.count, len(indices))))


def _from_nearby(
    fit: Callable[[Batch], Estimate], estimate: Estimate, indices: Sequence[int], values: Batch
) -> Estimate:
    """From the estimate. Where its coefficients cancel that overflows, and `hold` walks there."""
    finite = lambda optimum: np.where(optimum.diverging != 0, np.nan, optimum.theta)
    found = fit(finite(estimate.optimum))
    if has(found.optimum.status, Status.NOT_CONVERGED).all():
        found = fit(finite(hold(estimate, list(indices), values)))
    return sturdy(found)


@dataclasses.dataclass(frozen=True, eq=False)
class UnderConstraint(Estimate):
    """The maximum at which a function of the parameters has a given value."""

    normal: Batch = dataclasses.field(kw_only=True)  # the function's gradient there

    @property
    def parameters(self) -> int:
        return super().parameters - 1

    @functools.cached_property
    def covariance(self) -> Batch:
        """From the curvature along the constraint, with no spread across it."""
        along = np.linalg.svd(np.nan_to_num(self.normal)[:, None])[2][:, 1:]
        return along.mT @ invert(along @ self.optimum.information @ along.mT) @ along

    def take(self, members: np.ndarray) -> Self:
        optimum, rounds, normal = take((self.optimum, self.rounds, self.normal), members)
        return type(self)(self.solver.take(members), optimum, rounds, normal=normal)


@np.errstate(all="ignore")
def under_constraint(estimate: Estimate, interest: Interest, values: Batch) -> UnderConstraint:
    found = constrain(estimate, interest, values)
    failed = has(found.optimum.status, FAILED)[:, None]
    optimum = found.optimum._replace(
        theta=np.where(failed, np.nan, found.optimum.theta),
        value=np.where(failed[:, 0], np.nan, found.optimum.value),
    )
    return UnderConstraint(estimate.solver, optimum, estimate.rounds, normal=found.normal)


def with_functions_as_parameters(
    estimate: Estimate, interests: Sequence[Interest]
) -> tuple[Estimate, list[str]]:
    """The fit of one data set in which they replace as many coordinates; and their names there.

    The replaced coordinates are marked as fixed. The model's functions then solve for them.
    """
    problem, layout, theta = estimate.problem, estimate.problem.layout, estimate.optimum.theta
    if estimate.solver.estimator != "ml":
        raise HolaError("A joint test of functions needs an ML fit.")
    each = [x.one_each(np.array([k])) for x in interests for k in range(x.length)]
    values, gradients = map(np.concatenate, zip(*(x.at(problem, theta) for x in each), strict=True))
    replaced = _to_replace(layout, gradients, estimate.covariance[0])
    fixed = {FIXED + name: problem.data[FIXED + name][0] for name in layout.fixed}

    def functions(theta: Vector) -> Array:
        one = lambda x: x.function(fixed, theta) if x.function else theta[x.index, None]
        return jnp.concatenate([*map(one, interests)])

    def original(p: Arrays) -> Arrays:
        whole = [x.coordinates(p[name])[layout.free[name]] for name, x in layout.parameters.items()]
        solved = _solved(functions, jnp.concatenate(whole), replaced, p[_NAME])
        effects = {name: x for name, x in p.items() if name not in (_NAME, *layout.parameters)}
        return layout.unpack(solved, fixed, effects)

    def translated(function: Callable[..., object] | None) -> Callable[..., object] | None:
        return function and (lambda *given: function(*given[:-2], original(given[-2]), given[-1]))

    old, names = problem.model, ("distribution", "loglik", "simulate", "pivot", "latent")
    model = dataclasses.replace(
        old,
        params={**old.ranges.by_path, _NAME: real(len(values))},
        start=lambda d: {**layout.split(theta[0], fixed), _NAME: values},
        penalties=None,
        **{name: translated(getattr(old, name)) for name in names},  # type: ignore[arg-type]
    )
    found = holding(estimate, replaced.tolist(), theta[:, replaced], model)
    return found, found.problem.layout.names[-len(values) :]


def _to_replace(layout: Layout, gradients: Array, covariance: Array) -> np.ndarray:
    """The coordinates on which the functions depend most. Unbounded ones come first."""
    from scipy.linalg import qr

    errors = np.nan_to_num(np.sqrt(np.diagonal(covariance)), nan=1.0, posinf=1.0)
    pulls = np.nan_to_num(gradients * errors / np.linalg.norm(gradients * errors, axis=1)[:, None])
    welcome = np.where(layout.in_region, 0.0, np.where(layout.bounded, 1e-3, 1.0))
    triangle, order = qr(pulls * welcome, mode="r", pivoting=True)
    if np.sum(np.abs(np.diagonal(triangle)) > _DEPENDENT) < len(gradients):
        raise HolaError(
            "These functions cannot be tested together. Either one follows from the others, or one "
            "involves only ordered values, weights or a covariance matrix."
        )
    return order[: len(gradients)]


def _solved(
    functions: Callable[[Vector], Array], theta: Vector, replaced: np.ndarray, wanted: Array
) -> Vector:
    """θ with those coordinates changed, so that the functions have the `wanted` values; or NaN.

    Each step from a solution doubles the order to which its derivatives are right. So the search
    itself carries none, and three more steps give all that any statistic needs.
    """

    def step(x: Array, theta: Vector, wanted: Array) -> Array:
        excess = lambda x: functions(jnp.asarray(theta).at[replaced].set(x)) - wanted
        return x - jnp.linalg.solve(jax.jacfwd(excess)(x), excess(x))

    still = lax.stop_gradient((theta, wanted))
    root = x = lax.fori_loop(0, _STEPS, lambda _, x: step(x, *still), still[0][replaced])
    for _ in range(3):
        x = step(x, theta, wanted)
    settled = jnp.all(jnp.abs(x - root) <= _SOLVED * (jnp.abs(x) + jnp.abs(theta[replaced])))
    return jnp.asarray(theta).at[replaced].set(jnp.where(settled, x, np.nan))
