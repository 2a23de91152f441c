"""The forest plot."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from hola._errors import HolaError
from hola._results.display import number, percent, printable
from hola._results.plots import COLOURS, GREY, axes, literal, typeset
from hola._types import Array

if TYPE_CHECKING:
    from hola.meta._analysis import MetaAnalysis

_MAX_STUDIES = 500
_LABEL = 44  # characters on a line
_ROW = 0.23  # inches


def forest(result: "MetaAnalysis", ax: Any) -> Any:
    """In a meta-regression the methods' rows are of a coefficient, so fitted values stand in."""
    from scipy.special import ndtri

    studies, level = result.studies, result.question.level
    if result.k > _MAX_STUDIES:
        raise HolaError(f"A forest plot shows at most {_MAX_STUDIES} studies.")
    methods = result.methods if result._plain else {}
    reach = ndtri((1 + level) / 2) * np.sqrt(studies.v)
    pooled = [(row.estimate, row.lower, row.upper) for row in methods.values()]
    rows = np.array([*np.c_[studies.y, studies.y - reach, studies.y + reach], *pooled])
    lines = [
        textwrap.wrap(printable(text), _LABEL, max_lines=2, placeholder="…")
        for text in studies.labels
    ]
    lines += [
        [result.names[key] + ("" if row.status.sound else " (!)")] for key, row in methods.items()
    ]
    heights = np.array([1 + 0.65 * (len(label) > 1) for label in lines])
    places = np.cumsum(heights) - heights / 2 + (np.arange(len(rows)) >= result.k)
    bottom = places[-1] + 0.8
    width = 5.6 + 0.07 * max(len(line) for label in lines for line in label or [""])
    ax = axes(ax, (width, 1.0 + _ROW * bottom))
    limits = _limits(rows[: result.k], rows[result.k :], result.question.null * result._plain)

    colours = ["black"] * result.k + [COLOURS[key == result.recommended] for key in methods]
    ax.hlines(places, *np.clip(rows[:, 1:], *limits).T, colors=colours, linewidth=1.1)
    for side, marker in ((0, "<"), (1, ">")):
        cut = (rows[:, 1 + side] - limits[side]) * (2 * side - 1) > 0
        ax.scatter(
            np.full(cut.sum(), limits[side]),
            places[cut],
            16,
            np.array(colours)[cut],
            marker=marker,
            clip_on=False,
        )
    sizes = 8 + 60 * result.weights / result.weights.max()
    ax.scatter(studies.y, places[: result.k], sizes, "black", marker="s", linewidths=0, zorder=3)
    if methods:
        ax.scatter(
            rows[result.k :, 0], places[result.k :], 26, colours[result.k :], marker="D", zorder=3
        )
        ax.axhline(places[result.k] - 1, color=GREY, linewidth=0.6)
    else:
        ax.scatter(
            result.fitted,
            places,
            26,
            "white",
            marker="D",
            edgecolors=COLOURS[0],
            zorder=4,
            label="Fitted",
        )
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, borderaxespad=0, fontsize=9
        )
    ax.axvline(result.question.null * result._plain, color=GREY, linewidth=0.8, linestyle=":")

    ax.set(xlim=limits, ylim=(bottom, -0.3))
    ax.spines["left"].set_visible(False)
    ax.set_yticks(places, ["\n".join(map(literal, label)) for label in lines], fontsize=9)
    shown = studies.back(rows) if studies.shown_as else rows
    right = ax.secondary_yaxis("right")
    right.set_yticks(places, _texts(shown, result.k), fontsize=9)
    right.spines["right"].set_visible(False)
    for side in (ax, right):
        side.tick_params(axis="y", length=0, pad=8)
        for label, key in zip(side.get_yticklabels()[result.k :], methods, strict=True):
            label.set_fontweight("bold" if key == result.recommended else "normal")
    ax.annotate(
        f"Estimate ({percent(level)} interval)",
        (1, 1),
        (8, 2),
        "axes fraction",
        "offset points",
        fontsize=9,
        style="italic",
    )
    ax.set_xlabel((studies.shown_as or studies.measure).capitalize())
    if studies.shown_as:
        _back_transformed_ticks(
            ax, studies.back(np.array(limits)), studies.shown_as == "correlation"
        )
    return ax


def _limits(studies: Array, methods: Array, null: float) -> tuple[float, float]:
    """Every estimate is in view, but no one wide interval squeezes the others."""
    centres = np.r_[studies[:, 0], null]
    ends = np.r_[studies[:, 1:].ravel(), methods[np.isfinite(methods)], null]
    room = max(np.ptp(centres), np.median(studies[:, 2] - studies[:, 1]))
    low, high = max(ends.min(), centres.min() - room), min(ends.max(), centres.max() + room)
    return low - 0.03 * (high - low), high + 0.03 * (high - low)


def _texts(rows: Array, studies: int) -> list[str]:
    typical = np.median(rows[:studies, 2] - rows[:studies, 1])
    decimals = max(2, 1 - int(np.floor(np.log10(typical)))) if typical < 100 else 0

    def text(x: float) -> str:
        plain = f"{x:.{decimals}f}" if decimals < 7 and abs(x) < 1e6 else number(x, 3)
        return typeset(plain)

    return ["{} ({}, {})".format(*map(text, row)) for row in rows]


def _back_transformed_ticks(ax: Any, limits: Array, correlation: bool) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator

    decades = 0 if correlation else np.log10(limits[1] / limits[0])
    steps = (1.0,) if decades > 3 else (1.0, 3.0) if decades > 2 else (1.0, 2.0, 5.0)
    locator = MaxNLocator(6) if decades < 0.9 else LogLocator(subs=steps, numticks=9)
    ticks = [x for x in locator.tick_values(*limits) if limits[0] < x < limits[1]]
    ax.set_xticks(
        (np.arctanh if correlation else np.log)(ticks),
        [typeset(f"{x:.3g}") for x in ticks],
    )
