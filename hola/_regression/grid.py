"""The reference grid, and its margins (Searle, Speed and Milliken, 1980)."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hola._base.errors import HolaError, quoted, unknown
from hola._base.types import Array
from hola._inference.prediction import AT_ZERO
from hola._regression.frame import Frame
from hola._tables.code import variables
from hola._tables.column import Column, Kind, Origin
from hola._tables.formula import Design
from hola._tables.frames import column_of
from hola._tables.table import Table, key

_MOST_CELLS = 100_000
Names = str | Sequence[str]


class Margins(NamedTuple):
    L: np.ndarray  # margins × all the columns of a design
    offset: Array


class Grid:
    """Each combination of the factors' levels, with every covariate at its mean or as `at` says.

    A margin is the average over the cells that share the levels of the `asked` variables.
    """

    def __init__(
        self, frame: Frame, asked: Sequence[Names], at: Mapping[str, object], zeros: bool = False
    ) -> None:
        self._frame, self._zeros = frame, zeros
        designs = [frame.designs[name] for name in ("mean", "zero")[: 1 + zeros]]
        self.factors = {name for design in designs for name in design.levels}
        self.values = {name: x for design in designs for name, x in _values(frame, design).items()}
        given = {
            self.variable(name): np.atleast_1d(np.array(x, object)).tolist()
            for name, x in at.items()
        }
        self.values |= {name: column_of(name, x) for name, x in given.items()}
        self.names = list(dict.fromkeys(name for part in asked for name in self.listed(part)))
        for name in set(self.names) - self.factors - given.keys():
            raise HolaError(
                f"{name!r} is a covariate, and no factor. Write factor({name}) in the formula, or "
                f"give values by at={{{name!r}: [...]}}."
            )
        if (cells := math.prod(map(len, self.values.values()))) > _MOST_CELLS:
            raise HolaError(
                f"The factors have {cells:,} combinations, and the limit is {_MOST_CELLS:,}."
            )
        order = list(dict.fromkeys([*self.names, *self.values]))
        places = np.indices([len(self.values[name]) for name in order]).reshape(len(order), -1)
        self.cells = {
            name: self.values[name].take(k) for name, k in zip(order, places, strict=True)
        }

        levels = list(itertools.product(*(_texts(self.values[name]) for name in self.names)))
        self._nests = _nests(frame, designs[0]) if designs[0].aliasing else {}
        weights = self._weights(cells).reshape(len(levels), -1)
        self._exist = np.asarray(weights.any(axis=1))
        if not self._exist.any():
            raise HolaError("The levels that at= names do not occur together.")
        self._shares = (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300))[
            self._exist
        ]
        self.levels = list(itertools.compress(levels, self._exist))  # of each margin, by name

    def variable(self, name: str) -> str:
        known = self.values
        bare = re.sub(r"^(?:C|factor|as\.factor)\((.*)\)$", r"\1", str(name).strip()).strip("`")
        if (found := bare if bare in known else {key(x): x for x in known}.get(key(bare))) is None:
            raise unknown("variable of the formula's fixed part", name, known)
        return found

    def listed(self, names: Names) -> list[str]:
        several = isinstance(names, str) and names not in self.values
        parts = re.split("[:*]", str(names)) if several else names
        return [self.variable(name) for name in ([parts] if isinstance(parts, str) else parts)]

    def margins(self, part: str = "mean", moved: Mapping[str, float] = {}) -> Margins:
        """Of one formula's design, perhaps with some covariates `moved` by so much."""
        cells = self.cells | {
            x: Column.of_numbers(self.cells[x].values + h) for x, h in moved.items()
        }
        found = self._frame.designs[part].at(Table.of(cells.items()))
        columns = np.c_[found.X, found.offset].reshape(len(self._exist), self._shares.shape[1], -1)
        averages = np.einsum("mc,mck->mk", self._shares, columns[self._exist])
        return Margins(averages[:, :-1], averages[:, -1])

    def _weights(self, cells: int) -> Array:
        """A nested factor's levels share their own outer level's weight."""
        weights = np.ones(cells)
        for inner, (outer, within) in self._nests.items():
            homes = [within.get(level) for level in self.values[inner].texts]
            pairs = zip(self.cells[inner].texts, self.cells[outer].texts, strict=True)
            weights *= [1 / homes.count(b) if within.get(a) == b else 0 for a, b in pairs]
        return weights

    @property
    def note(self) -> str:
        others, frame = [name for name in self.values if name not in self.names], self._frame
        averaged = [name for name in others if len(self.values[name]) > 1]
        held = ", ".join(f"{x} = {_texts(self.values[x])[0]}" for x in others if x not in averaged)
        terms = frame.designs["mean"].parts.values()
        read = [{x for part in term for x in variables(part, frame.table)} for term in terms]
        crossed = set(averaged) - self._nests.keys() - {x for x, _ in self._nests.values()}
        mixed = any(term & set(self.names) and term & crossed for term in read)
        nested = ", ".join(f"{a!r} within {b!r}" for a, (b, _) in self._nests.items())
        over = quoted(averaged)
        sentences = {
            f"They are averaged over the levels of {over}, with equal weights.": averaged,
            f"The levels of a nested factor are taken within their own: {nested}.": nested,
            "Those interact with this factor, so the averages may mislead.": mixed,
            f"They are taken at {held}.": held,
            "They leave out the extra zeros.": "zero" in frame.designs and not self._zeros,
            "They include the extra zeros.": self._zeros,
            AT_ZERO: frame.blocks,
        }
        return " ".join(sentence for sentence, applies in sentences.items() if applies)


def _values(frame: Frame, design: Design) -> dict[str, Column]:
    """A factor's levels, or a covariate's mean. As in emmeans, two values count equally."""
    table, values = frame.table, {}
    codes = {code for term in design.parts.values() for code in term}
    for name, heading in variables(design.text, table).items():
        if levels := design.levels.get(name):
            values[name] = Column.of_levels(np.arange(len(levels)), levels)
            continue
        column = table.columns[heading]
        numbers = column.values if column.kind is Kind.DATE else table.numbers(heading)
        at = np.array([np.average(numbers, weights=frame.frequencies)])
        if len(both := np.unique(numbers)) == 2:  # in a plain term, their midpoint does as well
            plain = all(x.strip("`") == name for x in codes if name in variables(x, table))
            at = both.mean(keepdims=True) if plain else both
        values[name] = Column.of_numbers(at)
    return values


def _texts(column: Column) -> list[str]:
    """A level has all its digits, and a covariate as many as tell its values apart."""
    if column.kind is not Kind.NUMBER or column.origin is not Origin.DECLARED:
        return column.texts
    short = [f"{x:.6g}" for x in column.values]
    return short if len(set(short)) == len(short) else column.texts


def _nests(frame: Frame, design: Design) -> dict[str, tuple[str, dict[str, str]]]:
    """Each factor whose every level lies in one level of another: that factor, and those levels."""
    texts = {name: frame.table.texts(frame.table.named(name)) for name in design.levels}
    found, by_size = {}, sorted(texts, key=lambda name: len(design.levels[name]))
    for outer, inner in itertools.combinations(by_size, 2):  # so the finest outer one comes last
        pairs, sizes = set(zip(texts[inner], texts[outer], strict=True)), len(design.levels[outer])
        if 1 < sizes < len(design.levels[inner]) == len(pairs):
            found[inner] = outer, dict(pairs)
    return found
