"""The first derivatives of K that r* and the score test need, whichever form K has.

S = ∂a∂b K(θ̂, θ̃), q = ∂a K(θ̂, θ̂) − ∂a K(θ̂, θ̃) and i = ∂a∂b K(θ, θ) (Skovgaard, 1996).

A cheap closed form is compiled together with the formula that uses it. After a costly K, the
formula runs in NumPy.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from hola._base.types import Arrays, Batch, Matrix, Scalar, Vector
from hola._core.batch import only
from hola._core.matrices import without
from hola._core.problem import Problem, Restated
from hola._core.sampling import (
    sampled,
)
from hola._declaration.likelihood import Likelihood
from hola._expectation.covariances import (
    Cross,
    closed_cross,
    slopes,
)
from hola._expectation.forms import in_closed_form

Result = TypeVar("Result")

_ROUNDING = 1e-6  # standard errors by which an estimate may differ from itself in other coordinates


class Covariances(NamedTuple):
    """At the estimate (hat) and the constrained estimate (tilde)."""

    S: Matrix  # of the scores at hat (rows) and at tilde, under hat
    q: Vector  # of the score at hat with l(hat) − l(tilde)
    i_hat: Matrix
    i_tilde: Matrix  # it takes a second pass, under tilde, so it is NaN unless asked for


class Points(NamedTuple):
    hat: Vector
    tilde: Vector
    with_i_tilde: Scalar


def from_covariances(
    formula: Callable[..., Result], problem: Problem, at: Points, rounds: Batch, *arguments: object
) -> Result:
    """`formula(covariances, *arguments)`: members × (the estimate, then jackknife replicates)."""
    if not problem.costly_expectation:
        return with_closed_form(formula, problem, at, arguments)[0]
    return for_each_replicate(formula, covariances(problem, at, rounds), arguments)


def with_closed_form(
    formula: Callable[..., Result], problem: Problem, at: Points, arguments: tuple[object, ...]
) -> tuple[Result, Covariances]:
    """The covariances come too, so that another formula can have them from the same kernel."""
    none = np.zeros((1, problem.layout.size), bool)
    dropped = none if problem.dropped is None else problem.dropped
    return problem.unrestricted.run(_in_closed_form, at, dropped, arguments, formula=formula)


def covariances(problem: Problem, at: Points, rounds: Batch) -> Covariances:
    """Stacked in the same way."""
    if not problem.costly_expectation:
        return with_closed_form(_no_formula, problem, at, ())[1]
    S, q, i_hat = _costly(problem, at.hat, at.tilde, rounds)
    information = lambda problem, tilde, rounds: _costly(problem, tilde, None, rounds, False).i
    i_tilde = only(at.with_i_tilde, information, i_hat * np.nan, problem, at.tilde, rounds)
    return Covariances(S, q, i_hat, i_tilde)


def _no_formula(_: Covariances) -> None:
    return None


def for_each_replicate(
    formula: Callable[..., Result], stack: Covariances, arguments: tuple[object, ...]
) -> Result:
    """`formula` takes any leading axes, in NumPy or JAX."""
    with np.errstate(all="ignore"):
        return formula(stack, *jax.tree.map(lambda x: x[:, None], arguments))


def expected_information(problem: Problem, theta: Batch, rounds: Batch) -> Batch:
    """Stacked as by `from_covariances`."""
    problem.require_expectation("The expected information")
    if problem.costly_expectation:
        return _costly(problem, theta, None, rounds).i
    found = problem.unrestricted.run(_closed_information, theta)[:, None]
    return found if problem.dropped is None else without(problem.dropped[:, None], found)


def _less(dropped: Batch, found: Cross) -> Cross:
    """As if the `dropped` coordinates were apart from the rest, so that they cancel from r*."""
    return Cross(without(dropped, found.S), found.q * ~dropped, without(dropped, found.i))


def _closed_information(data: Arrays, theta: Vector, *, likelihood: Likelihood) -> Matrix:
    return closed_cross(likelihood, data, theta, theta).i


def _in_closed_form(
    data: Arrays,
    at: Points,
    dropped: Vector,
    arguments: tuple[object, ...],
    *,
    likelihood: Likelihood,
    formula: Callable[..., Result],
) -> tuple[Result, Covariances]:
    def one_pass(k: Scalar, known: Covariances) -> Covariances:
        """Under hat, then under tilde: a loop, so that K's derivatives are compiled once."""
        under = lax.select(k == 0, at.hat, at.tilde)
        S, q, i = _less(dropped, closed_cross(likelihood, data, under, at.tilde))
        first, second = Covariances(S, q, i, known.i_tilde), known._replace(i_tilde=i)
        return jax.tree.map(functools.partial(lax.select, k == 0), first, second)

    matrix = np.full((len(at.hat),) * 2, np.nan)
    blank = Covariances(matrix, matrix[0], matrix, matrix)
    found = lax.fori_loop(0, 1 + at.with_i_tilde.astype(int), one_pass, blank)
    return jax.tree.map(lambda x: x[None], (formula(found, *arguments), found))


def _costly(problem: Problem, a: Batch, b: Batch | None, rounds: Batch, keep: bool = True) -> Cross:
    """With no `b` only the information is wanted. `keep` says that `a` will be asked for again."""
    if problem.restated is not None:
        found = _from_the_original(problem.restated, a, b, rounds, keep)
    elif problem.simulated:
        found = sampled(problem.unrestricted, a, b, rounds, keep)
    else:
        found = Cross(*(x[:, None] for x in _by_pairs(problem.unrestricted, a, b, keep)))
    return found if problem.dropped is None else _less(problem.dropped[:, None], found)


def _slopes(problem: Problem, a: Batch, b: Batch) -> tuple[Batch, Batch]:
    """∂a K(a, b) and ∂a∂b K(a, b), for a closed form."""
    return problem.run(_slopes_at, a, b)


def _slopes_at(
    data: Arrays, a: Vector, b: Vector, *, likelihood: Likelihood
) -> tuple[Vector, Matrix]:
    return slopes(in_closed_form(likelihood, data), a, b)


def _by_pairs(problem: Problem, a: Batch, b: Batch | None, keep: bool) -> Cross:
    """The members of a lone fit share their estimate, so the pair (a, a) is found once."""
    shared = keep and problem.alone and bool(np.all(a == a[0]))
    first = (problem.take(np.zeros(1, int)), a[:1]) if shared else (problem, a)
    at_a, i = (x.repeat(len(a) // len(x), axis=0) for x in _slopes(*first, first[1]))
    at_b, S = (at_a, i) if b is None else _slopes(problem, a, b)
    return Cross(S, at_a - at_b, i)


def _from_the_original(
    restated: Restated, a: Batch, b: Batch | None, rounds: Batch, keep: bool
) -> Cross:
    """A score is linear in a change of basis."""
    basis, estimate = restated.basis[:, None], restated.estimate
    original = lambda theta: (restated.basis @ theta[..., None])[..., 0]
    a, b = original(a), None if b is None else original(b)
    same = np.all(np.abs(a - estimate) <= _ROUNDING * restated.errors, axis=1, keepdims=True)
    S, q, i = _costly(restated.problem, np.where(same, estimate, a), b, rounds, keep)
    return Cross(basis.mT @ S @ basis, (q[..., None, :] @ basis)[..., 0, :], basis.mT @ i @ basis)
