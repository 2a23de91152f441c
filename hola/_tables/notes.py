"""Notes on how a table was read. Those about data that were left out go beside the headline."""

from collections.abc import Iterable


class Omission(str):
    """A note that names a row, column or sheet which looks like data and was not used."""


def omissions(notes: Iterable[str]) -> list[str]:
    return [note for note in notes if isinstance(note, Omission)]


def remarks(notes: Iterable[str]) -> list[str]:
    """The other notes, which can wait until the end of the output."""
    return [note for note in notes if not isinstance(note, Omission)]
