"""Find the structure of a model's latent effects in its data, and check it after the fit."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.effort import Effort
from hola._base.errors import HolaError
from hola._base.settings import own_settings
from hola._base.types import Array, Arrays, Batch, Vector
from hola._core.estimate import Estimate
from hola._core.matrices import invert, without
from hola._core.problem import Problem
from hola._declaration.likelihood import Likelihood
from hola._declaration.source import hidden
from hola._declaration.tracing import WEIGHTS
from hola._execution import engine
from hola._inference.data_checks import stray_indices
from hola._internals.programs import is_traced
from hola._latent.arranging import structure_of
from hola._latent.marginal import Posterior
from hola._latent.probe import Found, probe, still_holds
from hola._latent.structure import LEVELS

# Laplace's error is flagged where it may move an estimate by this many standard errors. That would
# turn a p-value of 0.05 into one of 0.03 or 0.09.
LARGE_ERROR = 0.25
_FEW_TERMS = 2**16  # for which an unoptimised kernel is done before an optimised one is compiled
_STEP = 0.01  # standard errors, over which the slope of that error is taken


def arranged(
    likelihood: Likelihood, data: Arrays, start: Batch | None = None
) -> tuple[Likelihood, Arrays]:
    """The likelihood with its effects integrated out, and the data with each term's levels."""
    if not likelihood.effects:
        return likelihood, data
    found = _probed(likelihood, _for_the_probe(likelihood, data), start)
    if not found.finite.any():
        raise HolaError(
            "With its latent effects at their means, the log-likelihood or its slope in them is "
            "not finite at any starting value. Check the data, or give the model a `start`."
        )
    shape = likelihood.conditional_shape
    structure, levels = structure_of(
        found, likelihood.linearity, likelihood.effects, shape, likelihood.model.integration
    )
    if WEIGHTS in data and not structure.by_rows:
        raise HolaError("With latent effects, weights= needs each row to have effects of its own.")
    return likelihood.integrated(structure), {**data, **levels}


def _for_the_probe(likelihood: Likelihood, data: Arrays) -> Arrays:
    """Only codes can say which effect goes with which row, so they alone must be known.

    Other entries that vary over a batch, or that are traced, stand for any values at all.
    """
    varying = {name for name, x in data.items() if is_traced(x) or len(x) > 1}
    codes = _looked_up_by(likelihood, data) if varying else set()
    known = {}
    for name, x in data.items():
        is_code = x.dtype.kind != "f" or name in codes
        if is_code and is_traced(x):
            raise HolaError(
                f"The entry {name!r} may say which latent effect goes with which row, so it cannot "
                "be traced. Let the function capture it as a NumPy array."
            )
        if name in varying and not is_code:
            x = np.random.default_rng(0).uniform(1, 2, (1, *x.shape[1:]))
            x = np.full_like(x, 0.5) if name == "y" or hidden(name) else x
        known[name] = np.asarray(x)
    return known


def _looked_up_by(likelihood: Likelihood, data: Arrays) -> set[str]:
    """The entries from which the model makes an index."""
    one = {name: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for name, x in data.items()}
    with own_settings():
        found = jax.eval_shape(lambda data: stray_indices(data, likelihood=likelihood), one)
    return {name for lookups in found for _, entries, _ in lookups for name in entries}


def _probed(likelihood: Likelihood, data: Arrays, start: Batch | None) -> Found:
    known = isinstance(start, np.ndarray)
    given = start[:1] if known else np.full((1, likelihood.layout.size), np.nan)  # type: ignore[index]
    return engine.run(_probe, data, given, effort=Effort.LEAST, likelihood=likelihood.conditional())


def _probe(data: Arrays, given: Vector, *, likelihood: Likelihood) -> Found:
    """At the first start that has a finite likelihood."""
    starts, layout = likelihood.starts(data), likelihood.layout
    starts = jnp.vstack([jnp.where(jnp.isnan(given), starts, given), starts])
    finite = jax.vmap(lambda x: jnp.isfinite(likelihood.given_effects(x, data)).all())(starts)
    limits, start = (layout.lower, layout.upper), starts[finite.argmax()]
    return probe(likelihood.given_effects, likelihood.effects, limits, start, data)


def check_structure(estimate: Estimate) -> None:
    """It was found at a start. A model that branches on a parameter may have another elsewhere."""
    likelihood, members = estimate.problem.likelihood, np.flatnonzero(estimate.usable)[:1]
    if (old := likelihood.structure) is None or not members.size:
        return
    data = estimate.problem.take(members).data
    own = {name: x for name, x in data.items() if not name.startswith(LEVELS)}
    found = _probed(likelihood, own, estimate.optimum.theta[members])
    if not still_holds(old, data, found):
        raise HolaError(
            "At the estimate, an observation involves other latent effects than at the start. That "
            "must not depend on the parameters. If it does not, give a `start` nearer the estimate."
        )


def _posterior(data: Arrays, theta: Vector, *, likelihood: Likelihood) -> Posterior:
    return likelihood.marginal.posterior(theta, data)


def posterior(problem: Problem, theta: Batch) -> Posterior:
    few = len(theta) * math.prod(problem.likelihood.conditional_shape) <= _FEW_TERMS
    return problem.run(_posterior, theta, effort=Effort.LEAST if few else Effort.SOME)


def laplace_error(estimate: Estimate) -> Array:
    """For each member, the most standard errors by which exact integration may move an estimate.

    If the exact log-likelihood is Laplace's plus ε(θ), the estimate moves by about ĵ⁻¹ ε′.
    """
    problem, hat = estimate.problem, estimate.optimum
    if problem.likelihood.integration != "laplace":
        return np.zeros(estimate.count)
    size, held = problem.layout.size, hat.on_bound | (hat.diverging != 0)
    held = held if problem.dropped is None else held | problem.dropped
    with np.errstate(all="ignore"):
        steps = _STEP * np.abs(hat.information.diagonal(0, 1, 2)) ** -0.5
        steps = np.where(
            held, 0.0, np.where(hat.theta + steps < problem.layout.upper, steps, -steps)
        )
        points = hat.theta[:, None] + np.eye(size + 1, size, -1) * steps[:, None]
        copies = problem.take(np.repeat(np.arange(estimate.count), size + 1))
        errors = posterior(copies, points.reshape(-1, size)).laplace_error
        errors = errors.reshape(-1, size + 1)
        slopes = np.where(held, 0.0, (errors[:, 1:] - errors[:, :1]) / steps)
        covariance = invert(without(held, hat.information))
        moves = (covariance @ slopes[..., None])[..., 0] / np.sqrt(covariance.diagonal(0, 1, 2))
    return np.abs(moves).max(axis=1)
