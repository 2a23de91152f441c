"""A calibrated interval for one new observation (Beran, 1990).

The quantiles of the fitted distribution cover too seldom, since they take the estimate for the
truth. So data are drawn at the estimate and fitted again. The level is then chosen at which those
fits' quantiles have, on average, the wanted chance under the fit itself.

All of this is on the scale of normal scores, where one fit's scores are nearly linear in another's.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.effort import Effort
from hola._base.errors import HolaError
from hola._base.special import normal_below, normal_quantile
from hola._base.status import FAILED, Status, flag, has
from hola._base.types import Array, Arrays, Batch, Scalar, Vector
from hola._core.constrain import hold
from hola._core.estimate import Estimate
from hola._declaration.likelihood import Likelihood
from hola._declaration.specification import Specification
from hola._declaration.tracing import Static, Traced
from hola._execution.bundled import is_ours
from hola._families.multivariate import MultivariateNormal
from hola._families.real_line import Normal
from hola._families.tails import is_count, tails
from hola._inference.bootstrap import FEW_FAILURES, refits
from hola._inference.dispersions import dispersions
from hola._inference.prediction import NewData, as_entries, average, distribution_of
from hola._latent.effects import checked

REPLICATES, WITH_EFFECTS = 2000, 500
_SCORES = np.linspace(-4.5, 4.5, 19)  # under the fit, at which each refit's are found
_EFFECT = np.linspace(-6, 6, 41)  # standard deviations, over which a new group's effect is summed
_SHARES = np.exp(-(_EFFECT**2) / 2) / np.exp(-(_EFFECT**2) / 2).sum()
_RAISED = 2.0  # standard errors, for the effects' variances. With 1, five groups cover only 93%
_FURTHEST = 37.0  # a score whose chance is still a number
_TINY, _FOLDS = 1e-100, 460.0  # a quantile is sought as ± tiny · (exp t − 1), for t up to this


class Limits(NamedTuple):
    ends: Array  # values × 2
    mc_error: Array  # of the normal score of each end's chance
    status: Array


def spread(model: Specification, p: Arrays, data: Arrays) -> Array:
    """A `Feature` that depends on whatever the whole distribution does."""
    return tails(distribution_of(model, p, data), jnp.ones(data["y"].shape))[0]


def calibrated(estimate: Estimate, new: NewData, level: float, replicates: int | None) -> Limits:
    """For one data set's fit. With latent effects, the observation is from a new group."""
    problem, likelihood = estimate.problem, estimate.problem.likelihood
    problem.require_expectation("An interval for a new observation")
    if structure := likelihood.structure:
        one_effect = sum(x.width for tier in structure.tiers for x in tier.factors) == 1
        simple = is_ours(problem.model) or structure.integration == "exact" or one_effect
        if not (simple and new.by_row):
            raise HolaError(
                "For an interval for a new observation, each row must have one latent effect, or "
                "else be normal and linear in them."
            )
    replicates = replicates or (WITH_EFFECTS if structure else REPLICATES)
    truth = _with_larger_variances(estimate) if structure else estimate.optimum.theta
    fits = [*refits(estimate, truth, np.zeros(1, int), range(replicates))]
    thetas = np.concatenate([x.estimate.optimum.theta.repeat(x.times, axis=0) for x in fits])

    rows = (1,) if new.by_row else new.entries["y"].shape
    exact = likelihood.integration == "exact"
    scores = new.traced(functools.partial(_scores, problem.model, exact), 1, np.zeros(rows))
    tail = np.array([(1 - level) / 2])
    arguments = estimate.optimum.theta, truth, thetas[None], tail, new.in_blocks(1)
    ends, errors = problem.run(_limits, *arguments, effort=Effort.SOME, scores=scores)
    ends, errors = ends.reshape(-1, 2), errors.reshape(-1, 2).max(axis=1)
    if scores.shapes[0].value:  # the count in whose unit each end lies
        ends = np.floor(ends + 0.5 + np.array([1e-9, -1e-9]))
    failed = np.isnan(thetas).any(axis=1).mean() > FEW_FAILURES
    status = estimate.optimum.status[0] | flag(failed, Status.REPLICATES_FAILED)
    return Limits(ends, errors, status | flag(np.isinf(ends), Status.UNBOUNDED))


def _with_larger_variances(estimate: Estimate) -> Batch:
    """A fit that has them too low would also draw data that are too easy to predict from."""
    layout, hat = estimate.problem.layout, estimate.optimum
    places = np.flatnonzero(dispersions(estimate) & layout.closed & (layout.lower == 0))
    errors = np.sqrt(estimate.covariance.diagonal(0, 1, 2)[:, places])
    if not places.size or np.isnan(errors).any():
        return hat.theta
    found = hold(estimate, places.tolist(), hat.theta[:, places] + _RAISED * errors)
    return np.where(has(found.status, FAILED)[:, None], hat.theta, found.theta)


