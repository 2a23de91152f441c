"""A formula's random terms in a table: each row's group, and what the group's effects multiply."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hola._base.errors import HolaError
from hola._regression.parsing import RandomTerm
from hola._regression.timeline import Timeline
from hola._tables import formula as formulas
from hola._tables.factors import level_key
from hola._tables.table import Table

_FAR = 20  # standard deviations from 0, of a covariate with a random slope


class Block(NamedTuple):
    """Effects that are correlated with each other, and with no others. Each group has a set."""

    group: str
    levels: list[str]
    codes: np.ndarray  # each row's level
    effects: list[str]
    Z: np.ndarray  # rows × effects
    design: formulas.Design  # that they come from
    factors: tuple[str, ...] = ()
    columns: slice = slice(None)  # of that design
    origin: np.ndarray | float = 0.0  # that was taken from them
    timeline: Timeline | None = None  # if the levels are the times of some series

    def loadings(self, new: Table) -> np.ndarray:
        """Z for new rows."""
        return self.design.at(new, lenient=True).X[:, self.columns] - self.origin

    def codes_of(self, new: Table) -> np.ndarray:
        """With −1 for a group that was not fitted."""
        places = {level_key(x): k for k, x in enumerate(self.levels)}
        places |= {x: k for k, x in enumerate(self.levels)}
        names = group_names(new, self.factors)
        codes = [places.get(x, places.get(level_key(x), -1)) for x in names]
        return np.array(codes)


def group_names(table: Table, factors: Sequence[str]) -> list[str]:
    """For each row, the name of its combination of levels."""
    if len(factors) <= 1:
        return table.texts(table.named(factors[0])) if factors else [""] * len(table)
    escaped = ([x.replace(":", "::") for x in table.texts(table.named(name))] for name in factors)
    return [" : ".join(row) for row in zip(*escaped, strict=True)]


def blocks_of(table: Table, terms: Sequence[RandomTerm]) -> list[Block]:
    """Levels keep the order in which they first appear."""
    blocks = []
    for term in terms:
        if term.time:
            blocks.append(_series(table, term.factors, table.named(term.time), len(terms) == 1))
            continue
        group, places = ":".join(map(table.named, term.factors)), dict[str, int]()
        codes = [places.setdefault(x, len(places)) for x in group_names(table, term.factors)]
        design = formulas.design(term.effects, table)
        formulas.check_rank(design.X, design.labels)
        whole = Block(
            group, list(places), np.array(codes), design.labels, design.X, design, term.factors
        )
        alone = [
            whole._replace(effects=[x], Z=design.X[:, [k]], columns=slice(k, k + 1))
            for k, x in enumerate(design.labels)
        ]
        blocks += [_centred(whole)] if term.correlated else alone
    named = [(block.group, effect) for block in blocks for effect in block.effects]
    if twice := [pair for pair in named if named.count(pair) > 1]:
        group, effect = twice[0]
        raise HolaError(
            f"{group!r} has the random effect {effect!r} twice. Put the random effects in one "
            f"term, as (x | {group}), or give each its own, as (1 | {group}) + (0 + x | {group})."
        )
    return blocks


def _series(table: Table, factors: tuple[str, ...], time: str, alone: bool) -> Block:
    """A level for each time of each group, and idle ones that fill the rows of `Timeline` up."""
    line, codes = Timeline.of(table, time, group_names(table, factors), alone)
    levels = np.full(line.times.size, "", object)
    levels[codes] = group_names(table, (*factors, time))
    group = f"ar1({time}{' | ' * bool(factors)}{':'.join(map(table.named, factors))})"
    one = formulas.design(None, table)
    return Block(group, levels.tolist(), codes, one.labels, one.X, one, factors, timeline=line)


def _centred(block: Block) -> Block:
    """With the random intercept moved to where the data are, which is the same model.

    At the year 0, its correlation with a slope would differ from −1 by little more than rounding.
    """
    mean, sd, effects = block.Z.mean(axis=0), block.Z.std(axis=0), block.effects
    far = np.flatnonzero((np.abs(mean) > _FAR * sd) & (sd > 0))
    if "Intercept" not in effects or not len(far):
        return block
    origin = np.zeros(len(effects))
    origin[far] = [np.round(mean[k], -int(np.floor(np.log10(sd[k])))) for k in far]
    at = ", ".join(f"{effects[k]} = {origin[k]:.12g}" for k in far)
    names = [f"Intercept (at {at})" if x == "Intercept" else x for x in effects]
    return block._replace(effects=names, Z=block.Z - origin, origin=origin)


def check_identified(blocks: Sequence[Block], normal: bool, trials: np.ndarray | None) -> None:
    """`trials` are those of a binomial response."""
    for block in (block for block in blocks if block.timeline is None):
        group, largest = block.group, np.bincount(block.codes).max()
        if len(block.levels) < 2:
            raise HolaError(
                f"Every row has the same {group!r}, so no variance between them can be estimated."
            )
        if normal and largest <= sum(len(x.effects) for x in blocks if x.group == group):
            raise HolaError(
                f"No {group!r} has more than {largest} row{'s' * int(largest > 1)}, so its random "
                f"effects cannot be told from the residuals. Use (1 | {group}), or "
                f"ar1(time | {group}). For a variance at each time, add "
                'dispersion="~ factor(time)".'
            )
        if trials is not None and np.bincount(block.codes, trials).max() == 1:
            raise HolaError(
                f"Each {group!r} has one binary result, so its variance cannot be estimated."
            )
