"""A statistic of the user's own. hola supplies the two fits, and all that follows from them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.errors import HolaError
from hola._base.special import magnitude
from hola._base.status import Status, flag
from hola._base.streams import Purpose
from hola._base.types import Array, Arrays, Batch, Scalar, Stream, Vector
from hola._core.batch import only
from hola._core.estimate import Estimate
from hola._core.interest import FIRST, Interest
from hola._declaration import likelihood as declared
from hola._declaration.tracing import Traced
from hola._expectation.jackknife import BINS, jackknife, jackknife_error
from hola._expectation.own import Own, Tested
from hola._expectation.parts import Blocks, Likelihood
from hola._search.lagrangian import Goal
from hola._statistics.evaluation import Evaluation, Method, Statistic
from hola._statistics.ratio import Ratio, joint_ratio, ratio
from hola._statistics.rstar import off_the_gap, smoothed

_Places: TypeAlias = int | tuple[int, ...] | None  # None for a function of θ
_NO_GOAL = Goal(np.zeros(1), np.ones(1), FIRST)
_FOR_A_FUNCTION = (
    "A function is under test, so the statistic's last argument is that function of θ, and not the "
    "place of one entry of θ."
)


def own_method(function: Callable[..., Array], name: str, labels: tuple[str, ...]) -> Method:
    own = _OwnStatistic(function, labels)
    return Method(name, own.evaluate, own.jointly, formula=own.formula, can_hold=False)


def traced_for(
    function: Callable[..., Array],
    model: declared.Likelihood,
    labels: tuple[str, ...],
    places: _Places,
    units: int | None = None,
) -> Own:
    try:
        own = Own.of(function, model, labels, units, _tested(places, lambda x: jnp.sin(x).sum()))
    except HolaError as error:
        raise (HolaError(f"{error} {_FOR_A_FUNCTION}") if places is None else error) from None
    if own.shape != ():
        raise HolaError(
            f"The method's function must return one number, and not an array of shape {own.shape}."
        )
    return own


def _tested(places: _Places, function: Callable[[Vector], Array]) -> Tested:
    if places is None:
        return function
    return places if isinstance(places, int) else np.array(places)


@dataclasses.dataclass(eq=False)
class _OwnStatistic:
    function: Callable[..., Array]
    labels: tuple[str, ...]
    traces: dict[_Places, Own] = dataclasses.field(default_factory=dict)  # for one question

    def jointly(
        self, values: Batch, estimate: Estimate, indices: list[int], _: Method
    ) -> Evaluation:
        """It is χ², and its error is that of its root."""
        plain, hat, tilde = joint_ratio(values, estimate, indices)
        w = self._run(hat.theta, tilde.theta, estimate, tuple(indices), None)
        root = estimate.problem.xp.sqrt(magnitude(w))
        found = plain._replace(shift=w[:, 0] - plain.r, mc_error=jackknife_error(root))
        return _shifted(found)

    def evaluate(self, values: Batch, statistic: Statistic) -> Evaluation:
        direct = lambda values, at: self._with_shift(ratio(at.estimate, at.interest, values), at)
        return _shifted(smoothed(direct, values, statistic))

    def formula(self, at: Ratio, statistic: Statistic) -> Evaluation:
        return _shifted(off_the_gap(self._with_shift(at, statistic), statistic))

    def _with_shift(self, at: Ratio, statistic: Statistic) -> Evaluation:
        estimate, interest = statistic.estimate, statistic.interest
        points = at.hat.theta, at.tilde.optimum.theta
        if isinstance(index := interest.index, np.ndarray):  # each entry has a kernel of its own
            z: Batch = np.full((len(index), 1 + BINS * estimate.problem.simulated), np.nan)
            for k in np.unique(index).tolist():
                run = functools.partial(self._run, places=k, interest=None)
                z = only(index == k, run, z, *points, estimate)
        else:
            z = self._run(*points, estimate, index, interest if index is None else None)
        return at.evaluation(shift=z[:, 0] - at.r, mc_error=jackknife_error(z))

    def _run(
        self,
        hat: Batch,
        tilde: Batch,
        estimate: Estimate,
        places: _Places,
        interest: Interest | None,
    ) -> Batch:
        problem = estimate.problem
        if places not in self.traces:
            labels = self.labels or tuple(problem.layout.names)
            self.traces[places] = traced_for(
                self.function, problem.likelihood, labels, places, problem.units
            )
        return problem.run(
            _kernel,
            *(hat, tilde, problem.stream(Purpose.EXPECTATION), estimate.rounds),
            interest.goal(_NO_GOAL.value, _NO_GOAL.scale) if interest else _NO_GOAL,
            own=self.traces[places],
            places=places,
            function=interest and interest.function,
            draws=problem.draws or problem.round,
            block=problem.block,
        )


def _kernel(
    data: Arrays,
    hat: Vector,
    tilde: Vector,
    stream: Stream,
    rounds: Scalar,
    goal: Goal,
    *,
    likelihood: declared.Likelihood,
    own: Own,
    places: _Places,
    function: Traced[Array],
    draws: int,
    block: int,
) -> Array:
    """The statistic; and then with a simulated K, its value without each group of draws."""

    def weighted(weights: Array) -> Scalar:
        parts = Likelihood(data, stream, Blocks(rounds, weights), likelihood, draws, block)
        return own(parts, hat, tilde, _tested(places, lambda x: goal.of(function, data, x)))

    weights = jackknife(np.eye(BINS)[None])[0]
    if likelihood.can_simulate and not likelihood.closed_form:
        return jax.vmap(weighted)(weights)
    return weighted(weights[0])[None]


def _shifted(found: Evaluation) -> Evaluation:
    z = found.r + found.shift
    undefined = (found.r == found.r) & (z * 0 != 0)
    status = found.status | flag(undefined, Status.UNDEFINED_STATISTIC)
    return found._replace(statistic=z + 0 * z, status=status)  # so an infinite one is NaN too
