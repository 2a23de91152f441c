"""Why a fit failed: impossible data, or a likelihood or gradient that is not finite."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.effort import Effort
from hola._base.errors import HolaError, quoted
from hola._base.types import Array, Arrays, Vector
from hola._core.problem import Problem
from hola._core.solve import Solver
from hola._declaration.data import position
from hola._declaration.layout import Layout
from hola._declaration.likelihood import Likelihood
from hola._families.counts import Poisson
from hola._search.newton import derivatives

_DOUBLE_WHERE = (
    "This happens where a formula meets 0 or ∞, as in 0 ** p, log(0) or x / 0, even in a branch of "
    "jnp.where that is not taken. Give that branch a harmless input first: safe = jnp.where(x > 0, "
    "x, 1.0), and then jnp.where(x > 0, f(safe), value_at_zero)."
)
_STEPS, _JUMP = np.array([1e-4, 1e-7]), 1e-3
_NEXT_TO_0 = 1e-12  # beside the largest parameter
_AUXILIARY = " If it is an auxiliary measurement and no count, mark it by Poisson(auxiliary=)."


class _Starts(NamedTuple):
    theta: Array  # one a row, with the user's own first
    faults: dict[str, Array]  # of the distribution, by cause and unit
    finite: Array  # starts × units: whether the term of the log-likelihood is


def explain_failure(problem: Problem) -> None:
    """Raise the cause of one data set's failed fit, if it is there from the start of the search."""
    given = np.full((1, problem.layout.size), np.nan) if problem.start is None else problem.start
    found = problem.run(_at_the_starts, given, effort=Effort.LEAST)
    for cause, at in found.faults.items():
        if at.any():
            law = problem.likelihood.law
            advice = _AUXILIARY * bool(law and law.traits.kind is Poisson and "whole" in cause)
            raise HolaError(f"The data do not suit the model: {cause}{position(at[0])}.{advice}")
    finite = found.finite[0]
    if not (usable := finite.reshape(len(finite), -1).all(axis=1)).any():
        has_a_start = problem.start is not None or problem.model.start is not None
        never = ~finite.any(axis=0)
        raise HolaError(
            "The log-likelihood is not finite at any starting value"
            f"{position(never) if never.any() else ''}. Check the data (is every variance "
            f"positive?), or {'try another' if has_a_start else 'give the model a'} `start`."
        )
    _explain_derivatives(problem, found.theta[0][usable])


def advice_on_a_stall(solver: Solver, labels: Sequence[str]) -> str:
    """For one data set whose search began well, and then did not converge."""
    problem, size = solver.problem, solver.problem.layout.size
    given = np.full((1, size), np.nan) if problem.start is None else problem.start
    end = solver.solve(given, given > np.inf) if solver.maximises else None
    if end and (collapsed := _collapsed(problem.layout, end.theta[0], end.gradient[0])):
        return (
            f"The likelihood rises without limit as {quoted(labels[k] for k in collapsed)} falls "
            "to 0 about rows that are fitted exactly, and no peak was found elsewhere. Take fewer "
            'parameters, or hold a shape: for t, fit.model.fit(fit.data, fixed={"df": 4}).'
        )
    if end and (kinks := _kinks(solver, end.theta[0])):
        return (
            f"The log-likelihood is not smooth in {quoted(labels[k] for k in kinks)} where the "
            "search ended, as at the corner of an abs or a max. Standard errors and r* need a "
            "smooth one."
        )
    if problem.start is None and problem.model.start is None:
        return "Give the model a `start`, or rescale."
    return "Check that the likelihood has a maximum, or rescale."


def _collapsed(layout: Layout, theta: Vector, gradient: Vector) -> list[int]:
    """The scales that are next to 0, where each halving still gains as an exact fit's would."""
    tiny = (layout.lower == 0) & (theta < _NEXT_TO_0 * np.abs(theta).max())
    return np.flatnonzero(tiny & (theta * gradient < -0.25)).tolist()


def _kinks(solver: Solver, theta: Vector) -> list[int]:
    """The coordinates in which the gradient jumps. A smooth one's change shrinks with the step."""
    layout, sizes = solver.problem.layout, 1 + np.abs(theta)
    points = theta + np.multiply.outer(np.outer([1, -1], _STEPS), np.diag(sizes))
    flat = points.reshape(-1, layout.size)
    slopes = solver.take(np.zeros(len(flat), int)).evaluated(flat).gradient
    above, below = slopes.reshape(points.shape).diagonal(0, 2, 3)
    wide, narrow = np.abs(above - below) * sizes
    inside = np.minimum(theta - layout.lower, layout.upper - theta) > _STEPS[0] * sizes
    jumps = (narrow > _JUMP) & (narrow > wide / 3) & (narrow < 3 * wide)
    return np.flatnonzero(inside & jumps).tolist()


def _explain_derivatives(problem: Problem, starts: Array) -> None:
    rows = np.arange(problem.units or _row_count(problem))
    total = _row_count(problem)

    def broken(theta: Array, rows: np.ndarray) -> tuple[Array, Array]:
        """For data that are made of `rows` alone."""
        return problem.run(_not_finite, theta, np.resize(rows, total)[None], effort=Effort.LEAST)

    gradient, curvature = broken(starts, rows)
    if not (gradient | curvature).any(axis=1).all():
        return
    what, at = ("gradient", gradient[0]) if gradient[0].any() else ("curvature", curvature[0])
    fails = lambda rows: np.any(broken(starts[:1], rows))
    suspects = rows
    while len(suspects) > 1:
        first, second = np.array_split(suspects, 2)
        suspects = first if fails(first) else second
    everywhere = all(fails(rows[[k]]) for k in (0, len(rows) // 2, -1))
    place = position(rows == suspects[0]) if fails(suspects) and not everywhere else ""
    raise HolaError(
        f"The log-likelihood is finite, but its {what} in "
        f"{quoted(np.array(problem.layout.names)[at].tolist())} is not{place}. {_DOUBLE_WHERE}"
    )


def _row_count(problem: Problem) -> int:
    lengths = {name: x.shape[1] for name, x in problem.data.items() if x.ndim > 1}
    return lengths.get("y", max(lengths.values(), default=1))


def _at_the_starts(data: Arrays, given: Vector, *, likelihood: Likelihood) -> _Starts:
    starts = likelihood.starts(data)
    first = jnp.nan_to_num(starts[jnp.isfinite(starts).all(axis=1).argmax()], nan=1.0)
    starts = jnp.vstack([jnp.where(jnp.isnan(given), first, given), starts])
    terms = jax.vmap(lambda theta: likelihood.terms(theta, data))(starts)
    return _Starts(starts, likelihood.faults(first, data), jnp.isfinite(terms))


def _not_finite(
    data: Arrays, theta: Vector, rows: Array, *, likelihood: Likelihood
) -> tuple[Vector, Vector]:
    """The coordinates in which the gradient is not finite, and the same for the curvature."""
    data = {name: x[rows] if x.shape[:1] == rows.shape else x for name, x in data.items()}
    _, gradient, information = derivatives(lambda x: likelihood.loglik(x, data))(theta)
    return ~jnp.isfinite(gradient), ~jnp.isfinite(information).all(axis=1)
