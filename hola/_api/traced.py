"""The core's steps under a JAX trace, for `hola.pure`."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.effort import Effort
from hola._base.status import Status
from hola._base.types import Array, Arrays, How
from hola._core.estimate import Estimate, estimate
from hola._core.interest import FIRST, Interest
from hola._core.problem import Problem
from hola._declaration import data as checks
from hola._declaration.layout import FIXED
from hola._declaration.likelihood import Likelihood
from hola._expectation.own import Own
from hola._inference.data_checks import stray_indices
from hola._intervals import scan
from hola._intervals.ends import find_ends
from hola._statistics import methods
from hola._statistics.evaluation import Statistic

Result = TypeVar("Result")
START = "__start__"  # it travels with the data


class FitResult(NamedTuple):
    """The estimates by name, and the log-likelihood there, with no penalty."""

    params: dict[str, Array]
    loglik: jax.Array
    status: jax.Array


class TestResult(NamedTuple):
    """As in `hola.Test`."""

    statistic: jax.Array
    pvalue: Array
    status: jax.Array


class IntervalResult(NamedTuple):
    """As in `hola.Interval`."""

    lower: jax.Array
    upper: jax.Array
    lower_status: jax.Array
    upper_status: jax.Array


class Setting(NamedTuple):
    """All that shapes the program, and is no array."""

    likelihood: Likelihood
    estimator: str
    draws: int
    interest: Interest | tuple[int, ...] = ()
    method: How = None
    alternative: str = "two-sided"
    boundary: str = "expected"
    own: Own | None = None  # the function behind an estimator of the user's


def _directly(
    kernel: Callable[..., Result],
    *arguments: object,
    effort: Effort = Effort.MOST,
    **static: Hashable,
) -> Result:
    """The executor under a trace, where a batch has one member."""
    alone = jax.tree.map(lambda x: jnp.asarray(x)[0], arguments)
    return jax.tree.map(lambda x: x[None], _kernel(kernel, tuple(static.items()), *alone))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _kernel(
    kernel: Callable[..., Result], static: tuple[tuple[str, Hashable], ...], *arguments: object
) -> Result:
    return kernel(*arguments, **dict(static))


def without_start(data: Arrays) -> Arrays:
    return {name: x for name, x in data.items() if name != START}


def is_valid(likelihood: Likelihood, data: Arrays) -> Array:
    valid: list[Array] = [
        jnp.all(checks.is_valid(n, x, likelihood.model.rows or {})) for n, x in data.items()
    ]
    for p in likelihood.layout.parameters.values():
        held = [at for at in p.places if p.label(at) in likelihood.layout.fixed]
        valid += [p.range_of(at).contains(data[FIXED + p.label(at)]) for at in held]
    valid += map(
        jnp.isnan, jax.tree.leaves(stray_indices(lax.stop_gradient(data), likelihood=likelihood))
    )
    return jnp.all(jnp.array(valid, bool))


def problem_of(setting: Setting, data: Arrays, seed: Array, invalid: Array) -> Problem:
    """A batch of one."""
    batch = {name: value[None] for name, value in without_start(data).items()}
    likelihood, start = setting.likelihood, data.get(START)
    return Problem(likelihood, _directly, batch, invalid, seed, setting.draws, FIRST, start=start)


def _estimate(setting: Setting, data: Arrays, seed: Array) -> Estimate:
    invalid = ~is_valid(setting.likelihood, without_start(data))[None]
    problem = problem_of(setting, data, seed, invalid)
    found = estimate(problem, setting.estimator, setting.draws)
    # So that these are remembered from here, and not from inside a loop:
    _ = found.covariance, found.solver.spare_starts and found.plain_derivatives
    return found


def fit_of(setting: Setting, data: Arrays, seed: Array) -> FitResult:
    found = _estimate(setting, data, seed)
    optimum = found.optimum
    theta = jnp.where(optimum.diverging != 0, np.inf * optimum.diverging, optimum.theta)[0]
    layout = setting.likelihood.layout
    return FitResult(
        cast(
            dict[str, Array],
            layout.declared.nested(layout.split(theta, data, optimum.information[0])),
        ),
        found.observed()[0][0],
        optimum.status[0],
    )


def test_of(setting: Setting, data: Arrays, seed: Array, value: jax.Array) -> TestResult:
    found, what = _estimate(setting, data, seed), setting.interest
    method = methods.choose_method(found.solver, setting.method, setting.boundary)
    if isinstance(what, tuple):
        ranges = [setting.likelihood.layout.ranges[k] for k in what]
        result = methods.joint_test(found, list(what), method, value[None])
    else:
        ranges, result = [what.range], Statistic.of(found, what, method)(value[None])
    inside = jnp.all(jnp.array([r.contains(x) for r, x in zip(ranges, value.ravel(), strict=True)]))
    statistic = jnp.where(inside, result.statistic[0], np.nan)
    status = jnp.where(inside, result.status[0], int(Status.OUT_OF_RANGE))
    return TestResult(
        statistic, methods.pvalue(statistic, setting.alternative, len(ranges)), status
    )


def _at(setting: Setting, component: Array) -> Setting:
    assert isinstance(setting.interest, Interest)
    return setting._replace(
        interest=dataclasses.replace(setting.interest, component=component[None])
    )


def tests_of(setting: Setting, data: Arrays, seed: Array, values: jax.Array) -> TestResult:
    one = lambda at: test_of(_at(setting, at[0]), data, seed, at[1])
    return lax.map(one, (np.arange(len(values)), values))


def confints_of(setting: Setting, data: Arrays, seed: Array, cut: jax.Array) -> IntervalResult:
    assert isinstance(setting.interest, Interest)
    return lax.map(
        lambda k: confint_of(setting, data, seed, cut, k), np.arange(setting.interest.length)
    )


def confint_of(
    setting: Setting, data: Arrays, seed: Array, cut: jax.Array, component: Array = FIRST[0]
) -> IntervalResult:
    def statistic(data: Arrays, which: tuple[Array, Array]) -> Statistic:
        found, interest = _estimate(setting, data, which[0]), _at(setting, which[1]).interest
        assert isinstance(interest, Interest)
        method = methods.choose_method(found.solver, setting.method, setting.boundary)
        return Statistic.of(found, interest, method)

    @jax.custom_jvp
    def moving(ends: Array, data: Arrays, which: tuple[Array, Array], cut: Array) -> Array:
        return ends

    @moving.defjvp
    def _(
        primals: tuple[Array, Arrays, tuple[Array, Array], Array],
        tangents: tuple[Array, Arrays, tuple[Array, Array], Array],
    ) -> tuple[Array, Array]:
        """An end solves z(end; data) = ∓cut, unless it is the end of the range."""
        ends, (_, data, which, _), (_, change, _, cut_change) = moving(*primals), primals, tangents

        def one(end: Array) -> Array:
            z = lambda end, data: statistic(data, which)(end[None]).statistic[0]
            slopes = lambda a, b: jax.jvp(z, (end, data), (a, b))[1]
            none = lambda x: x if x.dtype == jax.dtypes.float0 else jnp.zeros_like(x)
            return jnp.stack(
                [slopes(jnp.ones(()), jax.tree.map(none, change)), slopes(jnp.zeros(()), change)]
            )

        slope, push = lax.map(one, ends).T
        inside = (ends > setting.interest.range.lower) & (ends < setting.interest.range.upper)  # type: ignore[union-attr]
        return ends, jnp.where(inside, -(push + scan.SIDES * cut_change) / slope, 0.0)

    still = lax.stop_gradient((data, cut))
    ends = find_ends(statistic(still[0], (seed, component)), still[1], setting.alternative)
    return IntervalResult(*moving(ends.value[0], data, (seed, component), cut), *ends.status[0])  # type: ignore[call-arg]
