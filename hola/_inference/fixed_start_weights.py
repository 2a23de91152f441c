"""What a fit may be given beside its data: fixed values, starting values and frequency weights."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.errors import HolaError
from hola._base.types import Array, Arrays, Values
from hola._core.interest import coordinates
from hola._core.kept import Kept
from hola._core.problem import Problem
from hola._declaration.codes import with_codes
from hola._declaration.layout import FIXED, Layout, Parameter
from hola._declaration.likelihood import Likelihood
from hola._declaration.parameters import Entries, count
from hola._declaration.reml import REML
from hola._declaration.specification import Specification
from hola._declaration.tracing import MASK, WEIGHTS
from hola._inference.labels import Labels, frames_in, label_coordinates
from hola._inference.latent import arranged
from hola._latent.structure import LEVELS

ByName: TypeAlias = Mapping[str, Values] | None
Weights: TypeAlias = str | Values | None

_MOST_UNITS = 10**6  # when weighted rows are written out one by one


class Given(NamedTuple):
    start: ByName = None
    fixed: ByName = None
    weights: Weights = None
    labels: Labels = None

    def values(
        self, model: Specification, example: Arrays, data: object, members: int | None
    ) -> tuple[dict[str, Array], Array | None]:
        """The entries that hold the fixed values, and the start. Each has a leading axis.

        With `members` None, the values may be traced.
        """
        if all(x is None or isinstance(x, Mapping) and not x for x in (self.start, self.fixed)):
            return {}, None
        layout = Layout(model.ranges, Entries("data", example))
        labels: Sequence[str] = layout.names
        if self.labels is not None or frames_in(data):
            whole = with_codes(lambda data: Likelihood(model, data, penalised=False), example)[0]
            labels = label_coordinates(whole, data, self.labels)
        fixed = _by_coordinate(layout, labels, self.fixed, "fixed", members)
        if len(fixed) == layout.size:
            raise HolaError("fixed= leaves no parameter to estimate.")
        entries = {FIXED + layout.names[k]: column for k, column in fixed.items()}
        if not (start := _by_coordinate(layout, labels, self.start, "start", members)):
            return entries, None
        xp = np if members else jnp
        columns = [start.get(k, np.full(1, np.nan)) for k in range(layout.size) if k not in fixed]
        return entries, xp.stack(xp.broadcast_arrays(*columns), axis=1)

    def weight_entry(self, data: object, members: int | None) -> dict[str, Array]:
        if (weights := self.weights) is None:
            return {}
        if isinstance(weights, jax.Array) and members is None:
            return {WEIGHTS: weights.astype(float)[None]}
        try:
            counts = (
                cast(Mapping[str, object], data)[weights] if isinstance(weights, str) else weights
            )
            array = np.atleast_2d(np.array(counts, float))
        except (KeyError, TypeError, ValueError):
            raise HolaError(
                "weights must be numbers, or the name of an entry of the data."
            ) from None
        if array.ndim > 2 or len(array) not in (1, members) or not array.any():
            raise HolaError(
                f"weights needs a count for each unit, and has shape {array.shape[-1:]}."
            )
        count().check("weights", array)
        return {WEIGHTS: array}


def _by_coordinate(
    layout: Layout, labels: Sequence[str], values: ByName, what: str, members: int | None
) -> dict[int, Array]:
    if not isinstance(values := layout.declared.flat(values), Mapping | None):
        raise HolaError(f"{what} must be a dict by parameter name, not {type(values).__name__}.")
    found: dict[int, Array] = {}
    for name, value in (values or {}).items():
        try:
            places = coordinates(name, layout, labels)
        except HolaError as error:
            raise HolaError(f"{what}: {error}") from None
        if name not in layout.parameters and layout.in_region[places[0]]:
            raise HolaError(f"{what}: give the whole of {name.partition('[')[0]!r}, not one entry.")
        alone = dataclasses.replace(layout.ranges[places[0]], shape=())
        rows = (layout.parameters.get(name) or Parameter(name, alone, {})).checked(
            value, what, members
        )
        if not found.keys().isdisjoint(places):
            raise HolaError(f"{what} gives {name!r} twice.")
        found |= dict(zip(places, rows.T, strict=True))
    return found


def one_by_one(problem: Problem) -> Problem:
    """Each weighted row as often as it was seen: whole data sets are drawn unit by unit."""
    if WEIGHTS not in problem.data:
        return problem
    weights = problem.data[WEIGHTS] * problem.data.get(MASK, 1)
    ends, rows = weights.cumsum(axis=1), weights.shape[1]
    if (most := int(ends.max())) > _MOST_UNITS:
        raise HolaError(f"New data are drawn unit by unit, and {most:,} units are too many.")
    places = np.minimum(np.arange(most), ends[:, -1:] - 1)
    index = np.array(
        [np.searchsorted(*pair, side="right") for pair in zip(ends, places, strict=True)]
    )
    data = {
        name: x[np.arange(len(x))[:, None], index] if x.shape[1:2] == (rows,) else x
        for name, x in problem.data.items()
        if name not in (WEIGHTS, MASK)
    }
    if np.ptp(ends[:, -1]):
        data[MASK] = 1.0 * (np.arange(most) < ends[:, -1:])
    whole = retraced(problem, data)
    if whole.layout.identity != problem.layout.identity:
        raise HolaError("New data cannot be drawn with weights= and a parameter for each row.")
    return dataclasses.replace(whole, units=None)


def retraced(problem: Problem, data: Arrays, model: Specification | None = None) -> Problem:
    """The problem with data of other shapes, with other values fixed, or with another model."""
    data = {name: x for name, x in data.items() if not name.startswith(LEVELS)}
    example = {name: x[0] for name, x in data.items()}
    reml = REML in problem.likelihood.penalty_names
    likelihood, whole = arranged(Likelihood(model or problem.model, example, reml=reml), data)
    likelihood = likelihood.summing() if problem.likelihood.summed else likelihood
    if (structure := problem.likelihood.structure) and structure.refined:
        likelihood = likelihood.refined(structure.refined)
    return dataclasses.replace(problem, likelihood=likelihood, data=whole, kept=Kept())
