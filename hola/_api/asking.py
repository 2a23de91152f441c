"""From a question put to a fit, to its `Test`, `Interval` or `Profile`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from hola._api.answers import Interval, Test, commonest
from hola._api.band import Band
from hola._api.profile import ALONE, JOINTLY, Profile, Span, default_grid
from hola._api.surface import Surface
from hola._base.display import frozen, frozen_status
from hola._base.errors import HolaError
from hola._base.status import UNSOUND, Status, any_has, flag, has, warn_if_unsound
from hola._base.types import Array, Values
from hola._core.batch import distinct
from hola._core.estimate import Estimate
from hola._core.interest import Asked, Interest, coordinates, resolve
from hola._declaration.parameters import real
from hola._inference import latent, nesting, questions
from hola._inference.bootstrap import sequential
from hola._inference.default import Answered, Question, answered, first_choice
from hola._inference.model_checks import gross_mismatch
from hola._inference.refitting import holding, under_constraint, with_functions_as_parameters
from hola._statistics.evaluation import Evaluation, Method, Statistic

Result = TypeVar("Result", Test, Interval, Profile, Surface)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Asking:
    _estimate: Estimate
    _single: bool
    labels: tuple[str, ...]  # of the coordinates, in the order of `vcov`

    def _tested(self, interest: Asked | Interest, value: Values, how: Method, side: str) -> Test:
        if indices := self._several(interest):
            return self._tested_jointly(indices, value, how, side)
        what = self._interest(interest)
        values, shape = what.checked(value), (what.length,) * (what.length > 1)
        estimate, each = self._pointwise(what)
        flat, limits = self._for_each(values, shape).ravel(), what.range
        ask = lambda fit, members, how: questions.test(fit, each.take(members), how, flat[members])
        on_a_bound: Array = np.zeros(len(flat), bool)
        if how.is_default and limits.closed:
            on_a_bound = (flat == limits.lower) | (flat == limits.upper)
        answer = answered(estimate, Question(each, ask, on_a_bound), how)
        found = answer.found
        if np.count_nonzero(on_a_bound):
            ends = flat == limits.lower, flat == limits.upper
            found, side = questions.on_a_bound(found, side, *ends)
        found = Evaluation(*(x.reshape(-1, *shape) for x in found)) if shape else found
        reported = Statistic(answer.estimate, each, how).reported.reshape(-1, *shape)
        names = answer.methods.reshape(-1, *shape)
        test = self._test_of(what.label, values, reported, found, names, how, side, 1)
        return self._with_better_start(test, answer.estimate)

    def _several(self, interest: Asked | Interest) -> list[int]:
        """The coordinates of a list that names more than one; otherwise none."""
        if not isinstance(interest, list | tuple):
            return []
        indices = coordinates(interest, self._estimate.problem.layout, self.labels)
        return indices if len(indices) > 1 else []

    def _tested_jointly(self, indices: list[int], value: Values, how: Method, side: str) -> Test:
        if side != "two-sided":
            raise HolaError("A joint test has no direction, so it cannot be one-sided.")
        values, each = self._for_several(indices, value)
        layout = self._estimate.problem.layout
        ask = lambda fit, members, how: questions.joint_test(fit, indices, how, each[members])
        on_a_bound = (each == layout.lower[indices]) | (each == layout.upper[indices])
        question = Question(indices, ask, on_a_bound.any(axis=1))
        found, estimate, names = answered(self._estimate, question, how)
        label = ", ".join(self.labels[k] for k in indices)
        reported = estimate.reported[:, indices]
        test = self._test_of(label, values, reported, found, names, how, side, len(indices))
        return self._with_better_start(test, estimate)

    def _tested_as_parameters(
        self, interests: Sequence[Asked], value: Values, how: Method, side: str
    ) -> Test:
        """Several functions at once: refit the model with them among its parameters."""
        if not self._single:
            raise HolaError("Several functions are tested in one data set: use fit[k].test(...).")
        parts = [self._interest(x) for x in interests]
        estimate, names = with_functions_as_parameters(self._estimate, parts)
        found = Asking(estimate, True, tuple(estimate.problem.layout.names))
        test = found._tested(names, value, how, side)
        return dataclasses.replace(test, interest=", ".join(x.label for x in parts))

    def _held(self, interest: Asked, value: Values) -> tuple[Estimate, tuple[str, ...]]:
        """The estimate under a hypothesis, and its labels."""
        estimate, layout = self._estimate, self._estimate.problem.layout
        if places := self._several(interest):
            if layout.in_region[places].any():
                raise HolaError("Of ordered values, weights or a covariance, only one can be held.")
            values = self._for_several(places, value)[1]
        else:
            if (what := self._interest(interest)).length > 1:
                raise HolaError(f"A constraint is on one number, and {what.label} has more.")
            values = self._for_each(what.checked(value), ())[:, None]
            if what.index is None or layout.in_region[what.index] or layout.size == 1:
                return under_constraint(estimate, what, values[:, 0]), self.labels
            places = [int(what.index)]
        labels = tuple(name for k, name in enumerate(self.labels) if k not in places)
        return holding(estimate, places, values), labels

    def _for_several(self, indices: list[int], value: Values) -> tuple[Array, Array]:
        """Values for those coordinates, once checked: as they were given, and for each member."""
        parts = [self._interest(self.labels[k]) for k in indices]
        values = dataclasses.replace(parts[0], range=real()).checked(value)
        each = self._for_each(values, (len(indices),))
        for part, column in zip(parts, each.T, strict=True):
            part.checked(column)
        return values, each

    def _compared(self, small: "Asking", how: Method) -> Test:
        if held := nesting.embedding(small._estimate, self._estimate, (small.labels, self.labels)):
            indices, values = held[0], held[1][0] if self._single else held[1]
            if len(names := [self.labels[k] for k in indices]) > 1:
                return self._tested(names, values, how, "two-sided")
            limits, value = self._estimate.problem.layout.ranges[indices[0]], values[..., 0]
            sides = {"greater": limits.lower, "less": limits.upper}
            side = next((x for x, end in sides.items() if np.all(value == end)), "two-sided")
            return self._tested(names, value, how, side)
        how = sequential(self._estimate, how.replicates) if how.is_default else how
        found = nesting.by_their_maxima(small._estimate, self._estimate, how)
        df, blank = len(self.labels) - len(small.labels), found.statistic * np.nan
        if df == 1:  # √W against greater values has W's p-value only in the bootstrap
            found = found._replace(statistic=found.statistic**0.5)
        side = "greater" if df == 1 and how.name == "bootstrap" else "two-sided"
        by = np.full(len(blank), how.name)
        return self._test_of("the smaller model", blank, blank, found, by, how, side, df)

    def _test_of(
        self,
        label: str,
        values: Array,
        reported: Array,
        found: Evaluation,
        names: np.ndarray,
        how: Method,
        side: str,
        df: int,
    ) -> Test:
        pvalue, error = questions.pvalue(found, names, side, df)
        status = self._checked(f"The test of {label}", found.status, names, pvalue)
        return Test(
            interest=label,
            value=frozen(values[None], single=True),
            method=commonest(names),
            estimator=self._estimate.solver.estimator,
            alternative=side,
            df=df,
            status=frozen_status(status, self._single),
            replicates=int(np.fmax.reduce(found.replicates, axis=None, initial=0)),
            note=how.note,
            **self._frozen(
                estimate=reported,
                methods=names,
                statistic=found.statistic,
                pvalue=pvalue,
                mc_error=error,
                failed=np.fmax(found.failed, 0).astype(int),
                nuisance_adjustment=found.nuisance,
                information_adjustment=found.shift - found.nuisance,
            ),
        )

    def _interval(self, what: Interest, level: float, how: Method, side: str) -> Interval:
        (estimate, each), shape = self._pointwise(what), (-1, what.length)[: 1 + (what.length > 1)]
        ask = lambda fit, some, how: questions.interval(fit, each.take(some), level, how, side)
        ends, estimate, names = answered(estimate, Question(each, ask), how)
        status = self._checked(f"The interval for {what.label}", ends.status, names, ends.value)
        found = (Band if what.length > 1 else Interval)(
            interest=what.label,
            level=level,
            method=commonest(names),
            estimator=estimate.solver.estimator,
            lower_status=frozen_status(status[:, 0].reshape(shape), self._single),
            upper_status=frozen_status(status[:, 1].reshape(shape), self._single),
            note=how.note,
            alternative=side,
            **self._frozen(
                estimate=Statistic(estimate, each, how).reported.reshape(shape),
                methods=names.reshape(shape),
                lower=ends.value[:, 0].reshape(shape),
                upper=ends.value[:, 1].reshape(shape),
                mc_error=ends.mc_error.max(axis=1).reshape(shape),
                gaps=ends.gaps.reshape(*shape, *ends.gaps.shape[1:]),
                expected=ends.expected,
            ),
        )
        return self._with_better_start(found, estimate)

    def _profiled(
        self, what: Interest, values: Values | None, how: Method, confint: Callable[..., Interval]
    ) -> Profile:
        estimate = self._estimate
        if what.length > 1:
            raise HolaError(f"A profile is of one number, and {what.label} has {what.length}.")
        grid = self._grid(what, values, how, ALONE)
        ask = lambda fit, members, how: questions.profile(
            fit, what.take(members), how, grid[members]
        )
        found, estimate, names = self._along(Question(what, ask), how)
        status = self._checked(f"The profile of {what.label}", found.status, names, found.r)
        modified = how.like_rstar or how.has_an_estimate
        profile = Profile(
            interest=what.label,
            estimator=estimate.solver.estimator,
            method=commonest(names),
            _confint=confint,
            **self._frozen(
                estimate=Statistic(estimate, what, how).reported,
                values=grid,
                loglik=found.loglik,
                r=found.r,
                rstar=None if how.name == "r" else found.statistic,
                modified_loglik=found.loglik + found.modification if modified else None,
                mc_error=found.mc_error,
                status=status,
            ),
        )
        return self._with_better_start(profile, estimate)

    def _surface(self, indices: list[int], values: Values | None, how: Method) -> Surface:
        if len(indices) != 2:
            raise HolaError(f"A profile takes one parameter or two, and not {len(indices)}.")
        given = list(values) if isinstance(values, list | tuple | np.ndarray) else [values] * 2
        if len(given) != 2 or any(x is not None and not np.ndim(x) for x in given):
            raise HolaError("For two parameters, values must be a pair of grids, or None for each.")
        parts = [self._interest(self._estimate.problem.layout.names[k]) for k in indices]
        first, second = (self._grid(*x, how, JOINTLY) for x in zip(parts, given, strict=True))
        pairs = np.stack(np.broadcast_arrays(first[:, :, None], second[:, None]), axis=-1)
        flat = pairs.reshape(len(pairs), -1, 2)
        ask = lambda fit, members, how: questions.surface(fit, indices, how, flat[members])
        found, estimate, by = self._along(Question(indices, ask), how)
        names = self.labels[indices[0]], self.labels[indices[1]]
        status = self._checked(f"The profile of {' and '.join(names)}", found.status, by, found.r)
        table = lambda field: field.reshape(pairs.shape[:3])
        surface = Surface(
            interests=names,
            estimator=estimate.solver.estimator,
            values=(frozen(first, self._single), frozen(second, self._single)),
            **self._frozen(
                estimate=estimate.reported[:, indices],
                loglik=table(found.loglik),
                w=table(found.r),
                wstar=table(found.statistic) if how.like_rstar else None,
                mc_error=found.mc_error.max(axis=1),
                status=table(status),
            ),
        )
        return self._with_better_start(surface, estimate)

    def _along(self, question: Question[Evaluation], how: Method) -> Answered[Evaluation]:
        """For a profile, whose likelihood and r are the plain ones under any method."""
        how = first_choice(self._estimate, question.interest) if how.is_default else how
        answer = answered(self._estimate, question, how)
        if how.name != "restricted":
            return answer
        plain = answered(self._estimate, question, questions.METHODS["rstar"]).found
        own = {name: getattr(plain, name) for name in ("loglik", "r", "modification")}
        return answer._replace(found=answer.found._replace(**own))

    def _grid(self, what: Interest, values: Values | None, how: Method, span: Span) -> Array:
        if values is None:
            return default_grid(self._estimate, what, how, span)
        if not (grid := np.atleast_1d(what.checked(values))).size:
            raise HolaError("values is empty.")
        return self._for_each(grid, grid.shape[-1:])

    def _with_better_start(self, result: Result, estimate: Estimate) -> Result:
        """`estimate` is where the result came from, with a member for each of its numbers."""
        if not any_has(result.status, Status.LOCAL_MAXIMUM):
            return result
        count, problem = self._estimate.count, self._estimate.problem
        best = np.nan_to_num(estimate.optimum.value, nan=-np.inf).reshape(count, -1).argmax(axis=1)
        theta = estimate.optimum.theta.reshape(count, -1, problem.layout.size)[range(count), best]
        start = self._frozen(**problem.layout.split(theta, problem.data))
        return dataclasses.replace(result, better_start=start)

    def _pointwise(self, what: Interest) -> tuple[Estimate, Interest]:
        """A batch with a member for each data set and each number that the interest has."""
        if what.length == 1:
            return self._estimate, what
        members, components = np.divmod(np.arange(self._estimate.count * what.length), what.length)
        _ = self._estimate.covariance  # once, and not for each copy
        copies = self._estimate.take(members)
        shared = dataclasses.replace(copies, executor=self._estimate.executor)
        vars(shared)["covariance"] = copies.covariance
        return shared, what.one_each(components)

    @property
    def _theta(self) -> Array:
        return self._estimate.reported

    @functools.cached_property
    def _mismatch(self) -> int:
        return int(Status.SIMULATOR_MISMATCH) * gross_mismatch(self._estimate)

    @functools.cached_property
    def _laplace_error(self) -> Array:
        return latent.laplace_error(self._estimate)

    def _with_laplace_flag(self, status: Array) -> Array:
        """`status` has the same number of rows for each data set."""
        if self._estimate.problem.likelihood.integration != "laplace":
            return status
        flags = flag(self._laplace_error > latent.LARGE_ERROR, Status.LAPLACE_ERROR)
        return (status.reshape(len(flags), -1) | flags[:, None]).reshape(status.shape)

    def _frozen(self, /, **arrays: Array | None) -> dict[str, Any]:
        return {k: None if v is None else frozen(v, self._single) for k, v in arrays.items()}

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

    def _checked(self, what: str, status: Array, names: np.ndarray, numbers: Array) -> Array:
        """Every result passes through here, so that no NaN among its `numbers` passes for sound."""
        if np.count_nonzero(missing := np.isnan(numbers)):
            status = status | flag(missing & ~has(status, UNSOUND), Status.NOT_CONVERGED)
        draws = self._estimate.solver.estimator != "ml" or distinct(names) - {"wald", "r", "tem"}
        if draws and self._mismatch:
            status = status | self._mismatch
        status = self._with_laplace_flag(status)
        warn_if_unsound(what, status if status.ndim == 1 else np.bitwise_or.reduce(status, axis=1))
        return status
