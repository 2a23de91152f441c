"""The samples' sizes in a screen of counts, such as their depths of sequencing."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from hola._base.errors import HolaError
from hola._regression.parsing import Parsed
from hola._screen.responses import Responses
from hola._tables.table import Table

Sizes: TypeAlias = str | Sequence[float] | np.ndarray | None

COLUMN = "(size of the sample)"
_ENOUGH = 50  # responses, most of which are taken not to differ
_LISTED = 24


def with_sizes(
    parts: Parsed, table: Table, responses: Responses, sizes: Sizes, log_of_counts: bool
) -> tuple[Parsed, Table]:
    """With the sizes in the table's `COLUMN`, and as an offset in the formula."""
    auto = isinstance(sizes, str) and sizes == "auto"
    has_offset = bool(re.search(r"\boffset\s*\(", parts.fixed or ""))
    if sizes is None or auto and (has_offset or not log_of_counts):
        return parts, table
    if not log_of_counts:
        raise HolaError("sizes= is for Poisson or negative binomial counts, with the log link.")
    if auto:
        sizes, note = _estimated(responses)
        table = table.noting(note)
        if sizes is None:
            return parts, table
    name = table.named(sizes) if isinstance(sizes, str) else COLUMN
    table = table.with_column(COLUMN, table.columns[name] if isinstance(sizes, str) else sizes)
    table.require(~(table.numbers(COLUMN) <= 0), name, "a size must be positive")
    return parts._replace(fixed=f"{parts.fixed or 1} + offset(log(`{COLUMN}`))"), table


def _estimated(responses: Responses) -> tuple[np.ndarray | None, str]:
    """By the median of ratios (Anders and Huber, 2010); or with many zeros, by the totals."""
    values = responses.values
    whole = values[np.all(np.isfinite(values) & (values >= 0), axis=1) & values.any(axis=1)]
    if len(whole) < _ENOUGH:
        return None, (
            f"The samples were taken to be of one size: to estimate their sizes takes {_ENOUGH} "
            f"complete responses, and there are {len(whole)}. Give any sizes by sizes= or --sizes."
        )
    counted = whole.any(axis=0)  # a sample with no counts has no size, and says nothing
    whole, sizes = whole[:, counted].astype(float), np.full(len(counted), np.nan)
    logs = np.log(whole[whole.all(axis=1)])
    if len(logs) >= _ENOUGH:
        found, how = np.median(logs - logs.mean(axis=1, keepdims=True), axis=0), "median of ratios"
    else:
        found, how = np.log(whole.sum(axis=0)), "totals"
    sizes[counted] = found = np.exp(found - found.mean())
    pairs = zip(responses.samples, sizes, strict=True)
    listed = ", ".join(f"{name} {x:.3g}" if x > 0 else f"{name} has no counts" for name, x in pairs)
    listed = listed if len(sizes) <= _LISTED else f"from {found.min():.3g} to {found.max():.3g}"
    return sizes, f"The samples' sizes, by the {how}, are an offset: {listed}."
