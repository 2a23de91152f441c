"""What is being tested: a coordinate, or any scalar function of the parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hola._declaration.parameters import Layout, Range, real
from hola._declaration.tracing import Traced
from hola._errors import HolaError, quoted, unknown
from hola._inference.problem import Problem
from hola._kernels.maximise import evaluate_interest
from hola._types import Array


@dataclasses.dataclass(frozen=True)
class Interest:
    label: str
    range: Range
    index: int | None = None
    function: Traced[Array] | None = None

    def at(self, problem: Problem, theta: Array) -> tuple[Array, Array]:
        """Its value and its gradient."""
        if self.index is None:
            return problem.run(evaluate_interest, theta, function=self.function)
        normal = np.zeros(theta.shape)
        normal[:, self.index] = 1
        return theta[:, self.index], normal

    def checked(self, values: Any) -> Array:
        try:
            values = np.array(values, dtype=float)
        except (TypeError, ValueError):
            raise HolaError(
                f"The value of {self.label!r} must be a number, not {values!r}."
            ) from None
        self.range.check(self.label, values)
        return values


def resolve(interest: Any, problem: Problem, labels: Sequence[str]) -> Interest:
    layout = problem.layout
    if callable(interest):
        name = getattr(interest, "__name__", "<lambda>")
        return Interest(
            "ψ" if name == "<lambda>" else name,
            real(),
            function=problem.likelihood.interest(interest),
        )
    indices = coordinates(interest, layout, labels)
    if len(indices) > 1:
        raise HolaError(
            f"{interest!r} has {len(indices)} coordinates: name one of "
            f"{quoted(labels[k] for k in indices)}. Only `test` takes several, as a list."
        )
    return Interest(labels[indices[0]], layout.ranges[indices[0]], indices[0])


def coordinates(interest: Any, layout: Layout, labels: Sequence[str]) -> list[int]:
    """The places in the flat vector of a parameter, a coordinate, a label, or a list of those."""
    if isinstance(interest, list | tuple) and interest:
        if any(map(callable, interest)):
            raise HolaError("A joint test takes names of parameters, not functions.")
        found = [k for part in interest for k in coordinates(part, layout, labels)]
        if len(set(found)) < len(found):
            raise HolaError(f"{interest!r} names a parameter twice.")
        return found
    if not isinstance(interest, str):
        raise HolaError(
            f"interest must be a name or a function of the parameters, not {interest!r}."
        )
    if interest in layout.slices:
        return list(range(layout.size)[layout.slices[interest]])
    for names, name in ((layout.names, interest.replace(" ", "")), (labels, interest)):
        if name in names:
            return [names.index(name)]
    raise unknown("parameter", interest, dict.fromkeys([*labels, *layout.names]))


def label_coordinates(layout: Layout, data: Any, given: Any) -> tuple[str, ...]:
    """Coordinates' labels: as given, or the columns of a frame that fits a vector parameter."""
    if given is None:
        tables = (
            [v for v in data.values() if hasattr(v, "columns")] if isinstance(data, dict) else []
        )
        given = {}
        for table in tables:
            fitting = [name for name, shape in layout.shapes.items() if shape == table.shape[1:]]
            named = all(isinstance(column, str) for column in table.columns)
            alone = sum(other.shape[1:] == table.shape[1:] for other in tables) == 1
            if len(fitting) == 1 and named and alone:
                given[fitting[0]] = table.columns
    if not isinstance(given, Mapping):
        raise HolaError('labels must be a dict such as {"beta": ["Intercept", "dose"]}.')
    labels = list(layout.names)
    for name, texts in given.items():
        if name not in layout.slices:
            raise unknown("parameter in labels", name, layout.slices)
        place = layout.slices[name]
        if len(texts) != place.stop - place.start:
            raise HolaError(
                f"labels gives {len(texts)} names for {name!r}, of shape {layout.shapes[name]}."
            )
        # A label must not hide a parameter's own name.
        labels[place] = [f"{name}:{t}" if t in layout.slices else str(t) for t in texts]
    if len(set(labels)) < len(labels):
        raise HolaError(f"The parameters' labels are not distinct: {quoted(labels)}.")
    return tuple(labels)
