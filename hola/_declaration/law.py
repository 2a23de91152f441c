"""What the engine needs of `distribution=`, whether it gives a family or a foreign object."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hola._declaration.families import Family, as_written
from hola._declaration.parameters import Layout
from hola._declaration.tracing import Static, Traced
from hola._errors import HolaError
from hola._random import STREAM, as_key
from hola._types import Array, Arrays


class Distribution(Protocol):
    def log_prob(self, y: Array, /) -> Array: ...

    def sample(self, key: jax.Array, /) -> Array: ...


Maker: TypeAlias = Callable[[Arrays, Array], Distribution]  # from the data and theta


class Law(NamedTuple):
    """Each function takes the data first."""

    terms: Callable[[Arrays, Array], Array]  # of the log-likelihood at theta
    draw: Callable[[Arrays, Array, Array], Array]  # y at theta, from a stream
    faults: Callable[[Arrays, Array], dict[str, Array]]
    expected: Callable[[Arrays, Array, Array], Array] | None  # the terms of K(a, b)
    traces: tuple[Traced, ...]


def trace_law(make: Maker, layout: Layout, data: Arrays) -> Law:
    """One of hola's families is known by its arguments; anything else by all that it computes."""
    theta, make = np.zeros(layout.size), functools.partial(_checked, make)
    arguments = Traced("distribution", functools.partial(_arguments, make), data, theta)
    kind, closed_form = arguments.shapes[0].value
    if kind is not None:
        make = functools.partial(_rebuilt, arguments)
    terms, draw = functools.partial(_terms, make), functools.partial(_draw, make)
    faults, expected = functools.partial(_faults, make, layout), functools.partial(_expected, make)
    if kind is not None:
        return Law(terms, draw, faults, expected, (arguments,))
    trace = lambda function, *more: Traced("distribution", function, data, theta, *more)
    traces = trace(terms), trace(draw, STREAM), trace(faults)
    closed = trace(expected, theta) if closed_form else None
    return Law(*traces, closed, (*traces, closed) if closed else traces)


def _checked(make: Maker, data: Arrays, theta: Array) -> Distribution:
    made = make(data, theta)
    if not (hasattr(made, "log_prob") and hasattr(made, "sample")):
        raise HolaError(
            "distribution must return one of hola's families or an object with log_prob and "
            f"sample, not {type(made).__name__}."
        )
    if isinstance(made, Family):
        _check_shape(made.shape, data["y"].shape)
    return made


def _arguments(
    make: Maker, data: Arrays, theta: Array
) -> tuple[Static[tuple[type[Family] | None, bool]], dict[str, Array]]:
    made = make(data, theta)
    if isinstance(made, Family) and as_written(made):
        return Static((type(made), True)), vars(made)
    return Static((None, isinstance(made, Family))), {}


def _rebuilt(arguments: Traced, data: Arrays, theta: Array) -> Family:
    kind, values = arguments(data, theta)
    family = object.__new__(kind.value[0])
    vars(family).update(values)
    return family


def _terms(make: Maker, data: Arrays, theta: Array) -> Array:
    made, y = make(data, theta), data["y"]
    return made.log_prob(y if isinstance(made, Family) else y.astype(_own_draw(made, y).dtype))


def _expected(make: Maker, data: Arrays, a: Array, b: Array) -> Array:
    truth, candidate = make(data, a), make(data, b)
    assert isinstance(truth, Family) and isinstance(candidate, Family)
    truth, candidate = truth.over(data["y"].shape), candidate.over(data["y"].shape)
    units = jax.eval_shape(candidate.log_prob, data["y"]).shape
    return jnp.broadcast_to(candidate.expected_log_prob(truth), units)


def _draw(make: Maker, data: Arrays, theta: Array, stream: Array) -> Array:
    made, shape, key = make(data, theta), data["y"].shape, as_key(stream)
    if isinstance(made, Family):
        return made.sample(key, shape)
    own = _own_draw(made, data["y"]).shape
    if own != shape[len(shape) - len(own) :] and hasattr(made, "expand"):
        event = getattr(made, "event_shape", ())
        made, own = made.expand(shape[: len(shape) - len(event)]), shape
    if lead := shape[: len(shape) - len(own)]:
        drawn = jax.vmap(made.sample)(jax.random.split(key, int(np.prod(lead))))
    else:
        drawn = made.sample(key)
    return drawn.reshape(shape).astype(float)


def _faults(make: Maker, layout: Layout, data: Arrays, theta: Array) -> dict[str, Array]:
    """Where the data are invalid for the distribution, by cause and unit.

    A variance component at zero lays bare a bad known variance, which a larger one would hide.
    A fault in every unit at once is the bound's doing, and not the data's.
    """
    corner = jnp.where(layout.closed & np.isinf(layout.upper), layout.lower, theta)
    made, y = make(data, corner), data["y"]
    if isinstance(made, Family):
        found = {cause: at & ~jnp.all(at) for cause, at in made.faults().items()}
        return found | made.outside_support(y)
    if jnp.issubdtype(_own_draw(made, y).dtype, jnp.inexact):
        return {}
    fractional, support = y != jnp.round(y), getattr(made, "support", None)
    outside = {"y is outside the distribution's support": ~support(y)} if callable(support) else {}
    return {"y is not a whole number": fractional} | outside


def _own_draw(made: Distribution, y: Array) -> jax.ShapeDtypeStruct:
    draw = jax.eval_shape(lambda: made.sample(as_key(STREAM)))
    _check_shape(draw.shape, y.shape)
    return draw


def _check_shape(own: tuple[int, ...], shape: tuple[int, ...]) -> None:
    pairs = zip(own[::-1], shape[::-1], strict=False)
    if len(own) > len(shape) or any(a not in (1, b) for a, b in pairs):
        raise HolaError(f"The distribution has shape {own}, but 'y' has shape {shape}.")
