"""A model as it is now, traced for data of given shapes: functions of one flat parameter vector."""

import copy
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from hola._declaration.information import Information
from hola._declaration.law import Distribution, trace_law
from hola._declaration.parameters import Entries, Layout
from hola._declaration.specification import Specification
from hola._declaration.starts import Start, default_starts, given_starts, scanned_coordinate
from hola._declaration.tracing import MASK, Static, Traced
from hola._errors import HolaError, quoted
from hola._random import STREAM, as_key
from hola._types import Array, Arrays, Numbers, Simulator


class Likelihood:
    """Everything that the kernels know of a model. It keeps its traces, and so never changes.

    Two with the same `identity` share their kernels. Penalties are traced only if asked for, and
    are no part of that identity: a kernel that needs them is given them.
    """

    def __init__(
        self,
        model: Specification,
        example: Arrays,
        penalised: bool = True,
        differentiable: bool = False,
    ) -> None:
        self.model, self.differentiable = model, differentiable
        self._source = source = _Source(model, example)
        self.layout, self.used = source.layout, source.used
        theta, size = np.zeros(self.layout.size), self.layout.size
        self._simulate = self._loglik = self._start = self._outcome = self.law = None
        if model.simulate is not None:
            self._simulate = self.generator(model.simulate, example, "simulate")
            # Times that happen to be whole numbers must not truncate their simulated fellows.
            example = {**example, **_widened(example, self._simulate.shapes)}
        if model.distribution is not None:
            self.law = trace_law(source.distribution, self.layout, example)
        if model.loglik is not None:
            self._loglik = Traced("loglik", source.loglik, example, theta)
            _check_terms(self._loglik.shapes.shape, example, self.used)
        if model.start is not None:
            self._start = Traced("start", source.start, example)
        if model.outcomes is not None:
            self._outcome = Traced("outcomes", source.outcome, example, np.zeros(()))
        self.penalties = tuple(
            Traced(f"the {name} penalty", penalty, example, theta, np.zeros((size, size)))
            for name in (model.penalties or () if penalised else ())
            for penalty in [functools.partial(source.penalty, name)]
        )
        if model.penalties and not model.rows:
            self.used.update(example)
        own = (self._loglik, self._simulate, self._start, self._outcome)
        self.traces: list[Traced] = [*(self.law.traces if self.law else ()), *(x for x in own if x)]
        self.identity: tuple[object, ...] = (
            self.layout.identity,
            differentiable,
            *(x is None for x in own),
            *self.traces,
        )
        self.closed_form = self.law is not None and self.law.expected is not None
        self.can_simulate = self.law is not None or self._simulate is not None
        self.scanned: int | None = self._start.shapes[0].value if self._start else None
        self.has_outcomes, self.summed = self._outcome is not None and not self.closed_form, False
        # The shapes and types of the entries that are drawn.
        self.random: Arrays = {}
        if self._simulate or self.law:
            y = lambda: {"y": jax.ShapeDtypeStruct(example["y"].shape, float)}
            self.random = self._simulate.shapes if self._simulate else cast(Arrays, y())
        self._hash = hash(self.identity)

    def summing(self) -> Self:
        """The same, with K as a sum over each unit's outcomes: to others, a closed form."""
        summed = copy.copy(self)
        summed.summed = summed.closed_form = True
        summed.identity = (*self.identity, "summed")
        return summed

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Likelihood) and self.identity == other.identity

    def __hash__(self) -> int:
        return self._hash

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._hash = hash(self.identity)  # text hashes differ between processes

    @functools.cached_property
    def units(self) -> tuple[int, ...]:
        """The shape of `terms`."""
        terms = self._loglik or self.law and self.law.terms
        return terms.shapes.shape if isinstance(terms, Traced) else ()

    def terms(self, theta: Array, data: Arrays) -> Array:
        """The log-likelihood, one term per independent unit, with masked units at zero."""
        if self._loglik is None:
            return self.distribution_terms(theta, data)
        return masked(self._loglik(data, theta), data)

    def distribution_terms(self, theta: Array, data: Arrays) -> Array:
        assert self.law is not None
        return masked(self.law.terms(data, theta), data)

    def loglik(self, theta: Array, data: Arrays) -> Array:
        return jnp.sum(self.terms(theta, data))

    def expected_loglik(self, a: Array, b: Array, data: Arrays) -> Array:
        """K(a, b), where the family has it in closed form."""
        assert self.law is not None and self.law.expected is not None
        return jnp.sum(masked(self.law.expected(data, a, b), data))

    def simulate(self, key: jax.Array, theta: Array, data: Arrays) -> Arrays:
        """The entries of `data` that are random, drawn afresh."""
        if self._simulate is not None:
            return self._simulate(data, theta, jax.random.key_data(key))
        assert self.law is not None
        return {"y": self.law.draw(data, theta, jax.random.key_data(key))}

    def outcome(self, k: Array, data: Arrays) -> tuple[Arrays, Array]:
        """Each unit's kth outcome, and which units have one. The others keep what was observed."""
        assert self._outcome is not None
        entries, units = self._outcome(data, k), self.units
        if any(x.shape[: len(units)] != units for x in entries.values()) or not units:
            raise HolaError("outcomes= needs a log-likelihood with one term for each unit.")
        known = [~jnp.isnan(x).reshape(*units, -1).any(axis=-1) for x in entries.values()]
        counted = functools.reduce(jnp.logical_and, known)
        wide = lambda x: counted.reshape(units + (1,) * (x.ndim - len(units)))
        return {name: jnp.where(wide(x), x, data[name]) for name, x in entries.items()}, counted

    def starts(self, data: Arrays) -> Array:
        """Candidate starting values, one a row. Rows with NaN are to be skipped."""
        return self._start(data)[1] if self._start else default_starts(self.layout, data)

    def faults(self, theta: Array, data: Arrays) -> dict[str, Array]:
        """Where the data are invalid for the distribution, by cause and unit."""
        return self.law.faults(data, theta) if self.law else {}

    def generator(self, function: Simulator, example: Arrays, what: str) -> Traced[Arrays]:
        """A function like `simulate`, to be called with the data, theta and a stream."""
        draw = functools.partial(self._source.draw, function, what)
        return Traced(what, draw, example, np.zeros(self.layout.size), STREAM)

    def interest(self, function: Callable[[Arrays], Numbers]) -> Traced[Array]:
        """A function of the parameters, to be called with the data and theta. It gives a vector."""
        scalar = functools.partial(self._source.interest, function)
        return Traced("interest", scalar, {}, np.zeros(self.layout.size))


