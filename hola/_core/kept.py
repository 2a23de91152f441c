"""A fit's simulated draws, with their scores, kept for whatever is asked of it next."""

import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from hola._base.types import Arrays
from hola._expectation.covariances import Cross

_RECALLED = 2**21  # entries of S


class Round(NamedTuple):
    """One round of draws, with a row for each of its blocks."""

    drawn: Arrays
    scores: np.ndarray  # where they were drawn: see `centred_scores`

    @property
    def size(self) -> int:
        return self.scores.size + sum(entry.size for entry in self.drawn.values())


class Kept:
    """The rounds that were drawn at each point. Without room, those at other points give way."""

    def __init__(self) -> None:
        self._lock = threading.Lock()  # threads that share a fit wait for each other's rounds
        self._rounds: dict[tuple[Hashable, int], Round] = {}
        self._results: dict[Hashable, Cross] = {}

    def recalled(
        self, points: Hashable, numbers: range, compute: Callable[[list[int]], list[Cross]]
    ) -> list[Cross]:
        """What each round gave there. The guard and more draws come back to the same points."""
        known = self._results
        missing = [number for number in numbers if (points, number) not in known]
        new = dict(zip(missing, compute(missing) if missing else [], strict=True))
        found = [new.get(number) or known[points, number] for number in numbers]
        if (len(known) + len(new)) * found[0].S.size > _RECALLED:
            self._results = {}
        self._results.update({(points, number): x for number, x in new.items()})
        return found

    def rounds(
        self,
        point: Hashable,
        numbers: list[int],
        make: Callable[[list[int]], list[Round]],
        room: int,
    ) -> list[Round]:
        """`make(numbers)` makes those that are missing. They are kept up to `room` values."""
        with self._lock:
            known = self._rounds
            missing = [number for number in numbers if (point, number) not in known]
            made = dict(zip(missing, make(missing) if missing else [], strict=True))
            for number, new in made.items():
                if (len(self._rounds) + 1) * new.size > room:
                    self._rounds = {k: x for k, x in self._rounds.items() if k[0] == point}
                if (len(self._rounds) + 1) * new.size <= room:
                    self._rounds[point, number] = new
            return [made.get(number) or known[point, number] for number in numbers]

    def __reduce__(self) -> tuple[type["Kept"], tuple[()]]:
        """A pickle holds none of them, since they can be drawn again."""
        return Kept, ()
