"""A fitted model, for one data set or a batch."""

import dataclasses
import functools
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from hola._core.batch import invert
from hola._core.estimate import Estimate
from hola._core.evaluation import Evaluation, Method, Statistic
from hola._core.interest import Asked, Interest, coordinates, resolve
from hola._core.methods import ALTERNATIVES
from hola._declaration.parameters import real
from hola._errors import (
    HolaError,
    check_choice,
    check_count,
    check_level,
    check_seed,
    collect_warnings,
)
from hola._inference import testing
from hola._inference.diagnosis import gross_mismatch
from hola._inference.identities import simulate
from hola._inference.posing import unpadded
from hola._inference.testing import choose_method
from hola._random import Purpose, streams
from hola._results.display import Shown, Summary, frozen, frozen_status
from hola._results.inference import Interval, Test
from hola._results.profile import Profile, default_grid
from hola._results.summary import estimates_table, summary_records, summary_table
from hola._status import FAILED, Status, flag, has, warn_if_unsound
from hola._types import Array, Values


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Shown):
    """Estimates, and the tests, intervals and profiles that follow from them.

    From `fit_many`, every number gains a leading axis, and `fit[k]` is one data set's fit.
    """

    _estimate: Estimate
    _single: bool
    labels: tuple[str, ...]  # of the coordinates, in the order of `vcov`

    @property
    def estimator(self) -> str:
        return self._estimate.solver.estimator

    @property
    def params(self) -> Mapping[str, Array]:
        return self._by_name(self._theta)

    @property
    def se(self) -> Mapping[str, Array]:
        """Standard errors, from `vcov()`."""
        return self._by_name(self._errors)

    @property
    def loglik(self) -> Array:
        """The log-likelihood at the estimate, with no penalty."""
        return frozen(self._estimate.observed()[0], self._single)

    @property
    def status(self) -> Status | Array:
        status = self._estimate.optimum.status
        return frozen_status(
            status if self.estimator == "ml" else status | self._mismatch, self._single
        )

    @property
    def mc_error(self) -> Array:
        """For a mean or median fit by simulation: its largest error, in standard errors."""
        return frozen(self._estimate.mc_error, self._single)

    def vcov(self, information: str | None = None) -> Array:
        """The inverse of the "observed" or the "expected" information.

        By default observed for an interior ML estimate, and otherwise expected.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(fit.vcov()[0, 0].round(4))
        0.3125
        """
        estimate = self._estimate
        if information is None:
            return frozen(estimate.covariance, self._single)
        check_choice("information", information, ("observed", "expected"))
        if information == "expected":
            inverse = estimate.inverse_expected(estimate.usable)
        else:
            inverse = invert(estimate.observed()[1])
        singular = np.isnan(inverse).any(axis=(1, 2))
        warn_if_unsound(
            f"The {information} covariance", flag(singular, Status.SINGULAR_INFORMATION)
        )
        return frozen(inverse, self._single)

    def test(
        self,
        interest: Asked | Interest,
        value: Values = 0.0,
        method: str | None = None,
        alternative: str = "two-sided",
        boundary: str = "expected",
        *,
        replicates: int | None = None,
    ) -> Test:
        """Test that `interest` equals `value`.

        Args:
            interest: "beta", "beta[1]", a term's label, or a JAX function of the parameter dict.
                A list of names gives a joint test.
            method: "wald", "score", "r", "rstar", "bartlett" or "bootstrap". The default is
                "rstar"; for a mean or median fit "r", or "score" if the model has no penalty.
            alternative: "two-sided", "less" or "greater".
            boundary: the information that r* uses on a bound, "expected" or "observed".
            replicates: for the bootstrap; 1,999 by default.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(fit.test("beta", 1.0).pvalue.round(3))
        0.487
        """
        check_choice("alternative", alternative, ALTERNATIVES)
        estimate = self._estimate
        how = choose_method(estimate, method, boundary, replicates)
        layout = estimate.problem.layout
        indices = (
            coordinates(interest, layout, self.labels) if isinstance(interest, list | tuple) else []
        )
        if len(indices) > 1:
            if alternative != "two-sided":
                raise HolaError("A joint test has no direction, so it cannot be one-sided.")
            label, values, found = self._joint(indices, value, how)
            reported = self._theta[:, indices]
        else:
            what = self._interest(interest)
            label, values = what.label, what.checked(value)
            found = testing.test(estimate, what, how, self._for_each(values, ()))
            reported = Statistic(estimate, what, how).reported
        df = max(len(indices), 1)
        pvalue, error = testing.pvalue(found, how, alternative, df)
        status = self._checked(f"The test of {label}", found.status, how)
        return Test(
            interest=label,
            value=frozen(values[None], single=True),
            method=how.name,
            estimator=self.estimator,
            alternative=alternative,
            df=df,
            status=frozen_status(status, self._single),
            replicates=how.replicates if how.name == "bootstrap" else 0,
            **self._frozen(
                estimate=reported,
                statistic=found.statistic,
                pvalue=pvalue,
                mc_error=error,
                failed=np.fmax(found.failed, 0).astype(int),
            ),
        )

    def confint(
        self,
        interest: Asked | Interest,
        level: float = 0.95,
        method: str | None = None,
        *,
        alternative: str = "two-sided",
        boundary: str = "expected",
        replicates: int | None = None,
    ) -> Interval:
        """The hull of the values that `test` accepts at 1 − `level`, with its arguments.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(np.round([*fit.confint("beta")], 2))
        [-0.49  3.49]
        """
        check_choice("alternative", alternative, ALTERNATIVES)
        what, level = self._interest(interest), check_level(level)
        how = choose_method(self._estimate, method, boundary, replicates)
        ends = testing.interval(self._estimate, what, level, how, alternative)
        status = self._checked(f"The interval for {what.label}", ends.status, how)
        return Interval(
            interest=what.label,
            level=level,
            method=how.name,
            estimator=self.estimator,
            lower_status=frozen_status(status[:, 0], self._single),
            upper_status=frozen_status(status[:, 1], self._single),
            **self._frozen(
                estimate=Statistic(self._estimate, what, how).reported,
                lower=ends.value[:, 0],
                upper=ends.value[:, 1],
                mc_error=ends.mc_error.max(axis=1),
            ),
        )

    def profile(
        self, interest: Asked, values: Values | None = None, *, boundary: str = "expected"
    ) -> Profile:
        """The likelihood, r and r* at each of `values`; by default 101 around the estimate.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(fit.profile("beta", [0, 1, 2]).r.round(2))
        [ 2.03  0.85 -0.85]
        """
        estimate, what = self._estimate, self._interest(interest)
        adjusted = self.estimator == "ml" and estimate.problem.likelihood.can_simulate
        how = choose_method(estimate, "rstar" if adjusted else "r", boundary)
        if values is None:
            grid = default_grid(estimate, what, how)
        else:
            grid = np.atleast_1d(what.checked(values))
            if not grid.size:
                raise HolaError("values is empty.")
            grid = self._for_each(grid, grid.shape[-1:])
        found = testing.profile(estimate, what, how, grid)
        status = self._checked(f"The profile of {what.label}", found.status, how)
        return Profile(
            interest=what.label,
            estimator=self.estimator,
            _confint=functools.partial(self.confint, what, boundary=boundary),
            **self._frozen(
                estimate=Statistic(estimate, what, how).reported,
                values=grid,
                loglik=found.loglik,
                r=found.r,
                rstar=found.statistic if adjusted else None,
                modified_loglik=found.loglik + found.modification if adjusted else None,
                mc_error=found.mc_error,
                status=status,
            ),
        )

    def summary(self, method: str | None = None, level: float = 0.95) -> Summary:
        """A table of estimates with intervals, and tests of 0 for the unbounded parameters.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(fit.summary().splitlines()[0])
        Maximum likelihood fit, log-likelihood -6.12204
        """
        if not self._single or has(self.status, FAILED):
            return self._table()
        with collect_warnings():  # the table's notes say the same
            return summary_table(self, summary_records(self, method, level))

    def simulate(self, replicates: int | None = None, seed: int | None = None) -> dict[str, Array]:
        """The data, with their random entries drawn from the fitted model.

        With `replicates`, those entries gain a leading axis, ready for `fit_many`.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> fit.simulate(100)["y"].shape
        (100, 4)
        """
        problem, optimum = self._estimate.problem, self._estimate.optimum
        problem.require_expectation("simulate()")
        if np.any(has(optimum.status, FAILED)):
            raise HolaError("There is no estimate to simulate from: a fit failed.")
        if replicates is not None and not self._single:
            raise HolaError(
                "A batch simulates one data set for each member: use fit[k].simulate()."
            )
        count = problem.count if replicates is None else check_count("replicates", replicates, 1)
        name = problem.seed if seed is None else check_seed(seed)
        drawn = problem.run(
            simulate, optimum.theta, streams(name, Purpose.SIMULATION, np.arange(count))
        )
        stacked = {name for name in drawn if replicates is not None or not self._single}
        data = unpadded(problem, {**problem.data, **drawn})
        return {k: np.array(v if k in stacked or len(v) > 1 else v[0]) for k, v in data.items()}

    def __getitem__(self, member: int) -> "Fit":
        if self._single:
            raise TypeError("This is one data set's fit. Its estimates are in fit.params.")
        return Fit(
            self._estimate.take(np.array([range(self._estimate.count)[member]])), True, self.labels
        )

    def _table(self) -> Summary:
        return estimates_table(self)

    @property
    def _theta(self) -> Array:
        optimum = self._estimate.optimum
        return np.where(
            optimum.diverging != 0, np.copysign(np.inf, optimum.diverging), optimum.theta
        )

    @property
    def _errors(self) -> Array:
        errors = np.sqrt(np.diagonal(self._estimate.covariance, axis1=1, axis2=2))
        return np.where(self._estimate.optimum.diverging != 0, np.inf, errors)

    @functools.cached_property
    def _mismatch(self) -> int:
        return int(Status.SIMULATOR_MISMATCH) * gross_mismatch(self._estimate)

    def _frozen(self, /, **arrays: Array | None) -> dict[str, Any]:
        return {k: None if v is None else frozen(v, self._single) for k, v in arrays.items()}

    def _by_name(self, flat: Array) -> Mapping[str, Array]:
        return types.MappingProxyType(self._frozen(**self._estimate.problem.layout.split(flat)))

    def _interest(self, interest: Asked | Interest) -> Interest:
        if isinstance(interest, Interest):
            return interest
        return resolve(interest, self._estimate.problem.likelihood, self.labels)

    def _for_each(self, values: Array, shape: tuple[int, ...]) -> Array:
        wanted = (self._estimate.count, *shape)
        try:
            return np.full(wanted, values)
        except ValueError:
            raise HolaError(
                f"The values have shape {values.shape}; {wanted[self._single :]} is needed. "
                "To test many values, use profile."
            ) from None

    def _joint(
        self, indices: list[int], value: Values, how: Method
    ) -> tuple[str, Array, Evaluation]:
        parts = [self._interest(self.labels[k]) for k in indices]
        values = dataclasses.replace(parts[0], range=real()).checked(value)
        each = self._for_each(values, (len(indices),))
        for part, column in zip(parts, each.T, strict=True):
            part.checked(column)
        found = testing.joint_test(self._estimate, indices, how, each)
        return ", ".join(part.label for part in parts), values, found

    def _checked(self, what: str, status: Array, how: Method) -> Array:
        if self.estimator != "ml" or how.name not in ("wald", "r"):
            status = status | self._mismatch
        warn_if_unsound(what, status if status.ndim == 1 else np.bitwise_or.reduce(status, axis=1))
        return status
