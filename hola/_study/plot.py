"""A study's results along one setting."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from hola._base.figures import COLOURS, GREY, STYLES, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Record: TypeAlias = Mapping[str, Any]


def plot_study(
    scenarios: Sequence[Record],
    level: float,
    records: list[Record],
    x: str | None,
    ax: "Axes | None",
) -> "Axes":
    ax = axes(ax)
    settings = [scenarios[record["scenario"]] for record in records]
    varying = [name for name in settings[0] if len({s[name] for s in settings}) > 1]
    x = x or next(reversed(varying), None)
    lines: dict[tuple[str, str], list[Any]] = {}
    for record, setting in zip(records, settings, strict=True):
        rest = "".join(f", {name} = {setting[name]}" for name in varying if name != x)
        place = record["method"] if x is None else setting[x]
        place = literal(place) if isinstance(place, str) else place
        lines.setdefault((record["method"], rest), []).append(
            (place, record["value"], record["mc_error"])
        )
    looks = zip(itertools.cycle(COLOURS), itertools.cycle("os^vDPX*h"))
    look = dict(zip(dict.fromkeys(method for method, _ in lines), looks, strict=False))
    style = dict(zip(dict.fromkeys(rest for _, rest in lines), itertools.cycle(STYLES)))
    for (method, rest), points in lines.items():
        places, values, errors = zip(*points, strict=True)
        ax.errorbar(
            places,
            values,
            2 * np.array(errors),
            color=look[method][0],
            marker=look[method][1],
            linestyle=style[rest],
            markersize=3.5,
            linewidth=1.2,
            elinewidth=0.6,
            label=literal(method + rest),
        )
    quantities = {record["quantity"] for record in records}
    quantity = quantities.pop() if len(quantities) == 1 else "rejection rate"
    nominal = {"coverage": level, "bias": 0, "underestimation": 0.5}.get(quantity, 1 - level)
    if quantity != "median length":
        ax.axhline(nominal, color=GREY, linewidth=0.8, linestyle=":", zorder=0)
    ax.set(
        xlabel=literal(x or ""),
        ylabel=literal(f"{quantity.capitalize()}, {records[0]['parameter']}"),
    )
    if x is not None:
        ax.legend(frameon=False, fontsize=8, ncols=1 + len(lines) // 6)
    return ax
