"""A grouped model with its data, and what to say about them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hola import Array, Arrays, HolaError, Model
from hola._base.display import Summary
from hola._base.portable import Portable
from hola._tables.formula import check_rank
from hola.meta._grouped.cr2 import Cluster


class Component(NamedTuple):
    """A variance or a correlation."""

    value: Callable[[Arrays], Array]  # of the parameters
    name: str | None = None  # of its coordinate, if it is one
    limits: tuple[float, float] = (0.0, np.inf)


def parameter(name: str, *index: int) -> Component:
    place = f"[{','.join(map(str, index))}]" if index else ""
    return Component(lambda p: p[name][index], name + place)


def covariance_components(outcomes: Sequence[str], diagonal: bool) -> dict[str, Component]:
    """Those of a model with the matrix `T`, or if it is diagonal with the vector `tau2`."""
    found = {
        f"variance of {name}": parameter("tau2", k) if diagonal else parameter("T", k, k)
        for k, name in enumerate(outcomes)
    }

    def correlation(a: int, b: int) -> Component:
        value = lambda p: p["T"][a, b] / (p["T"][a, a] * p["T"][b, b]) ** 0.5
        return Component(value, None, (-1.0, 1.0))

    pairs = [] if diagonal else [(a, b) for b in range(len(outcomes)) for a in range(b)]
    return found | {
        f"correlation of {outcomes[a]} and {outcomes[b]}": correlation(a, b) for a, b in pairs
    }


@dataclasses.dataclass(frozen=True, eq=False)
class Setup(Portable):
    title: str
    model: Model
    data: Mapping[str, np.ndarray]
    terms: Sequence[str]  # the labels of beta
    components: Mapping[str, Component]
    rows: int
    groups: int
    measure: str
    shown_as: str | None  # for `leading`
    leading: Sequence[str]  # the terms that are pooled effects, and go in the headline
    columns: Mapping[str, str]  # by role
    notes: Sequence[str]
    read: Callable[[], Summary]
    description: str  # for the report
    df: Callable[[int], int] | None = None  # of a term's t test; None unless the model is normal
    cluster: Callable[[Arrays, int], Cluster] | None = None  # a group at given parameters, for CR2
    folded: Mapping[str, np.ndarray] | None = None  # `data` with less padding, for the fits


def check_grouped(X: np.ndarray, terms: Sequence[str], groups: int, column: str) -> None:
    if groups < 2:
        raise HolaError(
            f"Every row has the same {column!r}, so no variance between them can be estimated."
        )
    if len(X) <= len(terms):
        raise HolaError(f"{len(X)} rows are too few for {len(terms)} coefficients and a variance.")
    check_rank(X, list(terms))


def containment(
    X: np.ndarray, present: np.ndarray, random: Sequence[int] = ()
) -> Callable[[int], int]:
    """A term that varies only between groups, or has a `random` slope, has the groups' df."""
    outer = np.all((X[:, :1] == X) | (present[..., None] == 0), axis=(0, 1))
    between, within = len(X) - max(int(outer.sum()), 1), int(present.sum()) - X.shape[-1]
    return lambda k: between if outer[k] or k in random else within
