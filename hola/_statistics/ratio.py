"""The likelihood ratio W = 2 (l(θ̂) − l(θ̃)), and its signed root r = sign(ψ̂ − ψ) √W."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.special import magnitude
from hola._base.status import FAILED, Status, flag, has
from hola._base.types import Batch
from hola._core.batch import only
from hola._core.constrain import constrain, hold
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._core.matrices import invert, quadratic, without
from hola._core.solve import Solver
from hola._search.lagrangian import Constrained
from hola._search.newton import Optimum
from hola._statistics.evaluation import Evaluation, Method, Statistic, evaluation

_ROUNDING = 1e-7, 1e-13  # of a maximum: absolute, and relative
_AT_THE_ESTIMATE = 1e-4  # an |r| below which rounding spoils the derivative of √W


class Ratio(NamedTuple):
    r: Batch
    status: Batch
    hat: Optimum
    centre: Batch  # the interest at hat
    normal: Batch  # its gradient there
    tilde: Constrained

    def evaluation(self, **more: Batch) -> Evaluation:
        loglik, reached = self.tilde.optimum.value + 0 * self.r, self.tilde.reached
        return evaluation(
            self.status, statistic=self.r, r=self.r, loglik=loglik, reached=reached, **more
        )


def beats(constrained: Batch, free: Batch) -> Batch:
    """Whether a constrained maximum is above the free one, by more than rounding."""
    return constrained > free + _ROUNDING[0] + _ROUNDING[1] * magnitude(free)


def deviance(estimate: Estimate, tilde: Optimum) -> tuple[Batch, Batch, Optimum]:
    """W, its status and the free maximum, which is refitted where the constrained one beats it."""

    def refit(solver: Solver, guess: Batch) -> Optimum:
        free = np.zeros((1, guess.shape[1]), bool)
        return solver.differentiable(solver.solve(guess, free), free, guess)

    hat, xp = estimate.optimum, estimate.problem.xp
    beaten = beats(tilde.value, hat.value + estimate.problem.likelihood.noise)
    beaten &= ~has(hat.status | tilde.status, FAILED)
    hat = only(beaten, refit, hat, estimate.solver, tilde.theta)
    status = hat.status | tilde.status | flag(beaten, Status.LOCAL_MAXIMUM)
    w = xp.maximum(2 * (hat.value - tilde.value), 0.0)
    return xp.where(has(status, FAILED), np.nan, w), status, hat


def ratio(estimate: Estimate, interest: Interest, values: Batch) -> Ratio:
    return ratio_at(estimate, interest, values, constrain(estimate, interest, values))


def ratio_at(estimate: Estimate, interest: Interest, values: Batch, tilde: Constrained) -> Ratio:
    xp = estimate.problem.xp
    w, status, hat = deviance(estimate, tilde.optimum)
    centre, normal = interest.at(estimate.problem, hat.theta)
    sign = xp.sign(centre - values)
    if interest.index is not None:
        running = interest.of(hat.diverging)
        sign = xp.where(running != 0, running, sign)
    r = sign * xp.sqrt(w)
    if xp is jnp:
        r = _through_zero(r, centre - values, normal * ~hat.on_bound, hat.information, hat.on_bound)
    return Ratio(r, status, hat, centre, normal, tilde)


@jax.custom_jvp
def _through_zero(r: Batch, gap: Batch, normal: Batch, information: Batch, held: Batch) -> Batch:
    """r. At the estimate the derivative of √W is 0/0, and its limit is that of gap / se."""
    return r


@_through_zero.defjvp
def _(primals: tuple[Batch, ...], tangents: tuple[Batch, ...]) -> tuple[Batch, Batch]:
    r, _, normal, information, held = primals
    variance = quadratic(invert(without(held, information)), normal)
    slope = jnp.where(variance > 0, variance**-0.5, 0.0)
    near = magnitude(r) < _AT_THE_ESTIMATE
    return _through_zero(*primals), jnp.where(near, slope * tangents[1], tangents[0])


def _evaluate(values: Batch, statistic: Statistic) -> Evaluation:
    return ratio(statistic.estimate, statistic.interest, values).evaluation()


def joint_ratio(
    values: Batch, estimate: Estimate, indices: list[int]
) -> tuple[Evaluation, Optimum, Optimum]:
    """W, in the fields `statistic` and `r`, with the free and the constrained maximum."""
    tilde = hold(estimate, indices, values)
    w, status, hat = deviance(estimate, tilde)
    return evaluation(status, statistic=w, r=w, loglik=tilde.value + 0 * w), hat, tilde


RATIO = Method(
    "r",
    _evaluate,
    lambda values, fit, indices, _: joint_ratio(values, fit, indices)[0],
    formula=lambda at, _: at.evaluation(),
)
