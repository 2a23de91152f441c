"""Draw a forest plot: columns of text on both sides of an axis of effects."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from hola._base.display import printable
from hola._base.figures import COLOURS, GREY, axes, fonts_for, literal
from hola.meta._output.effect_axis import label_effects
from hola.meta._output.forest_lines import Line, interval_texts, raw_columns
from hola.meta._reading.studies import Studies

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Lengths are in points.
_SIZE, _ROW, _GAP, _LABEL, _AXIS = 8.5, 14.0, 11.0, 175.0, 185.0
_ABOVE, _BELOW, _MARGIN = 32.0, 38.0, 5.0


def forest(
    lines: list[Line], studies: Studies, null: float, level: float, ax: "Axes | None"
) -> "Axes":
    """In a figure of its own every length is exact. The text lies around a user's axes."""
    fonts = fonts_for("".join(line.label for line in lines))
    width = functools.partial(_width, fonts=tuple(fonts))
    labels = [
        [line.label] if line.kind == "remark" else _wrapped(printable(line.label), tuple(fonts))
        for line in lines
    ]
    heights = np.array(
        [
            0.5 if x.kind == "gap" else 0.25 + 0.75 * len(t)
            for x, t in zip(lines, labels, strict=True)
        ]
    )
    places = np.cumsum(heights) - heights / 2
    left = {
        heading: [line.raw[k] if line.raw else "" for line in lines]
        for k, heading in enumerate(raw_columns(studies))
    }
    weights = ["" if line.weight is None else f"{100 * line.weight:.1f}%" for line in lines]
    right = dict([*[("Weight", weights)] * any(weights), interval_texts(lines, studies, level)])
    widths = {
        heading: _GAP + max(width(text, bold=True) for text in (*heading.split("\n"), *cells))
        for heading, cells in (left | right).items()
    }
    room = [
        width(text, bold=True)
        for x, t in zip(lines, labels, strict=True)
        for text in t
        if x.kind != "remark"
    ]
    remarks = max((width(line.label) for line in lines if line.kind == "remark"), default=0)
    before = max(max(room) + sum(widths[h] for h in left), remarks) + _GAP
    after = sum(widths[h] for h in right)
    ax = _frame(ax, before, after, _ROW * heights.sum())

    def write(text: str, side: int, offset: float, k: int | None, align: str) -> None:
        """On line `k`, or above them all."""
        kind = "heading" if k is None else lines[k].kind
        ax.annotate(
            "\n".join(map(literal, text.split("\n"))),
            (side, 0 if k is None else places[k]),
            (offset, 5 if k is None else 0),
            ax.get_yaxis_transform(),
            "offset points",
            ha=align,
            va="bottom" if k is None else "center_baseline" if "\n" not in text else "center",
            family=fonts,
            size=_SIZE,
            weight="bold" if kind in ("heading", "leading") else "normal",
            color=GREY if kind == "remark" else "black",
            annotation_clip=False,
        )

    for k, text in [(None, "Study"), *enumerate(map("\n".join, labels))]:
        write(text, 0, -before, k, "left")
    for side, columns, edge in ((0, left, -_GAP - sum(widths[h] for h in left)), (1, right, 0.0)):
        for heading, cells in columns.items():
            edge += widths[heading]
            for k, text in [(None, heading), *enumerate(cells)]:
                if text:
                    write(text, side, edge, k, "right")
    ax.set(xlim=_limits(lines, null), ylim=(heights.sum() + 0.3, 0), yticks=[])
    _marks(ax, lines, places)
    ax.axvline(null, color=GREY, linewidth=0.7, zorder=1)
    label_effects(ax, studies)
    ax.tick_params(labelsize=_SIZE)
    ax.xaxis.label.set_fontsize(_SIZE + 0.5)
    return ax


@functools.lru_cache(maxsize=4096)
def _width(text: str, fonts: tuple[str, ...], bold: bool = False) -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=list(fonts), size=_SIZE, weight="bold" if bold else "normal")
    return text_to_path.get_text_width_height_descent(text, font, False)[0] if text else 0.0


def _wrapped(label: str, fonts: tuple[str, ...]) -> list[str]:
    """On up to three lines, broken at a space if there is one. Some scripts have none."""
    lines: list[str] = []
    while _width(label, fonts) > _LABEL:
        fit = next(n for n in range(1, len(label) + 1) if _width(label[:n], fonts) > _LABEL) - 1
        if len(lines) == 2:
            return [*lines, label[: fit - 1] + "…"]
        cut = label.rfind(" ", fit // 2, fit + 1)
        lines.append(label[: cut if cut > 0 else fit])
        label = label[len(lines[-1]) :].lstrip()
    return [*lines, label]


def _frame(ax: "Axes | None", before: float, after: float, height: float) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        whole = np.array([before + _AXIS + after + 2 * _MARGIN, height + _ABOVE + _BELOW])
        corner, size = np.array([[before + _MARGIN, _BELOW], [_AXIS, height]]) / whole
        ax = plt.figure(figsize=tuple(whole / 72), layout="none").add_axes((*corner, *size))
    ax = axes(ax)
    ax.spines["left"].set_visible(False)
    return ax


def _marks(ax: "Axes", lines: list[Line], places: np.ndarray) -> None:
    limits = ax.get_xlim()
    heaviest = max(line.weight or 0.0 for line in lines if line.kind == "study")
    for line, place in zip(lines, places, strict=True):
        if not line.interval:
            continue
        centre, lower, upper = np.clip(line.interval, *limits)
        colour = {"study": "black", "leading": COLOURS[1], "prediction": COLOURS[1]}.get(
            line.kind, GREY
        )
        if line.kind in ("pooled", "leading"):
            ax.fill([lower, centre, upper, centre], place + np.array([0, 0.32, 0, -0.32]),
                    color=colour, linewidth=0, zorder=3)  # fmt: skip
        else:
            ax.hlines(place, lower, upper, colour, linewidth=0.9 if line.kind == "study" else 2)
        if line.kind == "study":
            area = 6 + 60 * (line.weight / heaviest if line.weight else 0.2)
            ax.scatter(centre, place, area, "black", marker="s", linewidths=0, zorder=3)
        if line.fitted is not None:
            ax.scatter(line.fitted, place, 20, "white", marker="D", edgecolors=COLOURS[0], zorder=4)
        for end, limit, marker in zip(line.interval[1:], limits, "<>", strict=True):
            if end < limits[0] and marker == "<" or end > limits[1] and marker == ">":
                ax.scatter(limit, place, 14, colour, marker=marker, linewidths=0, clip_on=False)


def _limits(lines: list[Line], null: float) -> tuple[float, float]:
    """Every estimate is in view, but no one wide interval squeezes the others."""
    studies = np.array([line.interval for line in lines if line.kind == "study"])
    centres = np.r_[studies[:, 0], null if np.isfinite(null) else []]
    ends = np.array([*centres, *(x for line in lines for x in line.interval if np.isfinite(x))])
    room = max(np.ptp(centres), np.median(studies[:, 2] - studies[:, 1]))
    low, high = max(ends.min(), centres.min() - room), min(ends.max(), centres.max() + room)
    return low - 0.03 * (high - low), high + 0.03 * (high - low)
