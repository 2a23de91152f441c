"""A first, abstract run of a user's functions, so that mistakes get plain messages."""

import contextlib
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from hola._declaration.families import Family
from hola._declaration.likelihood import MASK, Likelihood
from hola._declaration.specification import Specification
from hola._errors import HolaError, warn
from hola._types import Arrays

FLOAT32_ADVICE = (
    "has already lost digits. Make it with NumPy, or inside `with jax.enable_x64(True):`."
)
_ADVICE: list[tuple[type[Exception], str]] = [
    (
        jax.errors.TracerBoolConversionError,
        "uses a Python `if`, `and`, `or`, `min` or `max` on a parameter or on data. Write "
        "jnp.where(condition, a, b), jnp.minimum or jnp.maximum instead",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "calls NumPy or SciPy on a parameter or on data. Write it with `import jax.numpy as jnp` "
        "and jax.scipy instead: jnp.log for np.log, jax.scipy.stats for scipy.stats",
    ),
    (
        jax.errors.NonConcreteBooleanIndexError,
        "selects rows by a condition. Write jnp.where(condition, terms, 0.0) instead",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "needs a Python number from a parameter or from data, as float(), int() and the math "
        "module do. Use jax.numpy instead (jnp.log for math.log), and take sizes from .shape",
    ),
]


@contextlib.contextmanager
def explained(what: str, data: Arrays) -> Iterator[None]:
    """Turn what goes wrong in a user's function into a `HolaError` that names the line."""
    try:
        yield
    except HolaError:
        raise
    except Exception as error:
        advice = next((text for kind, text in _ADVICE if isinstance(error, kind)), None)
        if advice is None:
            shapes = ", ".join(f"{k} {np.shape(v)}" for k, v in data.items() if k != MASK)
            first_line = str(error).partition("\n")[0].rstrip(".")
            advice = f"failed with {type(error).__name__}: {first_line}"
            advice += f". The data have shapes {shapes}" if shapes else ""
        raise HolaError(f"{what} {advice}.{_users_line(error)}") from None


def _users_line(error: Exception) -> str:
    libraries = ("hola", "jax", "numpy", "scipy", "numpyro", "contextlib")
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in libraries:
            return f" See {frame.f_code.co_filename}, line {line}."
    return ""


def trace(what: str, function: Callable[..., Any], theta: Any, data: Arrays) -> Any:
    """The shapes that `function(theta, data)` returns. Warns of float32 on the way."""
    with explained(what, data):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(theta, dict(data))
    literals = [v for eqn in program.jaxpr.eqns for v in eqn.invars if isinstance(v, Literal)]
    captured: list[Any] = [*program.jaxpr.constvars, *literals]
    if any(v.aval.dtype == np.float32 for v in captured):
        warn(f"{what} uses a float32 array, which {FLOAT32_ADVICE}")
    return shapes


def bind(model: Specification, example: Arrays) -> Likelihood:
    """Check that the model's functions run on data like `example`, and note what they read."""
    likelihood = Likelihood(model, example)
    theta = np.zeros(likelihood.layout.size)

    def distribution_terms(theta: Any, data: Arrays) -> Any:
        likelihood.closed_form = isinstance(likelihood.distribution(theta, data), Family)
        return likelihood.distribution_terms(theta, data)

    def simulate(theta: Any, data: Arrays) -> Any:
        drawn = likelihood.simulate(jax.random.key(0), theta, data)
        likelihood.used.update(drawn)
        return drawn

    with jax.enable_x64(True):
        if model.distribution is not None:
            trace("distribution", distribution_terms, theta, example)
        if model.loglik is not None or MASK in example:
            terms = trace("loglik", likelihood.terms, theta, example)
            _check_terms(terms.shape, example, likelihood.used)
        if model.simulate is not None:
            trace("simulate", simulate, theta, example)
        if model.start is not None and not model.rows:
            trace("start", lambda _, data: likelihood.starts(data), theta, example)
        if model.penalties and not model.rows:
            likelihood.used.update(example)
    return likelihood


def _check_terms(shape: tuple[int, ...], data: Arrays, used: set[str]) -> None:
    """A column against a vector broadcasts to a square, and silently counts each row n times."""
    square = len(shape) == 2 and shape[0] == shape[1] > 1
    shapes = {jnp.shape(data[name]) for name in used}
    if square and shape not in shapes and (shape[0], 1) in shapes:
        raise HolaError(
            f"loglik returns terms of shape {shape}: an entry of shape ({shape[0]}, 1) has been "
            "broadcast against a vector. Flatten it with .ravel()."
        )
