"""A statistic of the user's own. hola supplies the two fits, and all that follows from them."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from hola._base.errors import HolaError
from hola._base.status import Status, flag
from hola._base.streams import Purpose
from hola._base.types import Array, Arrays, Batch, Scalar, Stream, Vector
from hola._core.batch import only
from hola._core.estimate import Estimate
from hola._declaration import likelihood as declared
from hola._expectation.jackknife import BINS, jackknife, jackknife_error
from hola._expectation.own import Own
from hola._expectation.parts import Blocks, Likelihood
from hola._statistics.evaluation import Evaluation, Method, Statistic
from hola._statistics.ratio import Ratio, ratio
from hola._statistics.rstar import off_the_gap, smoothed


def own_method(function: Callable[..., Array], name: str, labels: tuple[str, ...]) -> Method:
    own = _OwnStatistic(function, labels)
    return Method(name, own.evaluate, None, formula=own.formula)


def traced_for(
    function: Callable[..., Array],
    model: declared.Likelihood,
    labels: tuple[str, ...],
    index: object,
) -> Own:
    if not isinstance(index, int):
        raise HolaError(
            "A statistic of your own tests one entry of θ, and no function or list. Write the "
            "model with that quantity as a parameter."
        )
    if (own := Own.of(function, model, labels, index)).shape != ():
        raise HolaError(
            f"The method's function must return one number, and not an array of shape {own.shape}."
        )
    return own


@dataclasses.dataclass(eq=False)
class _OwnStatistic:
    function: Callable[..., Array]
    labels: tuple[str, ...]
    traces: dict[int | None, Own] = dataclasses.field(default_factory=dict)  # for one question

    def evaluate(self, values: Batch, statistic: Statistic) -> Evaluation:
        direct = lambda values, at: self._with_shift(ratio(at.estimate, at.interest, values), at)
        return _shifted(smoothed(direct, values, statistic))

    def formula(self, at: Ratio, statistic: Statistic) -> Evaluation:
        return _shifted(off_the_gap(self._with_shift(at, statistic), statistic))

    def _with_shift(self, at: Ratio, statistic: Statistic) -> Evaluation:
        estimate, index = statistic.estimate, statistic.interest.index
        if isinstance(index, np.ndarray):  # each entry has a kernel of its own
            z: Batch = np.full((len(index), 1 + BINS * estimate.problem.simulated), np.nan)
            for k in np.unique(index).tolist():
                z = only(index == k, self._computed, z, at, estimate, k)
        else:
            z = self._computed(at, estimate, index)
        return at.evaluation(shift=z[:, 0] - at.r, mc_error=jackknife_error(z))

    def _computed(self, at: Ratio, estimate: Estimate, index: int | None) -> Batch:
        problem = estimate.problem
        if index not in self.traces:
            labels = self.labels or tuple(problem.layout.names)
            self.traces[index] = traced_for(self.function, problem.likelihood, labels, index)
        points = at.hat.theta, at.tilde.optimum.theta
        source = problem.stream(Purpose.EXPECTATION), estimate.rounds
        own, draws, block = self.traces[index], problem.draws or problem.round, problem.block
        return problem.run(
            _kernel, *points, *source, own=own, index=index, draws=draws, block=block
        )


def _kernel(
    data: Arrays,
    hat: Vector,
    tilde: Vector,
    stream: Stream,
    rounds: Scalar,
    *,
    likelihood: declared.Likelihood,
    own: Own,
    index: int,
    draws: int,
    block: int,
) -> Array:
    """The statistic; and then with a simulated K, its value without each group of draws."""

    def weighted(weights: Array) -> Scalar:
        parts = Likelihood(data, stream, Blocks(rounds, weights), likelihood, draws, block)
        return own(parts, hat, tilde, index)

    weights = jackknife(np.eye(BINS)[None])[0]
    if likelihood.can_simulate and not likelihood.closed_form:
        return jax.vmap(weighted)(weights)
    return weighted(weights[0])[None]


def _shifted(found: Evaluation) -> Evaluation:
    z = found.r + found.shift
    undefined = (found.r == found.r) & (z * 0 != 0)
    status = found.status | flag(undefined, Status.UNDEFINED_STATISTIC)
    return found._replace(statistic=z + 0 * z, status=status)  # so an infinite one is NaN too
