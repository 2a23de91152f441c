"""Names for the coordinates of vector parameters."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from hola._declaration.layout import Layout
from hola._errors import HolaError, quoted, unknown

Labels: TypeAlias = Mapping[str, Sequence[str]] | None


def label_coordinates(layout: Layout, data: object, given: Labels) -> tuple[str, ...]:
    """Coordinates' labels: as given, or the columns of a frame that fits a vector parameter."""
    if given is None:
        tables = (
            [v for v in data.values() if hasattr(v, "columns")] if isinstance(data, dict) else []
        )
        given = {}
        for table in tables:
            fitting = [
                name
                for name, shape in layout.shapes.items()
                if shape == table.shape[1:] and not layout.parameters[name].region
            ]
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
        if len(texts) not in (len(layout.free[name]), math.prod(layout.shapes[name])):
            raise HolaError(
                f"labels gives {len(texts)} names for {name!r}, of shape {layout.shapes[name]}."
            )
        # A label must not hide a parameter's own name.
        kept = itertools.compress(texts, layout.free[name])
        labels[place] = [f"{name}:{t}" if t in layout.slices else str(t) for t in kept]
    if len(set(labels)) < len(labels):
        raise HolaError(f"The parameters' labels are not distinct: {quoted(labels)}.")
    return tuple(labels)
