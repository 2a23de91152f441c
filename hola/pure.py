"""Fits, tests and intervals as pure JAX functions, for `jit`, `vmap`, `scan`, sharding and `grad`.

They run the same code as `Model.fit` and `Fit.test`. Nothing that depends on the data's values
raises or warns: look at `status`, an integer of `hola.Status` flags. The caller enables float64.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._core import interval, methods
from hola._core.estimate import Estimate, estimate
from hola._core.evaluation import Statistic
from hola._core.interest import FIRST, Asked, Interest, coordinates, resolve
from hola._core.problem import ROUND, Problem
from hola._declaration import data as checks
from hola._declaration.layout import FIXED
from hola._declaration.likelihood import Likelihood
from hola._declaration.source import hidden
from hola._declaration.specification import Specification
from hola._effort import Effort
from hola._errors import HolaError, check_choice, check_count, check_level
from hola._inference.given import ByName, Given, Weights
from hola._inference.validity import stray_indices
from hola._internals.derivatives import by_forward_mode
from hola._settings import own_settings
from hola._special import normal_quantile
from hola._status import Status
from hola._types import Array, Arrays, Numbers

__all__ = ["FitResult", "IntervalResult", "TestResult", "confint", "fit", "test"]

Result = TypeVar("Result")
_START = "__start__"  # it travels with the data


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


class _Setting(NamedTuple):
    """All that shapes the program, and is no array."""

    likelihood: Likelihood
    estimator: str
    draws: int
    interest: Interest | tuple[int, ...] = ()
    method: str | None = None
    alternative: str = "two-sided"
    boundary: str = "expected"


def fit(
    model: Specification,
    data: Mapping[str, Numbers],
    estimator: str = "ml",
    *,
    key: jax.Array | None = None,
    draws: int = ROUND,
    start: ByName = None,
    fixed: ByName = None,
    weights: Weights = None,
) -> FitResult:
    """The estimate, after the same global search as in `Model.fit`.

    Args:
        estimator: "ml", "mean" or "median".
        key: for a simulated K. `jax.random.key(n)` gives the draws of `seed=n`; the default is 0.
        draws: how many, in a simulated K.
        start, fixed, weights: as for `Model.fit`. Their values may be traced.

    >>> import hola, jax, numpy as np
    >>> model, v = hola.models.meta_analysis.model, np.array([0.1, 0.2, 0.1, 0.3])
    >>> beta = lambda y: hola.pure.fit(model, {"y": y, "v": v}).params["beta"]
    >>> with jax.enable_x64(True):  # with no heterogeneity, each study's pull is its weight
    ...     print(jax.grad(beta)(np.array([0.5, 0.4, 0.6, 0.7])).round(3))
    [0.353 0.176 0.353 0.118]
    """
    setting, arrays = _posed(model, data, estimator, draws, Given(start, fixed, weights))
    return _run(_fit, setting, arrays, _seed(key))


def test(
    model: Specification,
    data: Mapping[str, Numbers],
    interest: Asked,
    value: Numbers = 0.0,
    method: str | None = "rstar",
    *,
    estimator: str = "ml",
    alternative: str = "two-sided",
    boundary: str = "expected",
    key: jax.Array | None = None,
    draws: int = ROUND,
    start: ByName = None,
    fixed: ByName = None,
    weights: Weights = None,
) -> TestResult:
    """Fit, and test that `interest` equals `value`, as `Fit.test` does with all but the bootstrap.

    >>> import hola, jax, numpy as np
    >>> model = hola.Model({"m": hola.real()}, distribution=lambda p, d: hola.Normal(p["m"], var=4))
    >>> z = lambda value: hola.pure.test(model, {"y": np.arange(4.0)}, "m", value, "r").statistic
    >>> with jax.enable_x64(True):  # a profile, as one program
    ...     print(jax.vmap(z)(np.array([0.0, 1.0, 3.0])).round(3))
    [ 1.5  0.5 -1.5]
    """
    setting, arrays = _posed(model, data, estimator, draws, Given(start, fixed, weights))
    setting = _asking(setting, interest, method, alternative, boundary)
    joint = isinstance(setting.interest, tuple)
    length = (
        len(setting.interest) if isinstance(setting.interest, tuple) else setting.interest.length
    )
    shape = (length,) * (length > 1)
    if joint and alternative != "two-sided":
        raise HolaError("A joint test has no direction, so it cannot be one-sided.")
    if np.shape(value) not in (shape, ()):
        raise HolaError(f"value has shape {np.shape(value)}; to test many, use jax.vmap.")
    with own_settings():
        values = jnp.broadcast_to(jnp.asarray(value, float), shape)
    return _run(_test if joint or not shape else _tests, setting, arrays, _seed(key), values)


def confint(
    model: Specification,
    data: Mapping[str, Numbers],
    interest: Asked,
    level: float = 0.95,
    method: str | None = "rstar",
    *,
    estimator: str = "ml",
    alternative: str = "two-sided",
    boundary: str = "expected",
    key: jax.Array | None = None,
    draws: int = ROUND,
    start: ByName = None,
    fixed: ByName = None,
    weights: Weights = None,
) -> IntervalResult:
    """Fit, and find the ends of the values that `test` accepts at 1 − `level`.

    >>> import hola, jax, numpy as np
    >>> model = hola.Model({"m": hola.real()}, distribution=lambda p, d: hola.Normal(p["m"], var=4))
    >>> with jax.enable_x64(True):
    ...     ends = hola.pure.confint(model, {"y": np.arange(4.0)}, "m", method="wald")
    ...     print(ends.upper.round(2))
    3.46
    """
    setting, arrays = _posed(model, data, estimator, draws, Given(start, fixed, weights))
    setting = _asking(setting, interest, method, alternative, boundary)
    if isinstance(setting.interest, tuple):
        raise HolaError("An interval is for one parameter or function.")
    level = level if isinstance(level, jax.Array) else check_level(level)
    cut = -normal_quantile(np.array(0.5 if alternative == "two-sided" else 1) * (1 - level))
    return _run(
        _confint if setting.interest.length == 1 else _confints, setting, arrays, _seed(key), cut
    )


def _posed(
    model: Specification, data: Mapping[str, Numbers], estimator: str, draws: int, given: Given
) -> tuple[_Setting, Arrays]:
    if not jax.enable_x64.value:
        raise HolaError(
            'hola.pure needs float64. Call jax.config.update("jax_enable_x64", True) at the start, '
            "or work inside `with jax.enable_x64(True):`."
        )
    if not isinstance(model, Specification):
        raise HolaError(f"model must be a hola.Model, not {type(model).__name__}.")
    rows = model.rows or {}
    arrays = checks.as_arrays(data, rows, traced=True)
    if rows:
        checks.check_rows({name: value[None] for name, value in arrays.items()}, rows)
    with own_settings():
        fixed, start = given.values(model, arrays, data, None)
        arrays |= {name: x[0] for name, x in (fixed | given.weight_entry(data, None)).items()}
    likelihood = Likelihood(model, arrays, estimator != "ml", differentiable=True)
    likelihood = likelihood.summing() if likelihood.has_outcomes else likelihood
    if "y" in arrays and (rows or model.distribution) and given.weights is None:
        checks.check_enough(arrays["y"].size, likelihood.layout)
    used = {
        name: value
        for name, value in arrays.items()
        if name in {*likelihood.used, *rows} or hidden(name)
    }
    used |= {} if start is None else {_START: start}
    return _Setting(likelihood, estimator, check_count("draws", draws, 2, 10**8)), used


def _asking(
    setting: _Setting, interest: Asked, method: str | None, alternative: str, boundary: str
) -> _Setting:
    check_choice("alternative", alternative, methods.ALTERNATIVES)
    layout = setting.likelihood.layout
    listed = (
        coordinates(interest, layout, layout.names) if isinstance(interest, list | tuple) else []
    )
    what = tuple(listed) if len(listed) > 1 else resolve(interest, setting.likelihood, layout.names)
    return setting._replace(
        interest=what, method=method, alternative=alternative, boundary=boundary
    )


def _seed(key: jax.Array | None) -> Array:
    if key is None:
        return np.zeros(1, np.uint64)
    with own_settings():
        words = jax.random.key_data(key).astype(np.uint64)
        return (words[:1] << np.uint64(32)) | words[-1:]


def _run(function: Callable[..., Result], setting: _Setting, *arrays: object) -> Result:
    with own_settings():
        return _compiled(function, setting, setting.likelihood.penalties, *arrays)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(
    function: Callable[..., Result], setting: _Setting, _: Hashable, *arrays: object
) -> Result:
    return by_forward_mode(functools.partial(function, setting))(*arrays)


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


def _estimate(setting: _Setting, data: Arrays, seed: Array) -> Estimate:
    start, data = data.get(_START), {name: x for name, x in data.items() if name != _START}
    likelihood, batch = setting.likelihood, {name: value[None] for name, value in data.items()}
    valid = [jnp.all(checks.is_valid(n, x, likelihood.model.rows or {})) for n, x in data.items()]
    for p in likelihood.layout.parameters.values():
        held = [at for at in p.places if p.label(at) in likelihood.layout.fixed]
        valid += [p.range_of(at).contains(data[FIXED + p.label(at)]) for at in held]
    valid += map(
        jnp.isnan, jax.tree.leaves(stray_indices(lax.stop_gradient(data), likelihood=likelihood))
    )
    invalid = ~jnp.all(jnp.array(valid, bool))[None]
    problem = Problem(
        likelihood, _directly, batch, invalid, seed, setting.draws, FIRST, start=start
    )
    found = estimate(problem, setting.estimator, setting.draws)
    # So that these are remembered from here, and not from inside a loop:
    _ = found.covariance, found.solver.spare_starts and found.plain_derivatives
    return found


def _fit(setting: _Setting, data: Arrays, seed: Array) -> FitResult:
    found = _estimate(setting, data, seed)
    optimum = found.optimum
    theta = jnp.where(optimum.diverging != 0, np.inf * optimum.diverging, optimum.theta)[0]
    return FitResult(
        setting.likelihood.layout.split(theta, data, optimum.information[0]),
        found.observed()[0][0],
        optimum.status[0],
    )


def _test(setting: _Setting, data: Arrays, seed: Array, value: jax.Array) -> TestResult:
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


def _at(setting: _Setting, component: Array) -> _Setting:
    assert isinstance(setting.interest, Interest)
    return setting._replace(
        interest=dataclasses.replace(setting.interest, component=component[None])
    )


def _tests(setting: _Setting, data: Arrays, seed: Array, values: jax.Array) -> TestResult:
    one = lambda at: _test(_at(setting, at[0]), data, seed, at[1])
    return lax.map(one, (np.arange(len(values)), values))


def _confints(setting: _Setting, data: Arrays, seed: Array, cut: jax.Array) -> IntervalResult:
    assert isinstance(setting.interest, Interest)
    return lax.map(
        lambda k: _confint(setting, data, seed, cut, k), np.arange(setting.interest.length)
    )


def _confint(
    setting: _Setting, data: Arrays, seed: Array, cut: jax.Array, component: Array = FIRST[0]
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
        return ends, jnp.where(inside, -(push + interval.SIDES * cut_change) / slope, 0.0)

    still = lax.stop_gradient((data, cut))
    ends = interval.find_ends(statistic(still[0], (seed, component)), still[1], setting.alternative)
    return IntervalResult(*moving(ends.value[0], data, (seed, component), cut), *ends.status[0])  # type: ignore[call-arg]
