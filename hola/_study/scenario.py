"""One scenario of a study: simulate a block of replicates, and apply every method to it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from hola._declaration.tracing import Traced
from hola._errors import HolaError, collect_warnings
from hola._inference.estimate import estimate
from hola._inference.interest import Interest
from hola._inference.problem import Problem
from hola._inference.solve import ESTIMATORS
from hola._inference.statistic import METHODS
from hola._kernels.simulation import simulate
from hola._portable import Portable
from hola._random import Purpose, streams
from hola._results.fit import Fit
from hola._status import Status
from hola._types import Array

# Each stands for an estimator, a test and a boundary rule.
LIKELIHOOD: dict[str, tuple[str, str | None, str]] = {
    **{name: ("ml", name, "expected") for name in METHODS},
    **{name: (name, None, "expected") for name in ESTIMATORS[1:]},
    **{
        f"{estimator}:{name}": (estimator, name, "expected")
        for estimator in ESTIMATORS[1:]
        for name in ("wald", "score", "r", "bootstrap")
    },
    "rstar_observed": ("ml", "rstar", "observed"),
    "reml": ("mean", "wald", "expected"),
}
CLASSICAL = (
    "fe",
    "dl",
    "eb",
    "hk",
    "hk_truncated",
    "permutation",
    "resampling",
    "double_resampling",
    "wls",
)
CLASSICAL_ESTIMATORS = ("fe", "dl", "eb")


class Outcome(NamedTuple):
    """For a test, its p-values at the value and at the truth; for an estimator, its estimates."""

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
    methods: tuple[str, ...]
    estimators: tuple[str, ...]
    alternative: str
    resamples: int

    def run(self, start: int, stop: int) -> dict[tuple[str, str], Outcome]:
        index = np.arange(start, stop)
        keys = streams(self.problem.seed, Purpose.STUDY, index)
        drawn = self.source.run(simulate, self.theta[None], keys, function=self.generator)
        problem = self.problem.redrawn(
            {k: v for k, v in drawn.items() if k in self.problem.data}, index
        )

        @functools.cache
        def fit(estimator: str) -> Fit:
            return Fit(estimate(problem, estimator), False, self.labels)

        def test(method: str, value: float) -> Any:
            if method not in LIKELIHOOD:
                return _classical_test(problem, self, method, value)
            estimator, name, rule = LIKELIHOOD[method]
            return fit(estimator).test(
                self.interest, value, name, self.alternative, rule, replicates=self.resamples
            )

        outcomes = {}
        with collect_warnings():  # the study counts every status
            for method in self.methods:
                tests = {value: test(method, value) for value in set(self.values)}
                pvalues = np.column_stack([tests[value].pvalue for value in self.values])
                outcomes["test", method] = _outcome(problem, pvalues, tests[self.values[0]].status)
            for name in self.estimators:
                if name in CLASSICAL_ESTIMATORS:
                    outcomes["estimator", name] = _outcome(
                        problem, _classical_estimates(problem, name), 0
                    )
                else:
                    found = fit("mean" if name == "reml" else name)
                    outcomes["estimator", name] = _outcome(problem, found._theta, found.status)
        return outcomes


def _outcome(problem: Problem, numbers: Array, status: Array) -> Outcome:
    status = np.where(problem.invalid, int(Status.INVALID_DATA), status).astype(np.int16)
    return Outcome(np.where(problem.invalid[:, None], np.nan, numbers), status)


def _studies(problem: Problem, method: str) -> tuple[Array, Array, Array]:
    """y, v and X of a batch of meta-analyses. An invalid replicate gets harmless values."""
    data = problem.data
    if not (
        "v" in data and data["y"].ndim == 2 and list(problem.layout.shapes) == ["beta", "tau2"]
    ):
        raise HolaError(
            f"{method!r} is for models like meta_analysis: data y and v, parameters beta and tau2."
        )
    y, v = (np.where(problem.invalid[:, None], 1.0, data[name]) for name in ("y", "v"))
    return y, v, data.get("X", np.ones((1, y.shape[1], 1)))


def _classical_estimates(problem: Problem, name: str) -> Array:
    from hola.meta import _classical as classical

    data = classical.Data.of(*_studies(problem, name))
    tau2 = classical.moment_estimate(data, name)
    return np.column_stack([classical.weighted(data, tau2).coefficients, tau2])


def _classical_test(problem: Problem, scenario: Scenario, method: str, value: float) -> Any:
    from hola.meta._comparison import Question
    from hola.meta._control_rate import least_squares
    from hola.meta._methods import Batch

    layout, k = problem.layout, scenario.interest.index
    name = "" if k is None else layout.names[k]
    question = Question(
        name, value, scenario.alternative, 0.95, problem.seed, scenario.resamples, False
    )
    if method == "wls":
        if name != "beta1" or "gamma" not in problem.data:
            raise HolaError("'wls' tests beta1 in the control_rate model.")
        return least_squares(problem.data["y"], problem.data["gamma"], question)
    studies = _studies(problem, method)
    if name not in layout.names[:-1]:
        raise HolaError(f"{method!r} can test only a coefficient.")
    row = Batch(*studies, layout.names[:-1], question, first=int(problem.replicate[0])).row(method)
    if row is None:
        raise HolaError(
            f"{method!r} can test only a lone intercept, or a slope beside an intercept."
        )
    return row
