"""The core's tests and intervals, with enough draws, honest errors and the bootstrap."""

from collections.abc import Callable

import numpy as np

from hola._base.errors import HolaError, check_choice, check_count
from hola._base.special import normal_quantile
from hola._base.status import Status, has
from hola._base.types import Batch, How
from hola._core.batch import distinct, each, in_blocks
from hola._core.constrain import constrain, hold
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._declaration.reml import REML
from hola._inference.bootstrap import BOOTSTRAP, REPLICATES
from hola._inference.cls import CLS, upper_limits
from hola._inference.default import NOT_EXACT
from hola._inference.draws import TARGET_ERROR, with_enough_draws
from hola._inference.local_maxima import Answer, Query, from_the_highest
from hola._inference.model_checks import check_pivot
from hola._inference.near_optimal import NEAR_OPTIMAL
from hola._inference.refining import rough_at, sturdily
from hola._inference.refitting import UnderConstraint
from hola._intervals.ends import Ends, find_ends, one_sided, unasked_sides
from hola._intervals.scan import SIDES
from hola._statistics import methods
from hola._statistics.anchors import anchored, kept_or_moved
from hola._statistics.evaluation import Evaluation, Method, Statistic, evaluation
from hola._statistics.guard import formula, guarded
from hola._statistics.modified_profile import MODIFIED_PROFILE
from hola._statistics.quick import asking
from hola._statistics.rstar import finished

METHODS = methods.METHODS | {
    x.name: x for x in (methods.RESTRICTED, BOOTSTRAP, CLS, NEAR_OPTIMAL, MODIFIED_PROFILE)
}
_DEFAULT = METHODS["rstar"]._replace(is_default=True)
_EXACT = _DEFAULT._replace(name="exact")  # the model has its own for each question
_WITH_TAILS = "bootstrap", "exact", "cls"  # of their own, in place of a normal statistic's
_BLOCK = 10_000  # members whose intervals are found at once
_EDGES = 3.2, 9.3  # W* at the edges of joint regions of 80% to 99%


def choose_method(
    estimate: Estimate,
    name: How,
    boundary: str,
    replicates: int | None = None,
    alternative: str = "two-sided",
    labels: tuple[str, ...] = (),
) -> Method:
    if isinstance(estimate, UnderConstraint):
        raise HolaError(
            "This fit holds a function of the parameters, so it has no tests or intervals. Write "
            "the model with that function as a parameter, and hold that by fixed=."
        )
    count = REPLICATES if replicates is None else check_count("replicates", replicates, 1, 10**7)
    check_choice("alternative", alternative, methods.ALTERNATIVES)
    problem, estimator = estimate.problem, estimate.solver.estimator
    if name == "exact" or name is None and boundary == "expected":
        if estimator in ("ml", REML) and problem.likelihood.can_simulate:
            chosen = _EXACT if name else _DEFAULT
            return chosen._replace(replicates=count) if replicates else chosen
        if name:
            raise HolaError(NOT_EXACT)
    method = methods.choose_method(estimate.solver, name, boundary, METHODS, labels)
    if method.name == "near_optimal" and alternative != "two-sided":
        raise HolaError('method="near_optimal" is a two-sided test.')
    if method.name == "cls" and alternative != "less":
        raise HolaError('method="cls" gives upper limits: pass alternative="less".')
    if method.name == "tem":
        check_pivot(estimate)
    return method._replace(replicates=count) if method.name in ("bootstrap", "cls") else method


def on_a_bound(
    found: Evaluation, side: str, lowest: Batch, highest: Batch
) -> tuple[Evaluation, str]:
    """A value on a bound has only one side. Among others, twice its smaller tail is that side's."""
    if lowest.all() or highest.all():
        return found, "greater" if lowest.all() else "less"
    if side != "two-sided":
        return found, side
    inwards = np.where(lowest, found.greater, found.less) / 2
    less, greater = (np.where(lowest | highest, inwards, x) for x in (found.less, found.greater))
    return found._replace(less=less, greater=greater), side


