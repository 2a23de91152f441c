"""The exact t, F and χ² tests of a normal linear model, whose last parameter is the variance."""

import numpy as np

import hola
from hola._base.status import Status, flag
from hola._base.types import Array, Batch
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._core.matrices import solve
from hola._inference.least_squares import covariance_root, residual_df, unbiased
from hola._inference.posing import observations
from hola._statistics.evaluation import Evaluation, Method, Statistic, evaluation

_ASIDE = 0.37  # standard errors from the estimate, where a linear function has the same gradient


class NormalLinear(hola.Model):
    """A model with a normal response, or a log-normal one, whose mean is linear."""

    @staticmethod
    def exact(estimate: Estimate, interest: Interest | list[int]) -> Method | None:
        layout = estimate.problem.layout
        variance = layout.size - 1
        if layout.names[-1] != "var" or not (residual_df(estimate) > 0).any():
            return None
        if isinstance(interest, list):
            return None if variance in interest else _OF_COEFFICIENTS
        if interest.index is None:
            return _OF_COEFFICIENTS if _is_linear(estimate, interest) else None
        return _OF_THE_VARIANCE if np.all(interest.index == variance) else _OF_COEFFICIENTS


def _is_linear(estimate: Estimate, interest: Interest) -> bool:
    theta, errors = estimate.optimum.theta, np.sqrt(estimate.covariance.diagonal(0, 1, 2))
    aside = theta + _ASIDE * errors * np.linspace(1, 2, theta.shape[1])
    here, there = (interest.at(estimate.problem, x)[1][estimate.usable] for x in (theta, aside))
    return np.array_equal(here, there) and not here[:, -1].any()


def _error(statistic: Statistic) -> Batch:
    estimate = statistic.estimate
    normal = statistic.interest.at(estimate.problem, estimate.optimum.theta)[1]
    return np.linalg.norm(normal[:, None, :-1] @ covariance_root(estimate), axis=(1, 2))


def _tested(estimate: Estimate, statistic: Batch, less: Batch, greater: Batch) -> Evaluation:
    status = estimate.optimum.status | flag(np.isnan(less), Status.SINGULAR_INFORMATION)
    return evaluation(status, statistic=statistic, less=less, greater=greater)


def _t_test(values: Batch, statistic: Statistic) -> Evaluation:
    from scipy.special import stdtr

    t, df = (statistic.centre - values) / _error(statistic), residual_df(statistic.estimate)
    return _tested(statistic.estimate, t, stdtr(df, t), stdtr(df, -t))


def _t_ends(statistic: Statistic, tail: float) -> Batch:
    from scipy.special import stdtrit

    reach = -stdtrit(residual_df(statistic.estimate), tail) * _error(statistic)
    return np.column_stack([statistic.centre - reach, statistic.centre + reach])


def _f_test(values: Batch, estimate: Estimate, indices: list[int], _: Method) -> Evaluation:
    from scipy.special import fdtr, fdtrc

    root = np.linalg.qr(covariance_root(estimate)[:, indices].mT).R.mT
    standardised = solve(root, (estimate.optimum.theta[:, indices] - values)[..., None])
    f, df = np.mean(standardised**2, axis=(1, 2)), (len(indices), residual_df(estimate))
    return _tested(estimate, f, fdtr(*df, f), fdtrc(*df, f))


def _squares(statistic: Statistic) -> Batch:
    """The residuals' sum of squares."""
    return statistic.centre * observations(statistic.estimate.problem)


def _chi2_test(values: Batch, statistic: Statistic) -> Evaluation:
    from scipy.special import chdtr, chdtrc

    chi2, df = _squares(statistic) / values, residual_df(statistic.estimate)
    return _tested(statistic.estimate, chi2, chdtr(df, chi2), chdtrc(df, chi2))


def _chi2_ends(statistic: Statistic, tail: float) -> Batch:
    from scipy.special import chdtri

    df = residual_df(statistic.estimate)[:, None]
    return _squares(statistic)[:, None] / chdtri(df, np.array([tail, 1 - tail]))


def new_observations(estimate: Estimate, means: Array, errors: Array, level: float) -> Array:
    """Rows × 2, about `means` that have those standard errors."""
    from scipy.special import stdtrit

    spread = np.sqrt(errors**2 + estimate.optimum.theta[0, -1] * unbiased(estimate)[0])
    reach = -stdtrit(residual_df(estimate)[0], (1 - level) / 2) * spread
    return np.column_stack([means - reach, means + reach])


_OF_COEFFICIENTS = Method("exact", _t_test, _f_test, ends=_t_ends)
_OF_THE_VARIANCE = Method("exact", _chi2_test, None, ends=_chi2_ends)
