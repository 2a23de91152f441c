"""A fitted model, for one data set or a batch."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import overload

import numpy as np

from hola._api.answers import Interval, Test
from hola._api.band import Band
from hola._api.estimates import Estimates
from hola._api.predicting import Request, predicted
from hola._api.profile import Profile
from hola._api.residuals import Panels, Residuals
from hola._api.summary import estimates_table, summarised, summary_table
from hola._api.surface import Surface
from hola._base.display import Shown, Summary
from hola._base.errors import (
    HolaError,
    check_choice,
    check_count,
    check_level,
    check_seed,
    collect_warnings,
)
from hola._base.portable import Portable
from hola._base.status import FAILED, has, warn_if_unsound
from hola._base.streams import Purpose, streams
from hola._base.types import Array, Arrays, How, Numbers, Values
from hola._core.estimate import fitted
from hola._core.interest import Asked, Interest
from hola._declaration.data import Data
from hola._declaration.reml import REML
from hola._declaration.tracing import MASK
from hola._inference.default import by_maximum_likelihood
from hola._inference.fixed_start_weights import one_by_one
from hola._inference.given_effects import check_has_effects
from hola._inference.identities import simulate
from hola._inference.nesting import check_comparable
from hola._inference.posing import unpadded
from hola._inference.questions import choose_method
from hola._inference.residuals import quantile_residuals

_COMPARING = "r", "rstar", "restricted", "exact", "bartlett", "bootstrap"
_PROFILED = "r", "rstar", "restricted", "rstar_unguarded", "tem", "modified_profile"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Estimates, Shown):
    """Estimates, and the tests, intervals and profiles that follow from them.

    From `fit_many`, every number gains a leading axis, and `fit[k]` is one data set's fit.
    """

    def test(
        self,
        interest: Asked | Interest,
        value: Values = 0.0,
        method: How = None,
        alternative: str = "two-sided",
        boundary: str = "expected",
        *,
        replicates: int | None = None,
    ) -> Test:
        """Test that `interest` equals `value`.

        Args:
            interest: "beta", "beta[1]", a term's label, or a JAX function of the parameter dict.
                A list of names or functions gives a joint test, and a function's vector a test of
                each entry.
            method: by default hola chooses, and the result's `method` says what: a form of r*, an
                exact test or the bootstrap. A mean or median fit gets "r", or "score" if the model
                has no penalty, and a model with only a loglik gets "r". Or name one of "wald",
                "score", "r", "rstar", "restricted", "exact", "rstar_unguarded", "tem",
                "near_optimal", "modified_profile", "bartlett" and "bootstrap". A statistic of your
                own is a JAX function of a `Likelihood`, the estimate, the constrained estimate, and
                the interest's place in those two vectors.
            alternative: "two-sided", "less" or "greater".
            boundary: the information that r* uses on a bound, "expected" or "observed".
            replicates: for the bootstrap; 1,999 by default.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(fit.test("beta", 1.0).pvalue.round(3))
        0.487
        """
        how = choose_method(self._estimate, method, boundary, replicates, alternative, self.labels)
        if isinstance(interest, list | tuple) and any(map(callable, interest)):
            return self._tested_as_parameters(interest, value, how, alternative)
        return self._tested(interest, value, how, alternative)

    def compare(
        self, other: "Fit", method: str | None = None, *, replicates: int | None = None
    ) -> Test:
        """Test the smaller of two nested fits against the larger, by the likelihood ratio.

        `method` is as for `test`. All but "r" and "bootstrap" need the smaller fit to be the larger
        with some parameters at 0, or held by `fixed=`. A variance of 0 gets a one-sided test.
        Both are by ML; or for the default, both may be by REML.

        >>> model, data = hola.models.meta_analysis.model, {"y": [1, 0, 3, 2], "v": [0.5] * 4}
        >>> print(model.fit(data).compare(model.fit(data, fixed={"beta": 1.0})).pvalue.round(3))
        0.487
        """
        if not isinstance(other, Fit):
            raise HolaError(f"compare takes another fit, not {type(other).__name__}.")
        check_choice("method", method or "r", _COMPARING)
        small, large = sorted((self, other), key=lambda fit: len(fit.labels))
        if method is None and small.estimator == large.estimator == REML:  # as their tests are
            small, large = (
                dataclasses.replace(x, _estimate=by_maximum_likelihood(x._estimate))
                for x in (small, large)
            )
        check_comparable(small._estimate, large._estimate)
        return large._compared(
            small, choose_method(large._estimate, method, "expected", replicates)
        )

    def confint(
        self,
        interest: Asked | Interest,
        level: float = 0.95,
        method: How = None,
        *,
        alternative: str = "two-sided",
        boundary: str = "expected",
        replicates: int | None = None,
    ) -> Interval:
        """The hull of the values that `test` accepts at 1 − `level`, with its arguments.

        For a function that returns a vector, it is a `Band` of pointwise intervals.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(np.round([*fit.confint("beta")], 2))
        [-0.49  3.49]
        """
        how = choose_method(self._estimate, method, boundary, replicates, alternative, self.labels)
        return self._interval(self._interest(interest), check_level(level), how, alternative)

    @overload
    def profile(
        self,
        interest: str | Callable[[Arrays], Numbers],
        values: Values | None = None,
        *,
        boundary: str = "expected",
        method: How = None,
    ) -> Profile: ...

    @overload
    def profile(
        self,
        interest: Sequence[str],
        values: Values | None = None,
        *,
        boundary: str = "expected",
        method: How = None,
    ) -> Profile | Surface: ...

    def profile(
        self,
        interest: Asked,
        values: Values | None = None,
        *,
        boundary: str = "expected",
        method: How = None,
    ) -> Profile | Surface:
        """The likelihood, r and r* at each of `values`; by default 101 around the estimate.

        `method` may put "tem", "rstar_unguarded", "modified_profile" or a statistic of your own in
        the place of r*. A list of two names gives a `Surface` of W and W*, for which `values` is a
        pair of grids; by default 41 by 41.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(fit.profile("beta", [0, 1, 2]).r.round(2))
        [ 2.03  0.85 -0.85]
        """
        adjusted = self.estimator == "ml" and self._estimate.problem.likelihood.can_simulate
        name = method or (None if adjusted else "r")
        if isinstance(name, str):
            check_choice("method", name, _PROFILED)
        how = choose_method(self._estimate, name, boundary, labels=self.labels)
        if indices := self._several(interest):
            return self._surface(indices, values, how)
        what = self._interest(interest)
        confint = functools.partial(self.confint, what, boundary=boundary)
        return self._profiled(what, values, how, _ByName(confint, {how.name: name} if name else {}))

    def constrained(self, interest: Asked, value: Values = 0.0) -> "Fit":
        """The fit under the hypothesis that `interest` equals `value`.

        For a name or a list of names it is the fit with those values `fixed=`. For a function it
        has estimates, standard errors and draws, but no tests of its own.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(fit.theta.round(2), fit.constrained("beta", 1.0).theta.round(2))
        [1.5  0.75] [1. 1.]
        """
        estimate, labels = self._held(interest, value)
        fit = Fit(estimate, self._single, labels)
        warn_if_unsound("The constrained fit", np.atleast_1d(fit.status))
        return fit

    def summary(self, method: How = None, level: float = 0.95) -> Summary:
        """A table of estimates with intervals, and tests of 0 for the unbounded parameters.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(fit.summary().splitlines()[0])
        Maximum likelihood fit, log-likelihood -6.12204
        """
        if not self._single or has(self.status, FAILED):
            return self._table()
        with collect_warnings():  # the table's notes say the same
            return summary_table(summarised(self._for_a_summary(), method, level))

    def _for_a_summary(self) -> "Fit":
        """Near a closed bound the guard makes dozens of calls, where the quick pass makes one."""
        old = self._estimate
        if not (old.solver.quick and old.problem.layout.closed.any()):
            return self
        problem = dataclasses.replace(old.problem, waiting=False)
        estimate = dataclasses.replace(old, solver=dataclasses.replace(old.solver, problem=problem))
        return dataclasses.replace(self, _estimate=estimate)

    def predict(
        self,
        new: Data,
        level: float = 0.95,
        method: How = None,
        *,
        kind: str = "mean",
        effects: bool = False,
        replicates: int | None = None,
    ) -> Band:
        """A prediction for each row of `new`, with pointwise intervals.

        Args:
            new: the entries that the prediction depends on.
            kind: "mean", that of the response; "observation", an interval for one new value of
                it; or "probabilities", those of each row's categories in turn.
            effects: whether latent effects have their fitted values, or else their means.
            replicates: the refits that calibrate a new observation's interval. By default there
                are 2,000, or 500 with latent effects.

        >>> counts = lambda p, d: hola.Poisson(p["rate"] * d["t"])
        >>> model = hola.Model({"rate": hola.positive()}, distribution=counts)
        >>> print(model.fit({"y": [3, 9], "t": [1, 2]}).predict({"t": [1, 5]}).estimate.round(3))
        [ 4. 20.]
        """
        return predicted(self, new, Request(level, method, kind, effects, replicates))

    def residuals(self, seed: int = 0, *, effects: bool = False) -> Residuals:
        """Quantile residuals, which are close to standard normal if the model is right.

        Each is the normal score of the chance below its observation (Dunn and Smyth, 1996).
        A count or a censored value has a range of such chances: `seed` picks one at random.
        With `effects`, that chance and the fitted values are given the fitted latent effects.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(fit.residuals().values.round(2))
        [-0.45 -1.34  1.34  0.45]
        """
        if not self._single:
            raise HolaError("Residuals are of one data set: use fit[k].residuals().")
        if effects:
            check_has_effects(self._estimate)
        found = quantile_residuals(self._estimate, check_seed(seed), bool(effects))
        mixed = self._estimate.problem.likelihood.effects
        return Residuals(*found, _panels=functools.partial(self._panels, seed) if mixed else None)

    def _panels(self, seed: int) -> Panels:
        within = self.residuals(seed, effects=True)
        return Panels(self.residuals(seed), within, list(self.effects.values()))

    def simulate(self, replicates: int | None = None, seed: int | None = None) -> dict[str, Array]:
        """The data, with their random entries drawn from the fitted model.

        With `replicates`, those entries gain a leading axis, ready for `fit_many`. After
        `weights=`, there is a row for each unit, with no weights.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> fit.simulate(100)["y"].shape
        (100, 4)
        """
        problem, optimum = one_by_one(self._estimate.problem), self._estimate.optimum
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
        if problem.units is None and problem is not self._estimate.problem and MASK in problem.data:
            raise HolaError("The data sets' weights have different totals: use fit[k].simulate().")
        data = unpadded(problem, {**problem.data, **drawn})
        return {k: np.array(v if k in stacked or len(v) > 1 else v[0]) for k, v in data.items()}

    def __getitem__(self, member: int) -> "Fit":
        if self._single:
            raise TypeError("This is one data set's fit. Its estimates are in fit.params.")
        return Fit(
            self._estimate.take(np.array([range(self._estimate.count)[member]])), True, self.labels
        )

    def _restarted(self, start: Mapping[str, Array]) -> "Fit":
        old = self._estimate
        optimum = fitted(old.solver, old.problem.layout.pack(start, "start")[None])
        return dataclasses.replace(self, _estimate=dataclasses.replace(old, optimum=optimum))

    def _table(self) -> Summary:
        return estimates_table(self)


@dataclasses.dataclass(frozen=True)
class _ByName(Portable):
    """`confint` for a plot, which knows a statistic of the user's own by its name alone."""

    confint: Callable[..., Interval]
    methods: Mapping[str, How]

    def __call__(self, level: float, method: str) -> Interval:
        return self.confint(level=level, method=self.methods.get(method, method))
