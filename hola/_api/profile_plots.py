"""Plots of profiles."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from hola._api.answers import Interval, method_name
from hola._base.display import number, percent
from hola._base.errors import check_level
from hola._base.figures import COLOURS, GREY, STYLES, axes, literal, typeset
from hola._base.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Curves(Protocol):
    """What a plot needs of a `Profile`."""

    @property
    def interest(self) -> str: ...
    @property
    def estimator(self) -> str: ...
    @property
    def method(self) -> str: ...
    @property
    def estimate(self) -> Array: ...
    @property
    def values(self) -> Array: ...
    @property
    def r(self) -> Array: ...
    @property
    def rstar(self) -> Array | None: ...
    @property
    def _confint(self) -> Callable[..., Interval]: ...


def _cut(level: float) -> float:
    from scipy.special import ndtri

    return float(ndtri((1 + check_level(level)) / 2))


def _figure(value: Array) -> str:
    return typeset(number(value, 3))


def _limits(ends: Interval) -> str:
    return f"({_figure(ends.lower)}, {_figure(ends.upper)})"


def plot_statistics(profile: Curves, ax: "Axes | None", level: float) -> "Axes":
    cut, order = _cut(level), np.argsort(profile.values)
    ax = axes(ax)
    curves = {m: z for m, z in ((profile.method, profile.rstar), ("r", profile.r)) if z is not None}
    for (method, z), colour, style in zip(curves.items(), COLOURS, STYLES, strict=False):
        ends = profile._confint(level=level, method=method)
        label = f"{method_name(method, profile.estimator)}: {_limits(ends)}"
        ax.plot(profile.values[order], z[order], style, color=colour, label=label)
        for end, height in zip(ends, (cut, -cut), strict=True):
            if profile.values.min() < end < profile.values.max():
                ax.plot([end, end], [0, height], ":", color=colour, marker="o", markersize=3)
    ax.axhspan(-cut, cut, color="#F0F0F0", zorder=0)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.set(xlabel=literal(profile.interest), ylabel="Signed statistic")
    ax.margins(x=0)
    ax.legend(title=f"{percent(level)} intervals", frameon=False)
    return ax


def plot_deviances(profiles: Sequence[Curves], ax: "Axes | None", level: float) -> "Axes":
    cut = _cut(level) ** 2
    ax = axes(ax)
    for profile, colour, style in zip(profiles, COLOURS, STYLES, strict=False):
        ends, order = profile._confint(level=level, method="r"), np.argsort(profile.values)
        name = "ML" if profile.estimator == "ml" else f"{profile.estimator.capitalize()}-penalised"
        label = f"{name}: {_figure(profile.estimate)} {_limits(ends)}"
        ax.plot(profile.values[order], profile.r[order] ** 2, style, color=colour, label=label)
    ax.axhline(cut, color=GREY, linewidth=0.8, label=f"{percent(level)} cut-off")
    ax.set(
        xlabel=literal(profiles[0].interest),
        ylabel="Likelihood ratio statistic",
        ylim=(0, 2.2 * cut),
    )
    ax.margins(x=0)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9)
    return ax
