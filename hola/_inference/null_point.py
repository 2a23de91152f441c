"""Where the default's bootstrap draws: at the constrained estimate, but for counts less its bias.

Several coefficients overfit sparse counts. Draws from that fit vary too little, and the test
rejected 8% for 5%.
"""

import dataclasses

import numpy as np

from hola._base.types import Batch
from hola._core.batch import only
from hola._core.estimate import Estimate
from hola._core.solve import Solver
from hola._families.counts import BetaBinomial
from hola._inference.dispersions import dispersions
from hola._inference.restricted import first_step
from hola._search.newton import Optimum


def null_point(fit: Estimate, tilde: Optimum, fixed: Batch) -> Batch:
    """`fixed` marks the tested coordinates, and `tilde` is the fit with them held."""
    problem, law = fit.problem, fit.problem.likelihood.law
    if law and law.traits.kind is BetaBinomial:
        return _with_milder_chances(fit, tilde, fixed)
    if not (law and law.traits.discrete and problem.likelihood.closed_form):
        return tilde.theta
    fixed = np.broadcast_to(
        fixed if problem.dropped is None else fixed | problem.dropped, tilde.theta.shape
    )
    several = np.count_nonzero(~fixed & problem.layout.locations, axis=1) > 1
    if not problem.layout.locations.all():
        held = dataclasses.replace(fit, optimum=tilde)
        return only(several, _with_larger_dispersions, tilde.theta, held, fixed)
    several &= tilde.status == 0
    found = only(several, Solver.less_biased, tilde, fit.solver, tilde.theta, fixed)
    return np.where(found.status[:, None] == 0, found.theta, tilde.theta)


def _with_larger_dispersions(held: Estimate, fixed: Batch) -> Batch:
    """One step towards their restricted estimates. All the way, the test rejected 2% for 5%."""
    theta, layout, marked = held.optimum.theta, held.problem.layout, dispersions(held)
    if not (marked & ~fixed).any():
        return theta
    moved = theta + np.nan_to_num(first_step(held, marked, fixed), posinf=0, neginf=0)
    halfway = (theta + layout.lower) / 2, (theta + layout.upper) / 2
    return moved.clip(*halfway)


def _with_milder_chances(fit: Estimate, tilde: Optimum, fixed: Batch) -> Batch:
    """Fitted chances lie too near 0 and 1, where counts say little of a precision.

    So against an infinite estimate its test rejected 8.8% for 5%. It draws at half their log odds.
    """
    coefficients = fit.problem.layout.locations
    infinite = (fixed & ~coefficients & (fit.optimum.diverging > 0)).any(axis=1, keepdims=True)
    return np.where(infinite & coefficients & ~fixed, tilde.theta / 2, tilde.theta)