@np.errstate(all="ignore")
def pvalue(found: Evaluation, names: np.ndarray, alternative: str, df: int) -> tuple[Batch, Batch]:
    """The p-value, and the Monte Carlo error: the statistic's, or for a bootstrap the p-value's.

    `names` are those of each member's method.
    """
    error = found.mc_error if df == 1 else 2 * np.sqrt(found.statistic) * found.mc_error
    usual = methods.pvalue(found.statistic, alternative, df)
    if distinct(names).isdisjoint(_WITH_TAILS):
        return usual, error
    has_tails, simulated = np.isin(names, _WITH_TAILS), names == "bootstrap"
    p = found.greater if df > 1 else methods.combine_tails(found.less, found.greater, alternative)
    sides = 2 if df == 1 and alternative == "two-sided" else 1
    of_p = np.sqrt(p * (sides - p) / np.maximum(found.replicates - found.failed, 1))
    return np.where(has_tails, p, usual), np.where(simulated, of_p, error)


def _evaluated(estimate: Estimate, compute: Callable[..., Evaluation]) -> Evaluation:
    """`compute(estimate, members, _)`, with any error that simulation left in the estimate."""
    found = with_enough_draws(estimate, compute)
    if not estimate.repeats:
        return found
    others = [with_enough_draws(repeat, compute).statistic for repeat in estimate.repeats]
    return found._replace(mc_error=estimate.error_from(others))


def test(
    estimate: Estimate, interest: Interest, method: Method, values: Batch
) -> Answer[Evaluation]:
    if estimate.count == 1 and asking.serves(plain := Statistic(estimate, interest, method)):
        found, certain = asking.tests(values, plain)  # in a loop, all that follows takes as long
        if certain[0]:
            return Answer(found, estimate)

    def ask(estimate: Estimate, members: np.ndarray) -> Evaluation:
        def compute(part: Estimate, some: np.ndarray, earlier: Evaluation | None) -> Evaluation:
            own = members[some]
            statistic = Statistic.of(part, interest.take(own), _again(method, earlier))
            if earlier is not None and statistic.method.evaluate is guarded:
                side = np.sign(values[own] - statistic.centre)[:, None] == SIDES
                statistic = anchored(statistic, np.where(side, values[own, None], np.nan))
            return statistic(values[own])

        return _evaluated(estimate, compute)

    higher = lambda part, members, _: _start_at(part, interest.take(members), values[members])
    rough = lambda part, members, _: rough_at(part, interest.take(members), values[members, None])
    return sturdily(estimate, Query(ask, higher, None if method.name == "wald" else rough))


def _start_at(estimate: Estimate, interest: Interest, values: Batch) -> Batch:
    """The constrained fit at the value where it beat the fit."""
    return constrain(estimate, interest, values).optimum.theta


def _again(method: Method, earlier: Evaluation | Ends | None) -> Method:
    """Where the guard found nothing with the first draws, more draws need not repeat its search."""
    if (
        earlier is None
        or method.evaluate is not guarded
        or has(earlier.status, Status.GUARDED).any()
    ):
        return method
    return method._replace(evaluate=formula, settle=finished)


def joint_test(
    estimate: Estimate, indices: list[int], method: Method, values: Batch
) -> Answer[Evaluation]:
    def ask(estimate: Estimate, members: np.ndarray) -> Evaluation:
        compute = lambda part, some, _: methods.joint_test(
            part, indices, method, values[members[some]]
        )
        return _evaluated(estimate, compute)

    higher = lambda part, members, _: hold(part, indices, values[members]).theta
    return sturdily(estimate, Query(ask, higher))


def profile(
    estimate: Estimate, interest: Interest, method: Method, values: Batch
) -> Answer[Evaluation]:
    """`values` is members × points, and so is each field of the result."""

    def ask(estimate: Estimate, members: np.ndarray) -> Evaluation:
        def compute(part: Estimate, some: np.ndarray, _: object) -> Evaluation:
            grid = values[members[some]]
            statistic = Statistic.of(part, interest.take(members[some]), method).remembering()
            return statistic.over(grid)

        return with_enough_draws(estimate, compute)

    def highest(part: Estimate, members: np.ndarray, found: Evaluation) -> Batch:
        place = np.nan_to_num(found.loglik, nan=-np.inf).argmax(axis=1)
        return _start_at(part, interest.take(members), values[members, place])

    return sturdily(estimate, Query(ask, highest))


