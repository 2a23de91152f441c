"""Fits, tests and intervals as pure JAX functions, for `jit`, `vmap`, `scan`, sharding and `grad`.

They run the same code as `Model.fit` and `Fit.test`. Nothing that depends on the data's values
raises or warns: look at `status`, an integer of `hola.Status` flags. The caller enables float64.
"""

from collections.abc import Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from hola._api.traced import (
    START,
    FitResult,
    IntervalResult,
    Setting,
    TestResult,
    confint_of,
    confints_of,
    fit_of,
    test_of,
    tests_of,
)
from hola._api.traced_run import run
from hola._base.errors import HolaError, check_choice, check_count, check_level
from hola._base.settings import check_float64, own_settings
from hola._base.special import normal_quantile
from hola._base.types import Array, Arrays, Estimator, How, Numbers
from hola._core.estimators import named
from hola._core.interest import Asked, coordinates, resolve
from hola._core.problem import ROUND
from hola._declaration import data as checks
from hola._declaration.codes import with_codes
from hola._declaration.likelihood import Likelihood
from hola._declaration.source import hidden
from hola._declaration.specification import Specification
from hola._inference.fixed_start_weights import ByName, Given, Weights
from hola._inference.latent import arranged
from hola._statistics import methods
from hola._statistics.own import traced_for

__all__ = ["FitResult", "IntervalResult", "TestResult", "confint", "fit", "test"]


def fit(
    model: Specification,
    data: Mapping[str, Numbers],
    estimator: Estimator = "ml",
    *,
    key: jax.Array | None = None,
    draws: int = ROUND,
    start: ByName = None,
    fixed: ByName = None,
    weights: Weights = None,
) -> FitResult:
    """The estimate, after the same global search as in `Model.fit`.

    Args:
        estimator: as for `Model.fit`.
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
    return run(fit_of, setting, arrays, _seed(key))


def test(
    model: Specification,
    data: Mapping[str, Numbers],
    interest: Asked,
    value: Numbers = 0.0,
    method: How = "rstar",
    *,
    estimator: Estimator = "ml",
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
    return run(test_of if joint or not shape else tests_of, setting, arrays, _seed(key), values)


def confint(
    model: Specification,
    data: Mapping[str, Numbers],
    interest: Asked,
    level: float = 0.95,
    method: How = "rstar",
    *,
    estimator: Estimator = "ml",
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
    return run(
        confint_of if setting.interest.length == 1 else confints_of,
        setting,
        arrays,
        _seed(key),
        cut,
    )


def _posed(
    model: Specification,
    data: Mapping[str, Numbers],
    estimator: Estimator,
    draws: int,
    given: Given,
) -> tuple[Setting, Arrays]:
    check_float64("hola.pure")
    if not isinstance(model, Specification):
        raise HolaError(f"model must be a hola.Model, not {type(model).__name__}.")
    rows = model.rows or {}
    arrays = checks.as_arrays(data, rows, traced=True)
    if rows:
        checks.check_rows({name: value[None] for name, value in arrays.items()}, rows)
    with own_settings():
        fixed, start = given.values(model, arrays, data, None)
        arrays |= {name: x[0] for name, x in (fixed | given.weight_entry(data, None)).items()}
    trace = lambda data: Likelihood(
        model, data, estimator != "ml", differentiable=True, reml=estimator == "reml"
    )
    likelihood, arrays = with_codes(trace, arrays)
    if "y" in arrays and (rows or model.distribution) and given.weights is None:
        checks.check_enough(arrays["y"].size, likelihood.layout)
    used = {
        name: value
        for name, value in arrays.items()
        if name in {*likelihood.used, *rows} or hidden(name)
    }
    if likelihood.effects:
        likelihood, batch = arranged(likelihood, {name: x[None] for name, x in used.items()}, start)
        used = {name: x[0] for name, x in batch.items()}
    likelihood = likelihood.summing() if likelihood.has_outcomes else likelihood
    used |= {} if start is None else {START: start}
    name = named(estimator, likelihood, tuple(likelihood.layout.names))
    draws = check_count("draws", draws, 2, 10**8)
    return Setting(likelihood, name, draws, own=getattr(name, "own", None)), used


def _asking(
    setting: Setting, interest: Asked, method: How, alternative: str, boundary: str
) -> Setting:
    check_choice("alternative", alternative, methods.ALTERNATIVES)
    layout = setting.likelihood.layout
    listed = (
        coordinates(interest, layout, layout.names) if isinstance(interest, list | tuple) else []
    )
    what = tuple(listed) if len(listed) > 1 else resolve(interest, setting.likelihood, layout.names)
    if callable(method):
        places = what if isinstance(what, tuple) else cast(int | None, what.index)
        method = traced_for(method, setting.likelihood, tuple(layout.names), places)
    return setting._replace(
        interest=what, method=method, alternative=alternative, boundary=boundary
    )


def _seed(key: jax.Array | None) -> Array:
    if key is None:
        return np.zeros(1, np.uint64)
    with own_settings():
        words = jax.random.key_data(key).astype(np.uint64)
        return (words[:1] << np.uint64(32)) | words[-1:]