def _scores(
    model: Specification, exact: bool, p: Arrays, data: Arrays, y: Array
) -> tuple[Static[bool], Array]:
    """Whether y is a count, and its normal scores."""
    typical = distribution_of(model, p, data)
    below, above = _over_effects(model, exact, p, data, y) if model.latent else tails(typical, y)
    score = jnp.where(below < above, 1, -1) * normal_quantile(
        jnp.clip(jnp.minimum(below, above), 0)
    )
    return Static(is_count(typical)), jnp.clip(score, -_FURTHEST, _FURTHEST)


def _over_effects(model: Specification, exact: bool, p: Arrays, data: Arrays, y: Array) -> Array:
    """One row's tails. It feels the effects along one direction, so one sum covers them all."""
    assert model.latent is not None
    priors = checked(model.latent(p, as_entries(data)), {})
    means = {name: jnp.broadcast_to(x.mean, x.shape) for name, x in priors.items()}
    given = lambda u: distribution_of(model, {**p, **u}, data)
    if exact:
        slopes = jax.grad(lambda u: average(model, {**p, **u}, data).sum())(means)
    else:
        drawn = lax.stop_gradient(given(means).sample(jax.random.key(0)))  # type: ignore[attr-defined]
        slopes = jax.grad(lambda u: given(u).log_prob(drawn).sum())(means)  # type: ignore[attr-defined]
    pulls = {
        name: jnp.matvec(x.cov, slopes[name])
        if isinstance(x, MultivariateNormal)
        else x.var * slopes[name]
        for name, x in priors.items()
    }
    variance = sum(jnp.sum(slopes[name] * pulls[name]) for name in priors)
    if exact:
        return tails(Normal(given(means).mean, var=given(means).var + variance), y)  # type: ignore[attr-defined]
    unit = jnp.where(variance > 0, variance, 1.0) ** -0.5
    at = lambda s: tails(given({name: means[name] + s * unit * x for name, x in pulls.items()}), y)
    return jnp.tensordot(_SHARES, jax.vmap(at)(_EFFECT), 1)


def _limits(
    data: Arrays,
    hat: Vector,
    truth: Vector,
    thetas: Array,
    tail: Scalar,
    rows: Arrays,
    *,
    likelihood: Likelihood,
    scores: Traced[tuple[Static[bool], Array]],
) -> tuple[Array, Array]:
    shape, usable = scores.shapes[1].shape, ~jnp.isnan(thetas).any(axis=1)
    score = lambda theta, y: scores({**data, **rows}, theta, y.reshape(shape))[1].ravel()
    value = lambda t: jnp.sign(t) * _TINY * jnp.expm1(jnp.abs(t))

    @functools.partial(jax.vmap, in_axes=(None, 0))
    def quantiles(theta: Vector, wanted: Array) -> Array:
        t = _bisected(lambda t: score(theta, value(t)) - wanted, _FOLDS + 0 * wanted)
        return jnp.where(jnp.abs(t) < 1, 0.0, value(t))

    def level_for(theirs: Array, side: Scalar) -> tuple[Scalar, Scalar]:
        """`theirs` are each refit's scores at the nodes, for one new value."""
        ours = lambda z: jax.vmap(jnp.interp, (None, 0, None))(z, theirs, _SCORES)
        beyond = lambda z: normal_below(-side * ours(z))
        z = _bisected(lambda z: side * (tail - beyond(z).mean(where=usable)), jnp.array(_FURTHEST))
        density = jax.scipy.stats.norm.pdf(normal_quantile(tail))
        return z, beyond(z).std(where=usable) / usable.sum() ** 0.5 / density

    nodes = quantiles(truth, _SCORES[:, None] + np.zeros(int(np.prod(shape))))
    theirs = lax.map(lambda theta: jax.vmap(score, (None, 0))(theta, nodes), thetas)
    sides = np.array([-1.0, 1.0])
    levels, errors = jax.vmap(jax.vmap(level_for, (2, None)), (None, 0))(theirs, sides)
    ends = jnp.where(
        jnp.abs(levels) > _FURTHEST - 0.01, sides[:, None] * np.inf, quantiles(hat, levels)
    )
    return jnp.where(usable.any(), ends, np.nan).T, errors.T


def _bisected(excess: Callable[[Array], Array], reach: Array) -> Array:
    """Where each entry of a rising function passes 0, within ± `reach`."""

    def halved(k: Scalar, x: Array) -> Array:
        return x + jnp.where(excess(x) < 0, reach, -reach) * 0.5 ** (k + 1)

    return lax.fori_loop(0, 52, halved, 0 * reach)
