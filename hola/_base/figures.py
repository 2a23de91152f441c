"""What all of hola's plots share."""

import contextlib
import io
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from hola._base.display import printable
from hola._base.errors import HolaError, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which differ under colour blindness; line styles differ in print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
STYLES = ("-", "--", "-.", ":")
GREY = "#666666"
FORMATS = ("png", "svg", "pdf")


def axes(ax: "Axes | None", size: tuple[float, float] = (6.0, 4.0)) -> "Axes":
    """`ax` without its top and right lines; for None, that of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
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


def picture(ax: "Axes", path: str | os.PathLike[str]) -> bytes:
    """The figure in the format that `path` names."""
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `fonts_for` has said so, once
        ax.figure.figure.savefig(content, format=plot_format(path), dpi=200, bbox_inches="tight")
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