class _Source:
    """The user's functions with arguments as `Traced` gives them, and their results checked."""

    def __init__(self, model: Specification, example: Arrays) -> None:
        self.model = model
        self.used: set[str] = set()
        self.layout = Layout(model.params, self.entries(example))

    def entries(self, data: Arrays) -> Entries:
        return Entries("data", {k: v for k, v in data.items() if k != MASK}, self.used)

    def distribution(self, data: Arrays, theta: Array) -> Distribution:
        assert self.model.distribution is not None
        entries = self.entries(data)
        made = self.model.distribution(self.layout.unpack(theta), entries)
        entries["y"]  # the response is read, so it must be there
        return cast(Distribution, made)

    def loglik(self, data: Arrays, theta: Array) -> Array:
        assert self.model.loglik is not None
        terms = self.model.loglik(self.layout.unpack(theta), self.entries(data))
        if terms is None:
            raise HolaError("loglik returned None: is its return statement missing?")
        return jnp.asarray(terms, dtype=float)

    def draw(
        self, function: Simulator, what: str, data: Arrays, theta: Array, stream: Array
    ) -> Arrays:
        return self._checked(
            function(as_key(stream), self.layout.unpack(theta), self.entries(data)), what, data
        )

    def outcome(self, data: Arrays, k: Array) -> Arrays:
        assert self.model.outcomes is not None
        return self._checked(self.model.outcomes(k, self.entries(data)), "outcomes", data)

    def _checked(self, drawn: Arrays, what: str, data: Arrays) -> Arrays:
        if not isinstance(drawn, Mapping) or not drawn:
            raise HolaError(f'{what} must return a dict of the entries it redraws: {{"y": ...}}.')
        for name, value in drawn.items():
            if name not in data:
                raise HolaError(f"{what} returns {name!r}, which is not among {quoted(data)}.")
            if jnp.shape(value) != data[name].shape:
                raise HolaError(
                    f"{what} gives {name!r} the shape {jnp.shape(value)}, "
                    f"but in the data it has shape {data[name].shape}."
                )
        self.used.update(drawn)
        return {name: jnp.asarray(value) for name, value in drawn.items()}

    def start(self, data: Arrays) -> tuple[Static[int | None], Array]:
        assert self.model.start is not None
        given = cast(Start, self.model.start(self.entries(data)))
        rows = given_starts(self.layout, given, data if "y" in self.used else {})
        return Static(scanned_coordinate(self.layout, given)), rows

    def penalty(
        self, name: str, data: Arrays, theta: Array, matrix: Array
    ) -> tuple[Static[bool], Array]:
        """Whether the penalty reads the information, and its value."""
        function, information = (self.model.penalties or {})[name], Information(self.layout, matrix)
        arguments = self.layout.unpack(theta), self.entries(data), information
        wants_information = len(inspect.signature(function).parameters) > 2
        value = jnp.sum(function(*arguments[: 2 + wants_information]))
        return Static(information._read), value

    def interest(self, function: Callable[[Arrays], Numbers], _: Arrays, theta: Array) -> Array:
        result = function(self.layout.unpack(theta))
        array = isinstance(result, jax.Array | np.ndarray | np.generic | float)
        if not array or math.prod(np.shape(result)) != 1:
            what = f"shape {np.shape(result)}" if array else repr(result)
            raise HolaError(f"interest must return one number, not {what}.")
        return jnp.ravel(result).astype(float)


def masked(terms: Array, data: Arrays) -> Array:
    if MASK not in data:
        return terms
    mask = data[MASK]
    if terms.shape[:1] != mask.shape:
        raise HolaError(
            f"A mask needs one log-likelihood term for each of the {len(mask)} independent units, "
            f"but the model's terms have shape {terms.shape}."
        )
    return terms * mask.reshape(mask.shape + (1,) * (terms.ndim - 1))


def _widened(data: Arrays, drawn: Arrays) -> Arrays:
    return {
        name: np.zeros(value.shape, np.result_type(value.dtype, data[name].dtype))
        for name, value in drawn.items()
    }


def _check_terms(shape: tuple[int, ...], data: Arrays, used: set[str]) -> None:
    """A column against a vector broadcasts to a square, and silently counts each row n times."""
    square = len(shape) == 2 and shape[0] == shape[1] > 1
    shapes = {data[name].shape for name in used}
    if square and shape not in shapes and (shape[0], 1) in shapes:
        raise HolaError(
            f"loglik returns terms of shape {shape}: an entry of shape ({shape[0]}, 1) has been "
            "broadcast against a vector. Flatten it with .ravel()."
        )
