"""Rows that sum up the others and are no data, known by their labels or by their values."""

import re
from collections.abc import Sequence

import numpy as np

from hola._tables.notes import Omission
from hola._tables.table import Table

_CORE = re.compile(
    r"(sub)?totals?|overall|pooled|combined|summary|subgroup|all|model|diamond|random|fixed|common"
    r"|average|meta(analysis)?"
)
_COMPANY = re.compile(
    r"grand|sub|(effect|estimate|result|trial)s?|study|studies|analysis|weighted|mean|size|es|irr"
    r"|[orh]r|[sw]?md|rd|odds|risk|hazard|rate|ratio|difference|proportion|prevalence|dl|iv|mh|peto"
    r"|(re)?ml|[rfe]e|hk(sj)?|ci|of|the|for|included|inverse|variance|equal|[dlivmhnk]"
)
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
_STATISTIC = re.compile(
    r"(grand )?(sum|mean|median|min(imum)?|max(imum)?|count|variance|s\.?[de]\.?m?|std?\.? ?dev\.?"
    r"|standard (deviation|error)):?",
    re.IGNORECASE,
)
_FOOT = 8  # rows at the end of a table, among which its summaries and footnotes are looked for
_FEWEST = 3  # rows above a total


def _words(label: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"[(\[].*", "", label).casefold()))


def says_summary(label: str) -> bool:
    """Made of nothing but such words. Overall (1990) and the TOTAL trial are studies."""
    plain = all(_CORE.fullmatch(word) or _COMPANY.fullmatch(word) for word in _words(label))
    return bool(label) and plain and hints_at_summary(label)


def hints_at_summary(label: str) -> bool:
    return not label or any(map(_CORE.fullmatch, _words(label))) and not _YEAR.search(label)


def looks_like_a_study(label: str) -> bool:
    return bool(_YEAR.search(label))


def sums_of_others(counts: np.ndarray, labels: Sequence[str]) -> list[int]:
    """Rows of counts (rows × columns) that add up a run of rows beside them, or all the others.

    Two columns can add up by chance, so they need a longer run or a telling label.
    """
    found: list[int] = []
    total, run, length = np.zeros(counts.shape[1]), np.zeros(counts.shape[1]), 0
    below = counts[1:].sum(axis=0)
    for k, row in enumerate(counts):
        few = 2 if hints_at_summary(labels[k]) and any(labels) or len(row) > 2 else 3
        last, kept = k == len(counts) - 1, k - len(found)
        ends_run = length >= few and (row == run).all() and (few == 2 or last)
        if (
            ends_run
            or (kept >= few and (row == total).all() and (few == 2 or last))
            or (k == 0 and len(counts) > few and (row == below).all())
        ) and not (looks_like_a_study(labels[k]) or labels[k] and labels[k] == labels[k - 1]):
            found.append(k)
            run, length = 0 * run, 0
        else:
            total, run, length = total + row, run + row, length + 1
    return found


def totals_at_the_end(table: Table) -> tuple[list[int], list[str], str]:
    """The rows that are called a summary and add up a column; notes on them; and any doubt.

    A row with only one of those two signs stays, and is doubted. Footnotes may stand below them.
    """
    numbers = [column.values for column in table.columns.values() if column.is_numeric]
    if len(table) <= _FEWEST or not numbers:
        return [], [], ""
    values, labels, end = np.transpose(numbers), dict[int, str](), len(table)
    while end > max(_FEWEST, len(table) - _FOOT):
        if label := _summary_label(table, end - 1):
            labels[end - 1] = label
        elif not np.isnan(values[end - 1]).all():
            break
        end -= 1
    totals = [k for k in labels if _columns_summed(values[:end], values[k])]
    notes: list[str] = [
        Omission(f"Left out: {table.place(k)}, {labels[k]!r}, which adds up the others.")
        for k in totals
    ]
    doubted = sorted(k for k in labels if k not in totals and not np.isnan(values[k]).all())
    if not labels and _columns_summed(values[: end - 1], values[end - 1]) > 1:
        doubted = [end - 1]
    places = " and ".join(map(table.place, doubted))
    doubt = (
        f"The end of the table, at {places}, looks like a summary of the others. If so, remove it."
    )
    return totals, notes, doubt * bool(doubted)


def _summary_label(table: Table, k: int) -> str:
    """A cell of that row which says that it is a summary, and which no other row has."""
    for column in table.columns.values():
        text = cell if isinstance(cell := column.cells[k], str) else ""
        if (_STATISTIC.fullmatch(text) or says_summary(text)) and column.texts.count(text) == 1:
            return text
    return ""


def _columns_summed(body: np.ndarray, row: np.ndarray) -> int:
    """How many of the row's numbers add up their columns, to the digits that are usually shown."""
    enough = np.count_nonzero(np.nan_to_num(body), axis=0) >= _FEWEST
    return int(np.sum(enough & np.isclose(np.nansum(body, axis=0), row, 1e-3, 0)))
