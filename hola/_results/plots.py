"""Plots of profiles, and what all of hola's plots share."""

import contextlib
import io
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hola._errors import HolaError, check_level, warn
from hola._results.display import number, percent, printable
from hola._results.inference import method_name

if TYPE_CHECKING:
    from hola._results.profile import Profile

# Okabe and Ito's colours, which differ under colour blindness; line styles differ in print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
STYLES = ("-", "--", "-.", ":")
GREY = "#666666"
FORMATS = ("png", "svg", "pdf")


def axes(ax: Any, size: tuple[float, float] = (6.0, 4.0)) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """`text` as matplotlib will show it unchanged, and not as mathematics."""
    return printable(text).replace("$", r"\$")


def typeset(figure: str) -> str:
    """A formatted number with a true minus sign and infinity."""
    return figure.replace("inf", "∞").replace("-", "−")


def plot_format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FORMATS:
        raise HolaError(
            f"A plot's file must end in .png, .svg or .pdf, and {os.fspath(path)} does not."
        )
    return suffix


def picture(ax: Any, path: str | os.PathLike[str]) -> bytes:
    """The figure in the format that `path` names."""
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `fonts_for` has said so, once
        ax.figure.savefig(content, format=plot_format(path), dpi=200, bbox_inches="tight")
    return content.getvalue()


def fonts_for(text: str) -> list[str]:
    """The usual font, then any installed ones that it takes to draw `text`."""
    from matplotlib import font_manager, ft2font

    def lacking(path: str, wanted: set[str]) -> set[str]:
        font = ft2font.FT2Font(path)
        return {c for c in wanted if not font.get_char_index(ord(c))}

    usual = font_manager.findfont(font_manager.FontProperties())
    fonts, wanted = [font_manager.get_font(usual).family_name], lacking(usual, set(printable(text)))
    installed = font_manager.fontManager.ttflist if wanted else []
    for entry in sorted(installed, key=lambda f: ("Sans" not in f.name, f.weight != 400, f.name)):
        if wanted and "Last Resort" not in entry.name:
            with contextlib.suppress(OSError, RuntimeError):
                if (left := lacking(entry.fname, wanted)) != wanted:
                    fonts, wanted = [*fonts, entry.name], left
    if wanted:
        some = "".join(sorted(wanted))[:8]
        warn(f"No installed font can draw {some!r} in a plot. Install one, such as Noto.")
    return [*dict.fromkeys(fonts), "sans-serif"]


def _cut(level: float) -> float:
    from scipy.special import ndtri

    return float(ndtri((1 + check_level(level)) / 2))


def _figure(value: float) -> str:
    return typeset(number(value, 3))


def _limits(ends: Any) -> str:
    return f"({_figure(ends.lower)}, {_figure(ends.upper)})"


def plot_statistics(profile: "Profile", ax: Any, level: float) -> Any:
    cut, order = _cut(level), np.argsort(profile.values)
    ax = axes(ax)
    curves = {m: z for m, z in (("rstar", profile.rstar), ("r", profile.r)) if z is not None}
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


def plot_deviances(profiles: list["Profile"], ax: Any, level: float) -> Any:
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
