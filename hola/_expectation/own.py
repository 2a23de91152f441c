"""A user's function of a `Likelihood`: a statistic, a penalty, or an adjustment to the score."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.errors import HolaError
from hola._base.portable import Portable
from hola._base.settings import own_settings
from hola._base.types import Array, Vector
from hola._declaration import likelihood as declared
from hola._declaration.layout import FIXED
from hola._declaration.tracing import explained
from hola._expectation.parts import Cumulants, Likelihood, Result
from hola._internals import programs


class _Blank(Likelihood):
    """Its parts have the right shapes, and are quick to trace. They are never run."""

    def _run(self, part: Callable[..., Result], *vectors: Vector) -> Result:
        size, name = self._model.layout.size, part.__name__
        mark = jnp.cos(jnp.stack([*map(self._vector, vectors)]).sum() + sum(name.encode()))
        blank = lambda axes: mark * np.ones((size,) * axes)
        if name == "_cumulants":
            return Cumulants(blank(3), blank(3), blank(3))  # type: ignore[return-value]
        if name in ("_terms", "_scores"):
            units = np.zeros(self._model.units or 1)[: self._units].size
            return mark * np.ones((units, size)[: 1 + (name == "_scores")])  # type: ignore[return-value]
        axes = {"_loglik": 0, "_expected_loglik": 0, "_score": 1}.get(name, 2)
        return (blank(2), blank(1)) if name == "_skovgaard" else blank(axes)  # type: ignore[return-value]


# What a statistic tests: the place of one entry of θ, those of several, or a function of θ.
Tested: TypeAlias = int | np.ndarray | Callable[[Vector], Array]


@dataclasses.dataclass(frozen=True, repr=False)
class Own(Portable):
    """Known by its trace, as a model is, so that a kernel that was made from it is never stale."""

    function: Callable[..., Array] = dataclasses.field(compare=False)
    labels: tuple[str, ...]
    fingerprint: programs.Fingerprint
    shape: tuple[int, ...]
    units: int | None  # before padding

    @classmethod
    def of(
        cls,
        function: Callable[..., Array],
        model: declared.Likelihood,
        labels: tuple[str, ...],
        units: int | None,
        tested: Tested | None = None,
    ) -> "Own":
        """With something `tested` it is a statistic, and otherwise a function of one θ."""
        theta, more = np.zeros(model.layout.size), [] if tested is None else [tested]
        what = "The method's function" if more else "The estimator's function"

        def with_blanks(data: dict[str, Array], *vectors: Vector) -> Array:
            blank = _Blank(data, theta, theta, model, 0, labels=labels, _units=units)
            found = function(blank, *vectors, *more)
            if not isinstance(found, jax.Array | np.ndarray | int | float):
                raise HolaError(f"{what} must return an array, and not {type(found).__name__}.")
            return jnp.asarray(found, float)

        with own_settings(), explained(what, {}):
            kept = {
                *model.used,
                *(model.model.rows or ()),
                *(FIXED + x for x in model.layout.fixed),
            }
            data = {name: x for name, x in model.blank_data.items() if name in kept}
            trace = jax.make_jaxpr(with_blanks, return_shape=True)
            program, found = trace(data, *[theta] * (1 + len(more)))
            name = "a function" if callable(tested) else str(tested)
            return cls(
                function,
                labels,
                programs.fingerprint(program, sorted(data), name),
                found.shape,
                units,
            )

    def __call__(self, parts: Likelihood, *arguments: object) -> Array:
        named = dataclasses.replace(parts, labels=self.labels, _units=self.units)
        return jnp.asarray(self.function(named, *arguments), float)


def name_of(function: Callable[..., object], taken: tuple[str, ...]) -> str:
    """For tables. It must not be mistaken for one of hola's own."""
    name = getattr(getattr(function, "function", function), "__name__", "<lambda>")
    return "own" if name == "<lambda>" else name + "()" * (name in taken)


def needs(function: Callable[..., object]) -> int:
    """How many arguments it must be given."""
    found = inspect.signature(function).parameters.values()
    return sum(x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD for x in found)


class OwnEstimator(str):
    """Its name, with the penalty or the adjustment that defines it."""

    own: Own
