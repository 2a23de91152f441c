"""A statistic as a function of the tested value, and the record of its evaluation."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from hola._base.special import normal_quantile
from hola._base.status import Status, flag
from hola._base.types import Batch
from hola._core.batch import each, namespace, only, take
from hola._core.beyond import continued
from hola._core.constrain import always_in_doubt, step_size
from hola._core.estimate import Estimate
from hola._core.interest import Interest


class Evaluation(NamedTuple):
    """NaN in the fields that a method does not have."""

    status: Batch
    statistic: Batch
    mc_error: Batch
    r: Batch
    shift: Batch  # the adjustment of r*, before any guard
    nuisance: Batch  # the part of it that is due to nuisance parameters
    room: Batch  # between the constrained fit and the nearest closed bound, in standard errors
    loglik: Batch  # at the constrained fit, with any penalty
    modification: Batch  # the modified profile, less the profile
    reached: Batch  # the value, or the nearest one that the interest can take
    less: Batch  # the one-sided p-values of the bootstrap, or of an exact test
    greater: Batch
    replicates: Batch  # the bootstrap's
    failed: Batch  # and those of them that did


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


class Rule:
    """The statistics of the quick pass. They are data to its programs, so one serves all three."""

    R, GUARDED, UNGUARDED = range(3)


class Method(NamedTuple):
    """A way to test. `prepare` works out, once, whatever does not depend on the tested value."""

    name: str
    evaluate: Callable[[Batch, "Statistic"], Evaluation]
    jointly: Callable[[Batch, Estimate, list[int], "Method"], Evaluation] | None
    prepare: Callable[[Estimate, Interest], tuple[Batch, ...]] | None = None
    boundary: str = "expected"
    replicates: int = 0
    like_rstar: bool = False  # it starts from the maximum past the interest's own bound
    has_an_estimate: bool = False  # of its own, which is the first thing that `prepare` gives
    note: str = ""  # for its results, where it stands in for the usual default
    is_default: bool = False  # so another may answer in its place: see _inference/default.py
    in_a_batch: bool = False  # the default's bootstrap then stops sooner
    can_hold: bool = True  # it allows for the coordinates that a `Problem` holds
    # An interval's ends in closed form, as members × 2, from the chance in each tail.
    ends: Callable[["Statistic", float], Batch] | None = None
    # For direct.py: the statistic from a `Ratio`, away from the estimate; and its last checks.
    formula: Callable[..., Evaluation] | None = None
    settle: Callable[[Evaluation, "Statistic"], Evaluation] = lambda found, _: found
    # If the quick pass has it: its `Rule` there, and the evaluation that tries that pass first.
    quick: int | None = None
    first: Callable[[Batch, "Statistic"], Evaluation] | None = None


@dataclasses.dataclass(frozen=True)
class Statistic:
    """Signed: positive where the estimate is above the tested value."""

    estimate: Estimate
    interest: Interest
    method: Method
    prepared: tuple[Batch, ...] = ()
    gain: Batch | None = None  # in the log-likelihood, from going past the interest's own bound
    seen: dict[tuple[int, int, float], np.ndarray] | None = None  # see guard.py
    corrections: Batch | None = None  # see anchors.py

    @classmethod
    def of(cls, estimate: Estimate, interest: Interest, method: Method) -> Self:
        estimate, gain = continued(estimate, interest) if method.like_rstar else (estimate, None)
        prepared = method.prepare(estimate, interest) if method.prepare else ()
        return cls(estimate, interest, method, prepared, gain)

    def remembering(self) -> Self:
        """The same, for many calls on each data set."""
        return dataclasses.replace(self, seen={}) if self.seen is None else self

    def trusting(self) -> Self:
        """The same with constrained fits that are only followed; or itself, if a search is cheap.

        Such a fit may be too low. So it can show that a value is accepted, but not the reverse.
        """
        if always_in_doubt(self.estimate):
            return self
        estimate = self.estimate.changed(
            solver=dataclasses.replace(self.estimate.solver, everywhere=False)
        )
        return dataclasses.replace(self, estimate=estimate, seen=dict(self.seen or {}))

    def __call__(self, values: Batch) -> Evaluation:
        """At one value for each member."""
        return self.method.first(values, self) if self.method.first else self.carefully(values)

    def carefully(self, values: Batch) -> Evaluation:
        return only(self.estimate.usable, self.method.evaluate, self.blank, values, self)

    def over(self, grid: Batch) -> Evaluation:
        """At members × values, but for those that are NaN."""
        return each(~namespace(grid).isnan(grid), lambda x, at: at(x), self.blank, grid, self)

    def normal_score(self, found: Evaluation) -> Batch:
        """What an interval compares with the cut. For the bootstrap it comes from the p-value."""
        if self.method.name != "bootstrap":
            return found.statistic
        tail = normal_quantile(np.minimum(np.minimum(found.less, found.greater), 0.5))
        return np.where(found.less < found.greater, tail, -tail)

    def take(self, members: np.ndarray) -> Self:
        parts = take((self.estimate, self.interest, self.prepared, self.gain), members)
        corrections = take(self.corrections, members)
        return type(self)(*parts[:2], self.method, *parts[2:], self.seen, corrections)

    @property
    def is_noisy(self) -> bool:
        """Whether it comes from a simulated K."""
        exact = self.method.name in ("r", "tem", "near_optimal", "exact")
        return self.estimate.problem.simulated and not exact

    @property
    def blank(self) -> Evaluation:
        return evaluation(self.estimate.optimum.status)

    @property
    def centre(self) -> Batch:
        theta, interest = self.estimate.optimum.theta, self.interest
        if interest.index is not None:
            return interest.of(theta)
        return interest.at(self.estimate.problem, theta)[0]

    @property
    def scale(self) -> Batch:
        return step_size(self.estimate, self.interest)

    @property
    def running(self) -> Batch:
        """±1 where the interest is a coordinate whose estimate is ±∞, else 0."""
        diverging = self.estimate.optimum.diverging
        return 0 * diverging[:, 0] if self.interest.index is None else self.interest.of(diverging)

    @property
    def reported(self) -> Batch:
        """The estimate as a user sees it: infinite, or exactly on a region's bound, where it is."""
        problem, hat, centre = self.estimate.problem, self.estimate.optimum, self.centre
        if self.method.has_an_estimate and self.method.prepare:
            with np.errstate(all="ignore"):
                own = self.method.prepare(self.estimate, self.interest)[0]
            centre = np.where(np.isnan(own), centre, own)
        elif problem.layout.regions and hat.on_bound.any():
            closed = problem.layout.closed_up(np.asarray(hat.theta), np.asarray(hat.information))
            exact = self.interest.at(problem, closed)[0]
            centre = np.where(np.isfinite(exact), exact, centre)
        if not np.count_nonzero(hat.diverging):
            return centre
        return np.where(self.running != 0, np.copysign(np.inf, self.running), centre)
