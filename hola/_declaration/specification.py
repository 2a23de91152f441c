"""A model as its user wrote it, before it meets any data."""

import dataclasses
import functools
import types
from collections.abc import Callable, Mapping
from typing import ClassVar

from hola._base.errors import HolaError, check_choice
from hola._base.types import Array, Arrays, ModelFunction, Simulator, Tree
from hola._declaration.parameters import Range
from hola._declaration.trees import Ranges
from hola._latent.structure import INTEGRATIONS


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Specification:
    params: Tree
    _: dataclasses.KW_ONLY
    distribution: ModelFunction | None = None
    loglik: ModelFunction | None = None
    simulate: Simulator | None = None
    start: Callable[[Arrays], object] | None = None
    penalties: Mapping[str, Callable[..., Array]] | None = None
    rows: Mapping[str, Range] | None = None
    outcomes: Callable[[Array, Arrays], Arrays] | None = None
    pivot: ModelFunction | None = None
    latent: ModelFunction | None = None
    integration: str | None = None
    # A model that hola builds may have exact tests. This gives the method for a question, or None.
    exact: ClassVar[Callable[..., object] | None] = None

    def __post_init__(self) -> None:
        if any(declared.whole for declared in self.ranges.by_path.values()):
            raise HolaError("hola.count() is for data: a parameter must vary continuously.")
        if self.rows:
            _check_rows(self.rows)
            if any(declared.region for declared in self.rows.values()):
                raise HolaError("ordered, simplex and covariance are for parameters, not for rows.")
            if any(callable(declared.shape) for declared in self.rows.values()):
                raise HolaError("A shape in rows must be numbers, with -1 for any length.")
        if self.distribution is None and self.loglik is None:
            raise HolaError("A model needs distribution= or loglik=.")
        if self.distribution is not None and self.simulate is not None:
            raise HolaError("Give distribution= or simulate=, not both: each defines the draws.")
        if self.outcomes is not None and self.distribution is None and self.simulate is None:
            raise HolaError("outcomes= also needs simulate=, for units with too many to list.")
        self._check_latent()
        if not isinstance(self.penalties or {}, Mapping):
            raise HolaError('penalties must be a dict of functions under "mean" and "median".')
        for estimator in self.penalties or {}:
            check_choice("penalty", estimator, ("mean", "median"))
        for name, function in self._functions().items():
            if not callable(function):
                raise HolaError(f"{name} must be a function, not {type(function).__name__}.")
        for name in ("penalties", "rows", *["params"] * isinstance(self.params, Mapping)):
            frozen = types.MappingProxyType(dict(getattr(self, name) or {}))
            object.__setattr__(self, name, frozen)

    @functools.cached_property
    def ranges(self) -> Ranges:
        return Ranges.of(self.params)

    def _check_latent(self) -> None:
        if self.integration is not None:
            check_choice("integration", self.integration, INTEGRATIONS)
            if self.latent is None:
                raise HolaError("integration= is for a model with latent=.")
        if self.latent is not None and not isinstance(self.params, Mapping):
            raise HolaError("With latent=, params must be a dict, to which the effects are added.")
        if self.latent and self.distribution and self.loglik:
            raise HolaError("With latent=, give distribution= or loglik=, and not both.")
        if self.latent is not None and self.pivot is not None:
            raise HolaError("A model with latent= takes no pivot=.")

    def _functions(self) -> dict[str, Callable[..., object]]:
        named = {
            n: getattr(self, n)
            for n in ("distribution", "loglik", "simulate", "start", "outcomes", "pivot", "latent")
        }
        named |= {f"the {name} penalty": f for name, f in (self.penalties or {}).items()}
        return {name: function for name, function in named.items() if function is not None}


def _check_rows(ranges: object) -> None:
    if not isinstance(ranges, Mapping) or not ranges:
        raise HolaError('rows must be a dict such as {"y": hola.real()}.')
    for name, declared in ranges.items():
        if not isinstance(name, str) or not isinstance(declared, Range):
            raise HolaError(
                f"rows[{name!r}] must be a range, such as hola.real() or hola.positive(), "
                f"under a text name, not {declared!r}."
            )
