"""A row of the benchmarks' table."""

from collections.abc import Callable, Iterator

from benchmarks.timing import Timer

Row = tuple[str, str, str, str]  # work, hola, beside, ratio
Rows = Iterator[Row]
Peers = Callable[[str], Timer]


def duration(seconds: float) -> str:
    unit, name = next(((u, n) for u, n in ((1, "s"), (1e-3, "ms")) if seconds >= u), (1e-6, "µs"))
    return f"{seconds / unit:.3g} {name}"


def faster(what: str, ours: float, peer: str, theirs: float) -> Row:
    ratio = f"{theirs / ours:,.{int(theirs < 100 * ours)}f}× as fast"
    return what, duration(ours), f"{peer}: {duration(theirs)}", ratio


def times(what: str, ours: float, peer: str, theirs: float) -> Row:
    return what, duration(ours), f"{peer}: {duration(theirs)}", f"{ours / theirs:.2f}× the time"
