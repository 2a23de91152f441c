"""One HTML file that holds a whole analysis, and needs no network."""

import dataclasses
import importlib.resources
import io
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hola import __version__
from hola._base.display import Summary, number, printable
from hola._tables.table import Table
from hola.meta._output.references import REFERENCES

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
    folded: Summary = Summary.of("")  # tables that most readers can do without

    def html(self) -> bytes:
        import jinja2

        source = (
            importlib.resources.files("hola.meta._output")
            .joinpath("report.html")
            .read_text("utf-8")
        )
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
    cells = [shown_cells(table, name) for name in columns]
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


def shown_cells(table: Table, name: str) -> list[str]:
    """A column's text. A number that a program wrote out in full is cut to six digits."""
    long = lambda text: re.fullmatch(r"-?\d*[.,]\d{7,}(e[+-]?\d+)?", text, re.IGNORECASE)
    return [f"{float(x.replace(',', '.')):.6g}" if long(x) else x for x in table.texts(name)]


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
