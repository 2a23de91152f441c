"""Names for the coordinates of vector parameters."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from hola._base.errors import HolaError, quoted, unknown
from hola._declaration.layout import Layout
from hola._declaration.likelihood import Likelihood

Labels: TypeAlias = Mapping[str, Sequence[str]] | None


@dataclasses.dataclass(frozen=True)
class NamedColumns:
    """A matrix that names its columns as a data frame does, without pandas."""

    matrix: np.ndarray
    columns: Sequence[str]

    def __array__(self, dtype: None = None, copy: None = None) -> np.ndarray:
        return self.matrix


def frames_in(data: object) -> dict[str, list[str]]:
    """The column names of each entry that is a data frame."""
    entries = data.items() if isinstance(data, Mapping) else ()
    frames = {name: list(x.columns) for name, x in entries if hasattr(x, "columns")}
    return {name: x for name, x in frames.items() if all(isinstance(c, str) for c in x)}


def label_coordinates(likelihood: Likelihood, data: object, given: Labels) -> tuple[str, ...]:
    """Each coordinate's label: as given, or else the name of the column that it multiplies.

    Where two parameters would share a label, each of theirs has the parameter's name too, as in
    beta[Intercept] and gamma[Intercept].
    """
    layout, frames = likelihood.layout, frames_in(data)
    if given is None and not frames:
        return tuple(layout.names)
    texts = _by_product(likelihood, frames) if given is None else _as_given(layout, given)
    uses = collections.Counter(text for own in texts.values() for text in set(own.values()))
    labels = list(layout.names)
    for name, own in texts.items():
        shared = any(uses[text] > 1 for text in own.values())
        for k, text in own.items():
            # A label must not hide the name of a parameter, or of another coordinate.
            hides = text in layout.slices or text in layout.names and text != layout.names[k]
            labels[k] = f"{name}[{text}]" if shared else f"{name}:{text}" if hides else text
    if len(set(labels)) < len(labels):
        raise HolaError(f"The parameters' labels are not distinct: {quoted(labels)}.")
    return tuple(labels)


def _by_product(
    likelihood: Likelihood, frames: Mapping[str, list[str]]
) -> dict[str, dict[int, str]]:
    """In doubt, a coordinate gets no name: if it meets two columns, or shares one with another."""
    if not frames:
        return {}
    layout, texts = likelihood.layout, {}
    met: dict[int, set[str]] = {}
    for trace in likelihood.densities:
        for k, entry, column in trace.products({name: len(x) for name, x in frames.items()}):
            met.setdefault(k, set()).add(frames[entry][column])
    for name, p in layout.parameters.items():
        places = range(layout.size)[layout.slices[name]] if len(p.shape) == 1 else ()
        own = {k: min(met[k]) for k in places if len(met.get(k, ())) == 1}
        uses = collections.Counter(own.values())
        texts[name] = {k: text for k, text in own.items() if uses[text] == 1}
    return texts


def _as_given(layout: Layout, given: Mapping[str, Sequence[str]]) -> dict[str, dict[int, str]]:
    if not isinstance(given, Mapping):
        raise HolaError('labels must be a dict such as {"beta": ["Intercept", "dose"]}.')
    found = {}
    for name, texts in given.items():
        if name not in layout.slices:
            raise unknown("parameter in labels", name, layout.slices)
        if len(texts) not in (len(layout.free[name]), math.prod(layout.shapes[name])):
            raise HolaError(
                f"labels gives {len(texts)} names for {name!r}, of shape {layout.shapes[name]}."
            )
        kept = itertools.compress(map(str, texts), layout.free[name])
        found[name] = dict(enumerate(kept, layout.slices[name].start))
    return found
