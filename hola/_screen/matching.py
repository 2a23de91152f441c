"""Which of a matrix's rows or columns are the samples, by the names that both sides give them."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

from hola._base.errors import HolaError, quoted
from hola._tables.numbers import is_number
from hola._tables.table import Table, key

_UNNAMED = re.compile(r"|column 1|Unnamed: 0|\.\.\.1|index")
_NUMBERING, _CODES, _WORDS = range(3)  # how far a match of such names can be trusted


class Names(NamedTuple):
    """A list that may name the samples: a column, a frame's index, or the headings."""

    texts: Sequence[str]
    heading: str = ""
    across: bool = False  # they are the headings

    @property
    def is_unnamed(self) -> bool:
        return not self.across and bool(_UNNAMED.fullmatch(self.heading))

    @property
    def are_numbers(self) -> bool:
        return all(map(is_number, self.texts))

    @property
    def are_a_count(self) -> bool:
        count = len(self.texts)
        return any(set(self.texts) == {*map(str, range(k, k + count))} for k in (0, 1))


class Match(NamedTuple):
    ours: Names  # in the table of samples
    theirs: Names

    @property
    def lacking(self) -> list[str]:
        known = set(self.theirs.texts)
        return [name for name in self.ours.texts if name not in known]

    @property
    def places(self) -> list[int]:
        known = {name: k for k, name in enumerate(self.theirs.texts)}
        return [known[name] for name in self.ours.texts]

    @property
    def others(self) -> list[str]:
        known = set(self.ours.texts)
        return [name for name in self.theirs.texts if name not in known]

    @property
    def trust(self) -> int:
        if not self.ours.are_numbers:
            return _WORDS
        return _NUMBERING if self.ours.is_unnamed or self.theirs.is_unnamed else _CODES

    @property
    def is_by_chance(self) -> bool:
        """The numbers 1 to 6 are among any row numbers, and ages are among any genes' codes."""
        numbers = [name for name in self.others if is_number(name)]
        alike = key(self.ours.heading) == key(self.theirs.heading) and not self.theirs.across
        if self.trust == _WORDS or not numbers or alike and self.trust == _CODES:
            return False
        return self.ours.are_a_count or not (self.theirs.across or alike)


def match(samples: Table, offered: Sequence[Names], what: str) -> Match | None:
    """The one that can be trusted most; or None, if the two sides have no name in common."""
    own = [Names([*map(str, samples.index)])] if samples.index is not None else []
    own += [Names(samples.texts(name), name) for name in samples.columns]
    pairs = [Match(a, b) for a in own if len(set(a.texts)) == len(samples) for b in offered]
    pairs = [x for x in pairs if len(x.lacking) < len(samples) and not x.is_by_chance]
    # Rows that pandas numbered come before columns that it numbered.
    rank = lambda x: (x.trust, not x.lacking, x.trust > _NUMBERING or not x.theirs.across)
    pairs = [x for x in pairs if not x.lacking or 2 * len(x.lacking) <= len(samples)]
    if not pairs:
        return None
    top = max(map(rank, pairs))
    best, *rivals = sorted((x for x in pairs if rank(x) == top), key=lambda x: len(x.lacking))
    if best.lacking:
        cause = f"They lack {quoted(best.lacking)}."
        raise HolaError(f"The {what} cannot be matched with the samples by name. {cause}")
    for other in rivals:
        if (other.theirs.across, other.places) != (best.theirs.across, best.places):
            raise HolaError(
                f"The {what} can be matched with the samples in two ways: {_described(best)}, or "
                f"{_described(other)}. Give the samples names that nothing else has."
            )
    # A table gives a number to a heading that comes again.
    counts = collections.Counter(x.removesuffix(" (2)") for x in best.theirs.texts)
    if twice := [name for name in best.ours.texts if counts[name] > 1]:
        raise HolaError(f"The {what} have the samples {quoted(twice)} twice.")
    return best


def _described(found: Match) -> str:
    side = "columns" if found.theirs.across else "rows"
    return f"their {side} with the samples' {found.ours.heading or 'index'!r}"