def surface(
    estimate: Estimate, indices: list[int], method: Method, pairs: Batch
) -> Answer[Evaluation]:
    """`pairs` is members × points × 2. The draws grow for the sake of the regions' edges alone."""

    def ask(estimate: Estimate, members: np.ndarray) -> Evaluation:
        def compute(part: Estimate, some: np.ndarray, _: object) -> Evaluation:
            grid, blank = pairs[members[some]], evaluation(part.optimum.status)
            test = lambda values, at: methods.joint_test(at, indices, method, values)
            found = each(np.ones(grid.shape[:2], bool), test, blank, grid, part)
            near_an_edge = (found.statistic > _EDGES[0]) & (found.statistic < _EDGES[1])
            return found._replace(mc_error=np.where(near_an_edge, found.mc_error, 0.0))

        return with_enough_draws(estimate, compute)

    def highest(part: Estimate, members: np.ndarray, found: Evaluation) -> Batch:
        place = np.nan_to_num(found.loglik, nan=-np.inf).argmax(axis=1)
        return hold(part, indices, pairs[members, place]).theta

    return from_the_highest(estimate, Query(ask, highest), np.arange(estimate.count))


def interval(
    estimate: Estimate, interest: Interest, level: float, method: Method, alternative: str
) -> Answer[Ends]:
    tail = (1 - level) / (2 if alternative == "two-sided" else 1)
    if method.ends:
        statistic = Statistic(estimate, interest, method)
        own = estimate.optimum.status[:, None].repeat(2, axis=1)
        ends = Ends.plain(method.ends(statistic, tail), own, 0.0 * own, statistic)
        return Answer(one_sided(ends, statistic, alternative), estimate)
    if method.name == "cls":
        statistic = Statistic(estimate, interest, method)
        return Answer(one_sided(upper_limits(statistic, tail), statistic, alternative), estimate)
    if not method.is_default and 0 < tail * method.replicates <= 1 - tail:
        raise HolaError(f"A {level:.4g} interval needs over {1 / tail:.0f} bootstrap replicates.")
    cut = -float(normal_quantile(np.array(tail)))

    def ask(estimate: Estimate, members: np.ndarray) -> Ends:
        anchors = np.full((estimate.count, 2), np.nan)

        def compute(part: Estimate, some: np.ndarray, earlier: Ends | None) -> Ends:
            statistic = Statistic.of(part, interest.take(members[some]), _again(method, earlier))
            # The guard's points serve both ends, but looking them up is worth it only if costly.
            statistic = statistic.remembering() if part.problem.alone else statistic
            if earlier is not None:
                anchors[some] = kept_or_moved(anchors[some], earlier.value, statistic)
                return _refined(earlier, anchors[some], statistic, cut, alternative)
            solve = lambda statistic: find_ends(statistic, cut, alternative)
            return in_blocks(solve, part.count, _BLOCK, statistic)

        return with_enough_draws(estimate, compute)

    def rough(part: Estimate, members: np.ndarray, ends: Ends) -> Batch:
        values = np.where(unasked_sides(alternative), np.nan, ends.value)
        return rough_at(part, interest.take(members), values)

    higher = lambda part, members, ends: _start_at(part, interest.take(members), ends.beaten_at)
    return sturdily(estimate, Query(ask, higher, None if method.name == "wald" else rough))


def _refined(
    earlier: Ends, anchors: Batch, statistic: Statistic, cut: float, alternative: str
) -> Ends:
    """With more draws. An end whose error was small enough stays as it is."""
    settled = (earlier.mc_error <= TARGET_ERROR) | ~np.isfinite(earlier.value)
    near, anchors = (np.where(settled, np.nan, x) for x in (earlier.value, anchors))
    solve = lambda statistic, near, at: find_ends(anchored(statistic, at), cut, alternative, near)
    new = in_blocks(solve, len(settled), _BLOCK, statistic, near, anchors)
    kept = {
        name: np.where(settled, getattr(earlier, name), getattr(new, name))
        for name in ("value", "status", "mc_error")
    }
    return new._replace(**kept, gaps=np.where(np.isnan(earlier.gaps), new.gaps, earlier.gaps))
