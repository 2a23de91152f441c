"""The result of a grouped analysis."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Self

import numpy as np

from hola import Fit, Status
from hola._base.display import Summary, number, percent, probability
from hola._base.errors import check_choice
from hola._base.status import warn_if_unsound
from hola._execution.tasks import together
from hola._tables.notes import omissions, remarks
from hola._tables.writer import Record
from hola.meta._analyses.comparison import (
    Comparison,
    natural_text,
    recommend,
    row_notes,
    warn_of_unsound,
)
from hola.meta._grouped.fitting import METHODS, Fitter, Variance, chosen_methods
from hola.meta._grouped.setup import Setup
from hola.meta._methods.answers import Methods, Question, Row
from hola.meta._output.headline import p_text
from hola.meta._output.references import cited
from hola.meta._output.report import Report
from hola.meta._reading.matcher import describe
from hola.meta._reading.measures import back

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_THE_HEADLINE = 8
_BY_TRUST = "bartlett", "cr2", "reml_t", "mean", "r"  # after the recommended method


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Grouped(Comparison):
    """Several methods' answers for one term, and the fitted model behind them.

    Attributes:
        terms: each coefficient's row, by the leading method.
        components: the variances and correlations.
        fit, reml: the engine's fits, for further tests. `reml` is None unless the model is normal.
    """

    setup: Setup
    terms: Mapping[str, Row]
    components: Mapping[str, Variance]
    fit: Fit
    reml: Fit | None

    @classmethod
    def of(
        cls, setup: Setup, question: Question, methods: Methods, call: str = "", **more: object
    ) -> Self:
        fitter, keys = Fitter(setup, question), chosen_methods(setup, methods)
        tested, estimators = setup.terms.index(question.term), ["ml", "mean"][: 1 + bool(setup.df)]
        fits = together([functools.partial(fitter.fit, name) for name in estimators])
        found = together(
            [
                *(functools.partial(fitter.row, key, tested) for key in keys),
                *(functools.partial(fitter.variance, x) for x in setup.components.values()),
            ]
        )
        rows = dict(zip(keys, found, strict=False))
        components = dict(zip(setup.components, found[len(keys) :], strict=True))
        leading = _leading(rows)
        each = together(
            [functools.partial(fitter.row, leading, k) for k in range(len(setup.terms))]
        )
        terms = dict(zip(setup.terms, each, strict=True))
        notes = [
            *setup.notes,
            *_cautions(setup, question, terms, components),
            *row_notes(rows, METHODS),
        ]
        result = cls(
            question, rows, METHODS, recommend(rows), tuple(notes), setup.rows, setup, terms,
            components, fits[0], fits[1] if setup.df else None, call=call, **more,
        )  # fmt: skip
        warn_of_unsound(result)
        for name, row in terms.items():
            warn_if_unsound(name, np.array([row.status * (name != question.term)]))
        return result

    @property
    def headline(self) -> list[str]:
        """The answer in a few sentences, and whatever data it leaves out."""
        return [*self._answer(), *omissions(self.notes)]

    def _answer(self) -> list[str]:
        key, question, setup = _leading(self.methods), self.question, self.setup
        pooled = self.term in setup.leading
        shown = (
            setup.leading if pooled and len(setup.leading) <= _MOST_IN_THE_HEADLINE else [self.term]
        )
        figure = lambda x: number(back(setup.shown_as, x) if pooled and setup.shown_as else x, 3)
        null = back(setup.shown_as, question.null) if pooled and setup.shown_as else question.null
        answer = lambda row: f"{figure(row.lower)} to {figure(row.upper)}, {p_text(row.pvalue)}"
        sides = {"less": " (one-sided, for less)", "greater": " (one-sided, for more)"}
        lines = [
            f"{self._name_of(name)} {figure(row.estimate)}, {percent(question.level)} interval "
            f"{answer(row)} against {null:.4g}{sides.get(question.alternative, '')}, by "
            f"{METHODS[key]}."
            + ("" if row.status.sound else f" This result is not sound: {row.status}.")
            for name in shown
            for row in [self.terms[name]]
        ]
        values = {n: x.reml if self.reml else x.ml for n, x in self.components.items()}
        parts = [f"{name} {number(x, 3)}" for name, x in values.items() if not np.isnan(x)]
        if listed := "; ".join(parts[:_MOST_IN_THE_HEADLINE]):
            lines.append(f"By {'REML' if self.reml else 'ML'}: {listed}.")
        usual, alpha = "reml" if self.reml else "wald", 1 - question.level
        if usual in self.methods and usual != key and not np.isnan(self.methods[usual].pvalue):
            same = (self.methods[usual].pvalue <= alpha) == (self.methods[key].pvalue <= alpha)
            lines.append(
                f"The usual z test{f' of {self.term}' * (len(shown) > 1)} would have concluded "
                f"{'the same' if same else 'otherwise'} at the {percent(alpha)} level: "
                f"{answer(self.methods[usual])}."
            )
        return lines

    def _name_of(self, term: str) -> str:
        scale = self.setup.shown_as or self.setup.measure
        if term not in self.setup.leading:
            return f"Coefficient of {term}, on the scale of the {self.setup.measure}:"
        return f"Pooled {scale}" if term == "Intercept" else f"{term}: {scale}"

    def plot(self, kind: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """By default the plot that suits the model. "profile" shows r and r* along the term."""
        plots = self._plots()
        check_choice("kind of plot", kind := kind or next(iter(plots)), plots)
        return plots[kind][1](ax)

    def _plots(self) -> dict[str, tuple[str, Callable[["Axes | None"], "Axes"]]]:
        """Each kind's caption, and how to draw it."""
        label = self.fit.labels[self.setup.terms.index(self.term)]
        profile = lambda ax: self.fit.profile(label).plot(ax, self.question.level)
        return {"profile": (f"r and r* along {self.term}.", profile)}

    def records(self) -> list[Record]:
        """The methods' rows, then each term's and each component's."""
        return [
            *super().records(),
            *({"part": part} | x for part, rows in self._parts().items() for x in rows),
        ]

    def _parts(self) -> dict[str, list[Record]]:
        key = _leading(self.methods)
        return {
            "coefficient": [
                {"method": key, "term": n} | row.to_dict() for n, row in self.terms.items()
            ],
            "component": [{"term": name} | _figures(x) for name, x in self.components.items()],
        }

    def _details(self) -> Record:
        fits = {"ml": self.fit} | ({"reml": self.reml} if self.reml else {})
        by_term = lambda values: dict(zip(self.setup.terms, np.ravel(values), strict=False))
        return {
            "headline": self.headline,
            "measure": self.setup.measure,
            "columns": self.setup.columns,
            "groups": self.setup.groups,
            "loglik": self.fit.loglik,
            "status": str(self.fit.status),
            "coefficients": by_term(self.fit.params["beta"]),
            "fits": {
                name: {
                    "coefficients": by_term(fit.params["beta"]),
                    "se": by_term(fit.vcov("expected" if self.reml else None).diagonal() ** 0.5),
                }
                for name, fit in fits.items()
            },
            "terms": {name: row.to_dict() for name, row in self.terms.items()},
            "components": {name: _figures(x) for name, x in self.components.items()},
        }

    def _report(self) -> Report:
        plots = [plot for kind, plot in self._plots().items() if kind != "profile"]
        figures = {caption: functools.partial(draw, None) for caption, draw in plots}
        key = _leading(self.methods)
        others = cited((other, METHODS[other]) for other in self.methods if other != key)
        methods = (
            f"{self.setup.description} The reported intervals and p-values are by "
            f"{cited([(key, METHODS[key])])}. {f'The table also gives: {others}. ' * bool(others)}"
            f"Variances have {'restricted ' * bool(self.reml)}profile likelihood intervals."
        )
        tables = Summary.joined(*self._tables(brief=True))
        return Report(
            self.setup.title,
            self.headline,
            remarks(self.notes),
            figures,
            tables,
            self.setup.read(),
            methods,
            self.call,
            self._folded(self._shown_as),
        )

    def _table(self) -> Summary:
        top = Summary.of(self.setup.title, notes=self.headline)
        return Summary.joined(top, *self._tables(), Summary.of("", notes=remarks(self.notes)))

    @property
    def _shown_as(self) -> str | None:
        return self.setup.shown_as if self.term in self.setup.leading else None

    def _tables(self, brief: bool = False) -> list[Summary]:
        setup, level = self.setup, percent(self.question.level)
        natural = setup.shown_as if set(setup.terms) <= set(setup.leading) else None
        terms = [
            [
                name + " (!)" * (not row.status.sound),
                *map(number, (row.estimate, row.se, row.lower, row.upper)),
                probability(row.pvalue),
                *([natural_text(row, natural)] if natural else []),
            ]
            for name, row in self.terms.items()
        ]
        header = [
            "",
            "estimate",
            "se",
            "lower",
            "upper",
            "p-value",
            *([natural] if natural else []),
        ]
        title = f"Coefficients, with {level} intervals by {METHODS[_leading(self.methods)]}"
        names = ["ML", *["REML"] * bool(self.reml), "lower", "upper"]
        components = [
            [name + " (!)" * (not x.status.sound), *(number(getattr(x, n.lower())) for n in names)]
            for name, x in self.components.items()
        ]
        return [
            Summary.of("", notes=[f"Columns: {describe(setup.columns)}"]),
            self._methods_table(self._shown_as, brief),
            Summary.of(title, header, terms) if len(terms) > 1 else Summary.of(""),
            Summary.of(f"Variances, with {level} profile intervals", ["", *names], components),
        ]


