"""What the engine needs of `distribution=`, whether it gives a family or a foreign object."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.errors import HolaError
from hola._base.streams import STREAM, as_key
from hola._base.types import Array, Arrays
from hola._declaration.edges import has_edges
from hola._declaration.layout import Layout
from hola._declaration.tracing import Static, Traced
from hola._families.base import Continuous, Family, as_written
from hola._families.censored import Censored
from hola._internals.programs import depends_on_input


class Distribution(Protocol):
    def log_prob(self, y: Array, /) -> Array: ...

    def sample(self, key: jax.Array, /) -> Array: ...


Maker: TypeAlias = Callable[[Arrays, Array], Distribution]  # from the data and theta


class Traits(NamedTuple):
    name: str
    kind: type[Family] | None  # if its arguments alone define it
    closed_form: bool
    has_pivot: bool
    has_outcomes: bool
    elementwise: bool
    of_numbers: bool  # and not of vectors
    discrete: bool  # in part, at least
    ours: bool  # so its sampler needs no check
    reads_y: bool  # so it is the law of each response given others, and cannot draw them all
    has_edges: bool  # see edges.py
    moving_support: bool


class Law(NamedTuple):
    """Each function takes the data first."""

    terms: Callable[[Arrays, Array], Array]  # of the log-likelihood at theta
    draw: Callable[[Arrays, Array, Array], Array]  # y at theta, from a stream
    faults: Callable[[Arrays, Array], dict[str, Array]]
    expected: Callable[[Arrays, Array, Array], Array] | None  # the terms of K(a, b)
    pivot: Callable[[Arrays, Array], Array] | None
    outcome: Callable[[Arrays, Array, Array], Array] | None  # each unit's kth y, at any theta
    family: Maker  # if `traits` has its kind, this rebuilds it from its traced arguments
    traits: Traits
    traces: tuple[Traced, ...]


def trace_law(make: Maker, layout: Layout, data: Arrays) -> Law:
    """One of hola's families is known by its arguments; anything else by all that it computes."""
    theta, make = np.zeros(layout.size), functools.partial(_checked, make)
    arguments = Traced("distribution", functools.partial(_arguments, make), data, theta)
    traits = arguments.shapes[0].value
    if traits.kind is not None:
        make = functools.partial(_rebuilt, arguments)
        traits = traits._replace(reads_y=arguments.reads("y"))
    parts = [  # each function, whether there is one, and its arguments after theta
        (_terms, True, ()),
        (_draw, True, (STREAM,)),
        (functools.partial(_faults, layout), True, ()),
        (_expected, traits.closed_form, (theta,)),
        (_pivot, traits.has_pivot, ()),
        (_outcome, traits.has_outcomes, (np.zeros(()),)),
    ]
    bound = lambda f, more: (
        functools.partial(f, make)
        if traits.kind
        else Traced("distribution", functools.partial(f, make), data, theta, *more)
    )
    found = [bound(function, more) if there else None for function, there, more in parts]
    return Law(*found, make, traits, (arguments,) if traits.kind else tuple(filter(None, found)))  # type: ignore[call-arg, arg-type]


def _checked(make: Maker, data: Arrays, theta: Array) -> Distribution:
    made = make(data, theta)
    if not (hasattr(made, "log_prob") and hasattr(made, "sample")):
        raise HolaError(
            "distribution must return one of hola's families or an object with log_prob and "
            f"sample, not {type(made).__name__}."
        )
    if isinstance(made, Family):
        _check_shape(made.shape, data["y"].shape)

    def limits(y: Array) -> object:
        censored = cast(Censored, make({**data, "y": y}, theta))
        return censored.limits, censored.within

    if isinstance(made, Censored) and depends_on_input(limits, data["y"]):
        raise HolaError(
            "The limits of Censored must not come from 'y', which is redrawn. Keep a copy of it "
            "in the data under another name, and use that."
        )
    return made


def _arguments(make: Maker, data: Arrays, theta: Array) -> tuple[Static[Traits], dict[str, Array]]:
    made = make(data, theta)
    family, ours = isinstance(made, Family), type(made).__module__.startswith("hola.")
    plain = isinstance(made, Family) and as_written(made)
    traits = Traits(
        name=type(made).__name__,
        kind=cast(type[Family], type(made)) if plain else None,
        closed_form=isinstance(made, Family) and made.has_expectation,
        has_pivot=family and hasattr(made, "pivot"),
        has_outcomes=family and hasattr(made, "outcome"),
        elementwise=isinstance(made, Continuous),
        of_numbers=isinstance(made, Continuous) or plain and not cast(Family, made)._of_vectors,
        discrete=not hasattr(made, "pivot")
        if family
        else _own_draw(made, data["y"]).dtype.kind != "f",
        ours=ours,
        reads_y=not plain and _draws_from_y(make, data, theta),
        has_edges=plain and has_edges(made),
        moving_support=isinstance(made, Family) and made.moving_support,
    )
    return Static(traits), vars(made) if plain else {}


def _draws_from_y(make: Maker, data: Arrays, theta: Array) -> bool:
    """Whether a draw changes with the values of y, as an autoregression's does."""
    given = lambda y: _draw(lambda *_: make({**data, "y": y}, theta), data, theta, STREAM)
    return depends_on_input(given, data["y"])


def _rebuilt(arguments: Traced, data: Arrays, theta: Array) -> Family:
    traits, values = arguments(data, theta)
    family = object.__new__(traits.value.kind)
    vars(family).update(values)
    return family


def _pivot(make: Maker, data: Arrays, theta: Array) -> Array:
    return make(data, theta).pivot(data["y"])  # type: ignore[attr-defined]


def _outcome(make: Maker, data: Arrays, theta: Array, k: Array) -> Array:
    return jnp.broadcast_to(make(data, theta).outcome(k), data["y"].shape)  # type: ignore[attr-defined]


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


def _faults(layout: Layout, make: Maker, data: Arrays, theta: Array) -> dict[str, Array]:
    """Where the data are invalid for the distribution, by cause and unit.

    A variance component at zero lays bare a bad known variance, which a larger one would hide.
    A fault in every unit at once is the bound's doing, and not the data's.
    """
    lowered = layout.closed & (layout.lower == 0) & np.isinf(layout.upper)
    for place, _ in layout.regions:  # a covariance goes with its variances
        lowered[place] = lowered[place].any()
    corner = jnp.where(lowered, 0.0, theta)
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
