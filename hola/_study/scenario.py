"""One scenario of a study: simulate a block of replicates, and apply every method to it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from hola._api import answers
from hola._api.fit import Fit
from hola._base.errors import collect_warnings
from hola._base.portable import Portable
from hola._base.special import normal_quantile
from hola._base.status import Status
from hola._base.streams import Purpose, streams
from hola._base.types import Array, How
from hola._core.batch import put
from hola._core.estimators import named
from hola._core.interest import Interest
from hola._core.problem import Problem
from hola._declaration.tracing import Traced
from hola._expectation.own import needs
from hola._inference.draws import estimate_with_enough_draws as estimate
from hola._inference.identities import simulate
from hola._inference.posing import redrawn
from hola._inference.questions import METHODS
from hola._inference.rescues import rescued

# Each stands for an estimator, a test and a boundary rule.
TESTS: dict[str, tuple[str, str | None, str]] = {
    "default": ("ml", None, "expected"),
    **{name: ("ml", name, "expected") for name in METHODS},
    **{name: (name, None, "expected") for name in ("mean", "median")},
    **{
        f"{estimator}:{name}": (estimator, name, "expected")
        for estimator in ("mean", "median")
        for name in ("wald", "score", "r", "bootstrap")
    },
    "rstar_observed": ("ml", "rstar", "observed"),
    "reml": ("mean", "wald", "expected"),
}
ESTIMATORS = {"ml": "ml", "mean": "mean", "median": "median", "reml": "mean"}
# The arguments of a function of a `Likelihood`. A function of a `Replicates` has fewer.
_OF_A_STATISTIC, _OF_AN_ESTIMATOR = 4, 2
_NEAR = 4.0  # Monte Carlo errors
_WITH_KNOWN_ERRORS = None, "rstar", "rstar_unguarded", "restricted"


class Replicates(NamedTuple):
    """A block of simulated data sets, as a study hands it to a method of your own.

    Attributes:
        data: each entry has a leading axis, with a row for each replicate or one that they share.
        invalid: the replicates to which the model does not apply. Their results are not used.
        parameters: the names of the model's coordinates.
        interest: the one under test, or "" for a function.
        first: the index of the block's first replicate. With `seed`, it can name random numbers.
    """

    data: Mapping[str, np.ndarray]
    invalid: np.ndarray
    parameters: tuple[str, ...]
    interest: str
    alternative: str
    seed: int
    first: int
    resamples: int


# A test gives p-values, or anything with `pvalue` and `status`. An estimator gives a row for each.
Test: TypeAlias = str | Callable[..., object]
Estimator: TypeAlias = str | Callable[..., Array]


class _Tested(NamedTuple):
    pvalue: Array
    status: Array


class Outcome(NamedTuple):
    """For a test, its p-values at the value and at the truth; or estimates; or lengths."""

    numbers: Array
    status: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario(Portable):
    problem: Problem  # of the model that is fitted
    source: Problem  # of the model that makes the data
    generator: Traced | None
    theta: Array  # in the source's parameters
    labels: tuple[str, ...]
    interest: Interest
    values: tuple[float, float]  # the one under test, and the true one
    methods: dict[str, Test]
    estimators: dict[str, Estimator]
    alternative: str
    resamples: int
    level: float
    lengths: bool

    def run(self, start: int, stop: int) -> dict[tuple[str, str], Outcome]:
        index = np.arange(start, stop)
        keys = streams(self.problem.seed, Purpose.STUDY, index)
        drawn = self.source.run(simulate, self.theta[None], keys, function=self.generator)
        problem = redrawn(
            self.problem, {k: v for k, v in drawn.items() if k in self.problem.data}, index
        )

        @functools.cache
        def fit(estimator: Estimator) -> Fit:
            name = named(estimator, problem.likelihood, self.labels, problem.units)  # type: ignore[arg-type]
            return Fit(rescued(estimate(problem, name)), False, self.labels)

        names, k = tuple(problem.layout.names), self.interest.index
        data = {name: np.asarray(value) for name, value in problem.data.items()}
        how = self.alternative, int(problem.seed), start, self.resamples
        batch = Replicates(
            data, np.asarray(problem.invalid), names, "" if k is None else names[k], *how
        )

        def test(method: Test, value: float) -> object:
            if (parts := _of_a_fit(method)) is None:
                return method(batch, value)  # type: ignore[operator]
            estimator, name, rule = parts
            ask = lambda fits: fits.test(
                self.interest, value, name, self.alternative, rule, replicates=self.resamples
            )
            fits = fit(estimator)
            return self._sparing_draws(fits, ask) if name in _WITH_KNOWN_ERRORS else ask(fits)

        outcomes = {}
        with collect_warnings():  # the study counts every status
            for name, method in self.methods.items():
                tests = {value: test(method, value) for value in set(self.values)}
                pvalues = np.column_stack(
                    [getattr(tests[x], "pvalue", tests[x]) for x in self.values]
                )
                status = getattr(tests[self.values[0]], "status", 0)
                outcomes["test", name] = _outcome(problem, pvalues, status)
                if self.lengths and (parts := _of_a_fit(method)):
                    more = {"boundary": parts[2], "replicates": self.resamples}
                    ends = fit(parts[0]).confint(self.interest, self.level, parts[1], **more)  # type: ignore[arg-type]
                    length = (ends.upper - ends.lower)[:, None]
                    outcomes["interval", name] = _outcome(problem, length, ends.status)
            for name, estimator in self.estimators.items():
                if callable(estimator) and needs(estimator) < _OF_AN_ESTIMATOR:
                    outcomes["estimator", name] = _outcome(problem, estimator(batch), 0)
                else:
                    found = fit(estimator if callable(estimator) else ESTIMATORS[estimator])
                    outcomes["estimator", name] = _outcome(problem, found._theta, found.status)
        return outcomes

    def _sparing_draws(self, fits: Fit, ask: Callable[[Fit], answers.Test]) -> object:
        """A replicate gets all its draws only if the first few leave it near the cut-off."""
        whole, few = fits._estimate, fits._estimate.problem.with_few_draws
        if few is whole.problem or whole.solver.estimator != "ml":
            return ask(fits)
        solver, rounds = dataclasses.replace(whole.solver, problem=few), np.ones(whole.count, int)
        first = ask(
            Fit(dataclasses.replace(whole, solver=solver, rounds=rounds), False, self.labels)
        )
        tails = np.array([*first.pvalue, 1 - self.level]) / (1 + (self.alternative == "two-sided"))
        scores = normal_quantile(tails)
        near = ~(np.abs(scores[:-1] - scores[-1]) >= _NEAR * first.mc_error)
        found = _Tested(np.array(first.pvalue), np.array(first.status))
        if not (members := np.flatnonzero(near & (first.methods != "bootstrap"))).size:
            return found
        again = ask(Fit(whole.take(members), False, self.labels))
        return put(found, members, _Tested(again.pvalue, np.asarray(again.status)))


def _of_a_fit(method: Test) -> tuple[str, How, str] | None:
    """Its estimator, test and boundary rule, unless it is a function of a `Replicates`."""
    if isinstance(method, str):
        return TESTS[method]
    return None if needs(method) < _OF_A_STATISTIC else ("ml", cast(How, method), "expected")


def _outcome(problem: Problem, numbers: Array, status: Array | int) -> Outcome:
    status = np.where(problem.invalid, int(Status.INVALID_DATA), status).astype(np.int32)
    return Outcome(np.where(problem.invalid[:, None], np.nan, numbers), status)
