"""The user's functions with arguments as `Traced` gives them, and their results checked."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.errors import HolaError, quoted
from hola._base.streams import as_key
from hola._base.types import Array, Arrays, Numbers, Simulator
from hola._declaration import reml
from hola._declaration.edges import STIFFNESS
from hola._declaration.information import Information
from hola._declaration.law import Distribution
from hola._declaration.layout import FIXED, Layout
from hola._declaration.parameters import Entries
from hola._declaration.restriction import RESTRICTION
from hola._declaration.specification import Specification
from hola._declaration.starts import Start, given_starts, scanned_coordinate
from hola._declaration.tracing import MASK, ROUGH, WEIGHTS, Static
from hola._families.base import Family
from hola._latent import effects
from hola._latent.effects import EFFECT, Effect
from hola._latent.structure import LEVELS

_PREFIXES = FIXED, EFFECT, LEVELS, RESTRICTION


def hidden(name: str) -> bool:
    """Whether a data entry is hola's own."""
    return name in (MASK, WEIGHTS, STIFFNESS, ROUGH) or name.startswith(_PREFIXES)


class Source:
    def __init__(self, model: Specification, example: Arrays) -> None:
        self.model = model
        self.used: set[str] = set()
        fixed = tuple(sorted(k.removeprefix(FIXED) for k in example if k.startswith(FIXED)))
        self.layout = Layout(model.ranges, self.entries(example), fixed)

    def entries(self, data: Arrays) -> Entries:
        return Entries("data", {k: v for k, v in data.items() if not hidden(k)}, self.used)

    def parameters(self, theta: Array, data: Arrays) -> Arrays:
        """With the latent effects too, if the data hold their distances from their means."""
        return self._with_effects(self.layout.unpack(theta, data), data)

    def _with_effects(self, p: Arrays, data: Arrays) -> Arrays:
        if not any(name.startswith(EFFECT) for name in data):
            return p
        drawn = {name: x.mean + data[EFFECT + name] for name, x in self._priors(p, data).items()}
        return Entries("parameter", {**p, **drawn})

    def _priors(self, p: Arrays, data: Arrays) -> Mapping[str, effects.Prior]:
        assert self.model.latent is not None
        return effects.checked(self.model.latent(p, self.entries(data)), p)

    def latent(
        self, data: Arrays, theta: Array
    ) -> tuple[Static[tuple[Effect, ...]], Arrays, effects.Blocks]:
        """The effects, with each one's mean and the blocks of its covariance."""
        priors = self._priors(self.layout.unpack(theta, data), data)
        means = {name: prior.mean for name, prior in priors.items()}
        blocks = {name: effects.covariance_blocks(prior) for name, prior in priors.items()}
        return Static(effects.described(priors)), means, blocks

    def _reml(self, data: Arrays, p: Arrays, entries: Arrays, information: Information) -> Array:
        if (response := self.model.distribution) is None:
            raise reml.not_normal()
        priors = lambda p: self._priors(p, data).values() if self.model.latent else ()
        normals = lambda p: [response(self._with_effects(p, data), entries), *priors(p)]
        declared = self.layout.declared
        by_path = lambda values: normals(declared.as_read(values, {}))
        return reml.penalty(by_path, cast(Arrays, declared.flat(p)), information)

    def distribution(self, data: Arrays, theta: Array) -> Distribution:
        assert self.model.distribution is not None
        entries = self.entries(data)
        made = self.model.distribution(self.parameters(theta, data), entries)
        entries["y"]  # the response is read, so it must be there
        return cast(Distribution, made)

    def centre(self, data: Arrays, theta: Array) -> Array:
        return cast(Family, self.distribution(data, theta)).centre()

    def loglik(self, data: Arrays, theta: Array) -> Array:
        loglik = self.model.loglik
        assert loglik is not None
        terms = loglik(self.parameters(theta, data), self.entries(data))
        if terms is None:
            raise HolaError("loglik returned None: is its return statement missing?")
        return jnp.asarray(terms, dtype=float)

    def pivot(self, data: Arrays, theta: Array) -> Array:
        assert self.model.pivot is not None
        entries = self.entries(data)
        pivot = self.model.pivot(self.layout.unpack(theta, data), entries)
        if (shape := getattr(pivot, "shape", None)) != entries["y"].shape:
            raise HolaError(f"pivot must have the shape of 'y', {data['y'].shape}, not {shape}.")
        return jnp.asarray(pivot, float)

    def draw(
        self, function: Simulator, what: str, data: Arrays, theta: Array, stream: Array
    ) -> Arrays:
        return self._checked(
            function(as_key(stream), self.parameters(theta, data), self.entries(data)),
            what,
            data,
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
        given, declared = self.model.start(self.entries(data)), self.layout.declared
        several = cast(list[object], given) if declared.are_several(given) and given else None
        given = [*map(declared.flat, several)] if several else declared.flat(given)
        rows = given_starts(self.layout, cast(Start, given), data if "y" in self.used else {})
        return Static(scanned_coordinate(self.layout, given)), rows

    def penalty(
        self, name: str, data: Arrays, theta: Array, matrix: Array
    ) -> tuple[Static[tuple[bool, ...]], Array]:
        """Which coordinates of the information the penalty reads, and its value."""
        known = dict(self.model.penalties or {})
        known[reml.REML] = functools.partial(self._reml, data)
        function, information = known[name], Information(self.layout, matrix)
        arguments = self.layout.unpack(theta, data), self.entries(data), information
        wants_information = len(inspect.signature(function).parameters) > 2
        value = jnp.sum(function(*arguments[: 2 + wants_information]))
        return Static(tuple(information._read.tolist())), value

    def interest(self, function: Callable[[Arrays], Numbers], data: Arrays, theta: Array) -> Array:
        result = function(self.layout.unpack(theta, data))
        array = isinstance(result, jax.Array | np.ndarray | np.generic | float)
        if not array or np.size(result) not in (1, *np.shape(result)[:1]) or not np.size(result):
            what = f"shape {np.shape(result)}" if array else repr(result)
            raise HolaError(f"interest must return a number or a vector, not {what}.")
        return jnp.ravel(result).astype(float)
