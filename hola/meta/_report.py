"""One HTML file that holds a whole analysis, and needs no network."""

import dataclasses
import importlib.resources
import inspect
import io
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hola import __version__
from hola.meta._references import REFERENCES
from hola.meta._tables.table import Table
from hola.toolkit import Summary, number, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True)
class Report:
    title: str
    headline: Sequence[str]
    notes: Sequence[str]
    figures: Mapping[str, Callable[[], "Axes"]]  # by caption
    tables: Summary
    data: Summary
    methods: str  # it cites the works in `REFERENCES` by their keys
    call: str

    def html(self) -> bytes:
        import jinja2

        source = importlib.resources.files("hola.meta").joinpath("report.html").read_text("utf-8")
        template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        page = template.from_string(source).render(
            report=self,
            figures={caption: _svg(draw, caption) for caption, draw in self.figures.items()},
            references=sorted(text for cited, text in REFERENCES.items() if cited in self.methods),
            version=__version__,
            printable=printable,
        )
        return page.encode(errors="replace")


def data_as_read(
    table: Table, labels: Sequence[str], columns: Sequence[str], computed: Mapping[str, np.ndarray]
) -> Summary:
    """The cells as the file had them, beside what was made of them."""
    cells = [table.texts(name) for name in columns]
    rows = [
        [
            label,
            str(table.rows[k]),
            *(x[k] for x in cells),
            *(number(x[k]) for x in computed.values()),
        ]
        for k, label in enumerate(labels)
    ]
    return Summary.of("", ["study", "row", *columns, *computed], rows)


def _svg(draw: Callable[[], "Axes"], salt: str) -> str:
    """matplotlib escapes the text. It stays text, so the reader's fonts supply any script."""
    import matplotlib.pyplot as plt

    as_text = plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": salt})
    with as_text, plt.ioff(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, content = draw().get_figure(), io.StringIO()
        assert isinstance(figure, plt.Figure)
        blank = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(content, format="svg", bbox_inches="tight", metadata=blank)
        plt.close(figure)
    text = content.getvalue()
    return text[text.index("<svg") :]


def python_call(function: Callable[..., object], arguments: Mapping[str, object]) -> str:
    """The call with those of `arguments` that are not defaults. A frame is shown by its name."""
    defaults = {p.name: p.default for p in inspect.signature(function).parameters.values()}
    shown = {
        name: repr(os.fspath(value) if isinstance(value, os.PathLike) else value)
        if isinstance(value, str | int | float | list | tuple | os.PathLike)
        else name
        for name, value in arguments.items()
        if value is not None
        and not (isinstance(value, str | int | float) and value == defaults.get(name))
    }
    listed = ", ".join(text if name == "data" else f"{name}={text}" for name, text in shown.items())
    return f"hola.meta.{function.__name__}({listed})"
