"""A row of the benchmarks' table."""

from collections.abc import Callable, Iterator

from benchmarks.timing import Timer

Rows = Iterator[tuple[str, str, str, str, str]]  # work, hola, beside, ratio, target
Peers = Callable[[str], Timer]


def duration(seconds: float) -> str:
    unit, name = next(((u, n) for u, n in ((1, "s"), (1e-3, "ms")) if seconds >= u), (1e-6, "µs"))
    return f"{seconds / unit:.3g} {name}"


def faster(
    what: str, ours: float, peer: str, theirs: float, target: str
) -> tuple[str, str, str, str, str]:
    ratio = theirs / ours
    return (
        what,
        duration(ours),
        f"{peer}: {duration(theirs)}",
        f"{ratio:,.{int(ratio < 100)}f}× as fast",
        target,
    )


def times(
    what: str, ours: float, peer: str, theirs: float, target: str
) -> tuple[str, str, str, str, str]:
    return (
        what,
        duration(ours),
        f"{peer}: {duration(theirs)}",
        f"{ours / theirs:.2f}× the time",
        target,
    )
