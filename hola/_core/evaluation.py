"""A statistic as a function of the tested value, and the record of its evaluation."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from hola._core.batch import namespace, only, take
from hola._core.constrain import step_size
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._status import Status, flag
from hola._types import Batch


class Evaluation(NamedTuple):
    """NaN in the fields that a method does not have."""

    status: Batch
    statistic: Batch
    mc_error: Batch
    r: Batch
    shift: Batch  # r* − r
    loglik: Batch  # at the constrained fit, with any penalty
    modification: Batch  # the modified profile, less the profile
    reached: Batch  # the value, or the nearest one that the interest can take
    less: Batch  # the bootstrap's one-sided p-values
    greater: Batch
    failed: Batch  # its replicates that did


def evaluation(status: Batch, **fields: Batch) -> Evaluation:
    zeros = namespace(status).zeros(status.shape)
    blank = zeros + np.nan
    fields.setdefault("mc_error", zeros)
    return Evaluation(status, *[fields.get(name, blank) for name in Evaluation._fields[1:]])


def adjusted(plain: Evaluation, statistic: Batch, error: Batch) -> Evaluation:
    """The adjusted statistic where there is one; elsewhere r, and a status that says so."""
    xp = namespace(statistic)
    missing = ~xp.isfinite(statistic) & xp.isfinite(plain.r)
    return plain._replace(
        statistic=xp.where(missing, plain.r, statistic),
        mc_error=xp.where(missing, 0.0, error),
        status=plain.status | flag(missing, Status.NO_ADJUSTMENT),
    )


class Method(NamedTuple):
    """A way to test. `prepare` works out, once, whatever does not depend on the tested value."""

    name: str
    evaluate: Callable[[Batch, "Statistic"], Evaluation]
    jointly: Callable[[Batch, Estimate, list[int], "Method"], Evaluation]
    prepare: Callable[[Estimate, Interest], tuple[Batch, ...]] | None = None
    boundary: str = "expected"
    replicates: int = 0


@dataclasses.dataclass(frozen=True)
class Statistic:
    """Signed: positive where the estimate is above the tested value."""

    estimate: Estimate
    interest: Interest
    method: Method
    prepared: tuple[Batch, ...] = ()

    @classmethod
    def of(cls, estimate: Estimate, interest: Interest, method: Method) -> Self:
        return cls(
            estimate, interest, method, method.prepare(estimate, interest) if method.prepare else ()
        )

    def __call__(self, values: Batch) -> Evaluation:
        """At one value for each member."""
        return only(self.estimate.usable, self.method.evaluate, self.blank, values, self)

    def take(self, members: np.ndarray) -> Self:
        estimate, interest, prepared = take((self.estimate, self.interest, self.prepared), members)
        return type(self)(estimate, interest, self.method, prepared)

    @property
    def blank(self) -> Evaluation:
        return evaluation(self.estimate.optimum.status)

    @property
    def centre(self) -> Batch:
        return self.interest.at(self.estimate.problem, self.estimate.optimum.theta)[0]

    @property
    def scale(self) -> Batch:
        return step_size(self.estimate, self.interest)

    @property
    def running(self) -> Batch:
        """±1 where the interest is a coordinate whose estimate is ±∞, else 0."""
        k, diverging = self.interest.index, self.estimate.optimum.diverging
        return 0 * diverging[:, 0] if k is None else diverging[:, k]

    @property
    def reported(self) -> Batch:
        xp = self.estimate.problem.xp
        return xp.where(self.running != 0, xp.copysign(np.inf, self.running), self.centre)