def _figures(x: Variance) -> Record:
    return x._asdict() | {"status": str(x.status)}


def _leading(rows: Mapping[str, Row]) -> str:
    """The most trusted of the sound methods; or with none, of those that have an answer."""
    order = [x for x in (recommend(rows), *_BY_TRUST, *rows) if x is not None and x in rows]
    return min(order, key=lambda key: (not rows[key].status.sound, np.isnan(rows[key].pvalue)))


def _cautions(
    setup: Setup, question: Question, terms: Mapping[str, Row], components: Mapping[str, Variance]
) -> list[str]:
    notes = []
    if setup.groups < 4:
        notes.append(f"{setup.groups} groups say very little about the variance between them.")
    for name, x in components.items():
        for fit, value in ("ML", x.ml), ("REML", x.reml):
            if np.isclose(
                value, setup.components[name].limits, 0, 1e-9 * ("correlation" in name)
            ).any():
                notes.append(f"By {fit} the {name} is {value:.0f}, on its bound.")
    if question.null and setup.shown_as:
        notes.append(
            f"The value under test, {question.null:g}, is on the scale of the {setup.measure}."
        )
    statuses = {n: x.status for n, x in terms.items()} | {
        n: x.status for n, x in components.items()
    }
    doubtful = {name: status for name, status in statuses.items() if not status.sound}
    return notes + [f"{n}: {x}. {Status(x & ~Status.BOUNDARY).advice}" for n, x in doubtful.items()]
