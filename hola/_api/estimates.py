"""What is read off a fit, with no further search."""

import dataclasses
import functools
import types
from collections.abc import Callable, Mapping
from typing import cast

import numpy as np

from hola._api.asking import Asking
from hola._api.effects import Effects
from hola._base.display import frozen, frozen_status
from hola._base.errors import HolaError, check_choice
from hola._base.status import Status, flag, warn_if_unsound
from hola._base.types import Array, Arrays, Numbers
from hola._core.matrices import invert, quadratic
from hola._declaration.reml import REML
from hola._execution.bundled import bundled_name
from hola._inference import flat, latent
from hola._inference.least_squares import covariance_root, unbiased
from hola._inference.posing import observations


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimates(Asking):
    @property
    def estimator(self) -> str:
        return str(self._estimate.solver.estimator)

    @property
    def params(self) -> Mapping[str, Array]:
        """The estimates, in the shape of the model's `params`."""
        return self._nested(self._params)

    @property
    def _params(self) -> Mapping[str, Array]:
        problem, information = self._estimate.problem, self._estimate.optimum.information
        return self._by_name(problem.layout.split(self._theta, problem.data, information))

    @property
    def theta(self) -> Array:
        """The estimates as one vector, as `Likelihood.labels` has them, with any fixed values."""
        layout, theta = self._estimate.problem.layout, self._theta
        values = layout.split(theta, self._estimate.problem.data) if layout.fixed else {}
        whole = [layout.parameters[name].coordinates(x) for name, x in values.items()]
        return frozen(np.concatenate(whole or [theta], axis=1), self._single)

    @property
    def se(self) -> Mapping[str, Array]:
        """Standard errors, from `vcov()`. A fixed parameter's is 0."""
        return self._nested(self._se)

    @property
    def _se(self) -> Mapping[str, Array]:
        layout, covariance = self._estimate.problem.layout, self._covariance
        if not (layout.regions or layout.fixed):
            return self._by_name(layout.split(self._errors, {}))
        infinite = np.isinf(self._errors)[..., None] & np.eye(layout.size, dtype=bool)
        covariance, errors = np.where(infinite, np.inf, covariance), {}
        for name, slopes in layout.slopes().items():
            with np.errstate(invalid="ignore"):
                variances = quadratic(covariance[:, None], slopes.reshape(-1, layout.size))
            errors[name] = np.sqrt(variances).reshape(-1, *slopes.shape[:-1])
        return self._by_name(errors)

    @property
    def loglik(self) -> Array:
        """The log-likelihood at the estimate, with no penalty."""
        return frozen(self._estimate.observed()[0], self._single)

    @property
    def restricted_loglik(self) -> Array | None:
        """For a REML fit, the log-likelihood that it maximises, with lme4's constant."""
        if self.estimator != REML:
            return None
        coefficients = sum(self._estimate.problem.likelihood.penalties[0].shapes[0].value)
        value = self._estimate.optimum.value + coefficients * np.log(2 * np.pi) / 2
        return frozen(value, self._single)

    @property
    def aic(self) -> Array:
        """Akaike's criterion, −2 `loglik` + 2k, for k estimated parameters."""
        return -2 * self.loglik + 2 * self._estimate.parameters

    @property
    def bic(self) -> Array:
        """Schwarz's criterion, −2 `loglik` + k log n, for n observations of the response."""
        n = frozen(observations(self._estimate.problem), self._single)
        return -2 * self.loglik + np.log(n) * self._estimate.parameters

    @property
    def status(self) -> Status | Array:
        return frozen_status(self._statuses, self._single)

    @property
    def _statuses(self) -> Array:
        status = self._with_laplace_flag(self._estimate.optimum.status)
        return status if self.estimator == "ml" else status | self._mismatch

    @property
    def mc_error(self) -> Array:
        """For a mean or median fit by simulation: its largest error, in standard errors."""
        return frozen(self._estimate.mc_error, self._single)

    @property
    def integration(self) -> str | None:
        """How latent effects were integrated out: "exact", "quadrature" or "laplace"."""
        return self._estimate.problem.likelihood.integration

    @property
    def laplace_error(self) -> Array:
        """The most standard errors by which exact integration may move an estimate of Laplace's."""
        return frozen(self._laplace_error, self._single)

    @property
    def effects(self) -> Mapping[str, Effects]:
        """The latent effects' conditional modes and standard errors, by name."""
        problem = self._estimate.problem
        if problem.likelihood.structure is None:
            return types.MappingProxyType({})
        modes, errors, _ = latent.posterior(problem, self._estimate.optimum.theta)
        real = lambda x: x[:, : problem.units] if bundled_name(problem.model) else x  # not padding
        found = {
            e.name: Effects(
                e.name, **self._frozen(mode=real(modes[e.name]), se=real(errors[e.name]))
            )
            for e in problem.likelihood.effects
        }
        return types.MappingProxyType(found)

    def vcov(self, information: str | None = None) -> Array:
        """The inverse of the "observed" or the "expected" information.

        By default observed for an interior ML estimate, and otherwise expected.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(fit.vcov()[0, 0].round(4))
        0.3125
        """
        estimate = self._estimate
        if information is None:
            return frozen(self._covariance, self._single)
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

    def se_of(self, function: Callable[[Arrays], Numbers]) -> Array:
        """The standard error of a function of the parameters, by the delta method.

        >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
        >>> print(fit.se_of(lambda p: 2 * p["beta"]).round(3))
        1.118
        """
        what = self._interest(function)
        estimate, each = self._pointwise(what)
        gradient = each.at(estimate.problem, estimate.optimum.theta)[1]
        endless = np.any(estimate.optimum.diverging * gradient != 0, axis=1)
        errors = np.where(endless, np.inf, np.sqrt(quadratic(estimate.covariance, gradient)))
        if directions := flat.flat_directions(estimate):
            held = np.sqrt(quadratic(flat.covariance(estimate), gradient))
            errors = np.where(
                directions.any & directions.identifies(gradient[:, None]), held, errors
            )
        return frozen(errors.reshape((-1, what.length)[: 1 + (what.length > 1)]), self._single)

    @property
    def unidentified(self) -> tuple[tuple[str, ...], ...]:
        """Each set of parameters in which the likelihood is flat: the data cannot tell them apart.

        A coefficient whose estimate is infinite is such a set, alone or with those that offset it.
        """
        if not self._single:
            raise HolaError("That is for one data set: use fit[k].unidentified.")
        found = flat.flat_directions(self._estimate)
        return tuple(tuple(self.labels[k] for k in x) for x in (found.sets(0) if found else ()))

    @functools.cached_property
    def _covariance(self) -> Array:
        """With NaN for the coordinates that are not identified."""
        if (found := flat.flat_directions(self._estimate)) is None:
            return self._estimate.covariance
        lost = np.any(found.directions, axis=1)
        return np.where(lost[:, None] | lost[:, :, None], np.nan, flat.covariance(self._estimate))

    @property
    def _errors(self) -> Array:
        errors = np.sqrt(np.diagonal(self._covariance, axis1=1, axis2=2))
        return np.where(self._estimate.optimum.diverging != 0, np.inf, errors)

    @property
    def _exact_errors(self) -> Array:
        """Those of least squares, which go with the exact tests of a normal linear model."""
        estimate, found = self._estimate, flat.flat_directions(self._estimate)
        estimate = estimate if found is None else flat.with_them_held(estimate, found)
        of_the_variance = self._errors[:, -1] * np.sqrt(unbiased(estimate))
        errors = np.c_[np.linalg.norm(covariance_root(estimate), axis=2), of_the_variance]
        return np.where(np.isnan(self._errors), np.nan, errors)

    def _nested(self, by_path: Mapping[str, Array]) -> Mapping[str, Array]:
        return cast(Mapping[str, Array], self._estimate.problem.layout.declared.nested(by_path))

    def _by_name(self, values: Mapping[str, Array]) -> Mapping[str, Array]:
        return types.MappingProxyType(self._frozen(**values))
