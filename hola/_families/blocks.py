"""Long data, laid out as the rows that the grouped families take."""

from collections.abc import Mapping

import numpy as np

from hola._base.errors import HolaError

_FOLD_FROM = 2000  # padded entries; fewer cost little, and compile to one native function
_ROW_COST = 4  # the work that a row takes, beside that of its entries, in entries
_WORTHWHILE = 0.4  # the folded work to the unfolded


def blocks(groups: object, data: Mapping[str, object], fold: bool = False) -> dict[str, np.ndarray]:
    """Long data as one row for each group, padded with zeros, and the entry "present".

    Groups keep the order in which they first appear, and so do the rows in each.

    With `fold`, where a few long groups would make it mostly padding, they take several rows each.
    The entry "folded" then replaces "present", so that only a model that expects it can run.

    >>> import hola
    >>> hola.blocks(["a", "b", "a"], {"y": [1, 2, 3]})["y"]
    array([[1., 3.],
           [2., 0.]])
    """
    places: dict[object, int] = {}
    labels = np.asarray(groups).tolist()
    if np.ndim(labels) != 1 or not labels or any(x is None or x != x for x in labels):
        raise HolaError("groups must have one value, and no missing one, for each row.")
    codes = np.array([places.setdefault(label, len(places)) for label in labels])
    sizes = np.bincount(codes)
    within = np.empty(len(codes), int)
    within[np.argsort(codes, kind="stable")] = np.concatenate([*map(np.arange, sizes)])
    width = _cheapest_width(sizes) if fold else sizes.max()
    rows = -(-sizes // width)
    row, column = (np.cumsum(rows) - rows)[codes] + within // width, within % width
    marks, wide = {"folded" if rows.max() > 1 else "present": 1.0 + (within >= width)}, {}
    for name, entry in {**data, **marks}.items():
        values = np.asarray(entry, float)
        if values.shape[:1] != codes.shape:
            raise HolaError(
                f"The entry {name!r} has shape {values.shape}, but there are {len(codes)} rows."
            )
        wide[name] = np.zeros((rows.sum(), width, *values.shape[1:]))
        wide[name][row, column] = values
    return wide


def _cheapest_width(sizes: np.ndarray) -> int:
    widths = np.unique(sizes)
    work = np.array([np.sum(-(-sizes // width)) * (width + _ROW_COST) for width in widths])
    worth = len(sizes) * widths[-1] >= _FOLD_FROM and work.min() < _WORTHWHILE * work[-1]
    return int(widths[work.argmin() if worth else -1])
