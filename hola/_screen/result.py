"""What a screen found."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hola._api.answers import Frozen, exceptions_note, method_name
from hola._api.summary import shown
from hola._base.display import Summary, percent, probability, status_note
from hola._base.errors import check_choice
from hola._base.figures import COLOURS, GREY, axes, literal
from hola._base.status import UNSOUND, Status, has
from hola._tables.writer import Record

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

NUMBERS = "estimate", "se", "lower", "upper", "statistic", "pvalue", "qvalue", "mc_error"
PLOTS = "volcano", "pvalues"
_SHOWN, _FALSE_DISCOVERIES = 10, 0.05


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Screen(Frozen):
    """Each array has an entry for each of `names`.

    Attributes:
        estimate: of the coefficient, on the scale of the link. A term of several has none.
        qvalue: the least false discovery rate at which that response is a discovery.
        methods: the method of each test, of which `method` is the commonest.
        sizes: of the samples, if they were estimated or given by `sizes=`.
    """

    term: str
    method: str
    estimator: str
    level: float
    notes: tuple[str, ...]
    names: Sequence[str]
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    statistic: np.ndarray
    pvalue: np.ndarray
    qvalue: np.ndarray
    mc_error: np.ndarray
    status: np.ndarray
    methods: np.ndarray
    sizes: np.ndarray | None

    def records(self) -> Iterator[Record]:
        columns = [getattr(self, name).tolist() for name in NUMBERS]
        rows = zip(self.names, self.status.tolist(), self.methods, *columns, strict=True)
        for name, status, method, *numbers in rows:
            yield {
                "response": name,
                **dict(zip(NUMBERS, numbers, strict=True)),
                "status": str(Status(status)),
                "method": method,
            }

    def to_frame(self) -> "pd.DataFrame":
        """A row for each response, under its name."""
        import pandas as pd

        frame = pd.DataFrame(
            {x: getattr(self, x) for x in NUMBERS}, pd.Index(self.names, name="response")
        )
        return frame.assign(
            status=[str(Status(x)) for x in self.status.tolist()], method=self.methods
        )

    def plot(self, kind: str = "volcano", ax: "Axes | None" = None) -> "Axes":
        """The p-values against the estimates; or for "pvalues", against uniform ones."""
        check_choice("kind of plot", kind, PLOTS)
        order, ax = np.argsort(self.pvalue)[: np.sum(~np.isnan(self.pvalue))], axes(ax)
        y = -np.log10(np.maximum(self.pvalue[order], 1e-300))
        if kind == "pvalues":
            x = -np.log10((np.arange(len(y)) + 0.5) / len(y))
            ax.axline((0, 0), slope=1, color=GREY, linewidth=1)
        else:  # an infinite estimate is drawn at the edge
            x = self.estimate[order]
            x = np.clip(x, *1.05 * np.abs(x[np.isfinite(x)]).max(initial=0) * np.array([-1, 1]))
        doubtful, found = has(self.status[order], UNSOUND), self.qvalue[order] <= _FALSE_DISCOVERIES
        for which, colour, mark, label in (
            (~doubtful & ~found, COLOURS[0], ".", "q above 0.05"),
            (~doubtful & found, COLOURS[1], ".", "q up to 0.05"),
            (doubtful, GREY, "x", "not sound"),
        ):
            if which.any():
                ax.plot(
                    x[which],
                    y[which],
                    mark,
                    color=colour,
                    markersize=3,
                    label=label,
                    rasterized=True,
                )
        ax.set_xlabel(literal(self.term) if kind == "volcano" else "−log₁₀ of a uniform p-value")
        ax.set_ylabel("−log₁₀ p")
        if len(order):
            ax.legend(frameon=False)
        return ax

    def _table(self) -> Summary:
        names = [x for x in ("estimate", "lower", "upper") if not np.isnan(getattr(self, x)).all()]
        rows = []
        for k in np.argsort(self.pvalue, stable=True)[:_SHOWN]:
            record = {name: getattr(self, name)[k] for name in NUMBERS}
            chances = probability(record["pvalue"]), probability(record["qvalue"])
            rows.append(
                [
                    self.names[k],
                    *(shown(record, x) for x in names),
                    *chances,
                    str(Status(int(self.status[k]))),
                ]
            )
        ends = f" and {percent(self.level)} intervals" * ("lower" in names)
        by = method_name(self.method, self.estimator)
        by = "the exact distribution" if self.method == "exact" else by
        title = f"Tests{ends} of {self.term} in {len(self.names):,} responses, by {by}"
        found = np.count_nonzero(self.qvalue <= _FALSE_DISCOVERIES)
        notes = [
            f"These have the smallest p-values. In all, {found:,} have a q-value of 0.05 or less."
        ]
        notes += [exceptions_note(self.methods[self.methods != ""]) if any(self.methods) else ""]
        header = ["", *names, "p-value", "q-value", "status"]
        return Summary.of(title, header, rows, [*notes, status_note(self.status), *self.notes])
