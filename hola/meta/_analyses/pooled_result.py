"""One meta-analysis or meta-regression, by every method."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from hola import Fit, HolaError
from hola._base.display import Summary, number
from hola._base.errors import check_level
from hola._tables.code import variables
from hola._tables.formula import Design
from hola._tables.notes import omissions, remarks
from hola._tables.reader import Source, as_table
from hola._tables.writer import Record
from hola.meta._analyses import small_studies
from hola.meta._analyses.by_column import Groups
from hola.meta._analyses.comparison import Comparison
from hola.meta._analyses.sensitivity import accumulating, leaving_one_out
from hola.meta._analyses.small_studies import Egger
from hola.meta._analyses.subgroups import Subgroups
from hola.meta._methods import classical
from hola.meta._methods.answers import Methods, Row, chosen
from hola.meta._methods.catalogue import EVERY_METHOD, Batch, with_restricted
from hola.meta._methods.heterogeneity import Heterogeneity
from hola.meta._methods.pooled_counts import COUNT_METHODS
from hola.meta._output import forest_lines, scatter
from hola.meta._output.forest_drawing import forest
from hola.meta._output.headline import Headline
from hola.meta._output.references import methods_paragraph
from hola.meta._output.report import Report, data_as_read
from hola.meta._reading.matcher import describe
from hola.meta._reading.studies import Studies

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_FOR_SENSITIVITY = ("dl", "reml", "rstar")
_MOST_IN_A_FOREST = 500


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MetaAnalysis(Comparison):
    """The comparison of methods, and the fitted model behind it.

    Coefficients, fitted values, residuals and weights are those of the ML fit, or of fixed
    effects after `fixed_if_homogeneous`. `fit` is the engine's ML fit, for further tests.
    """

    studies: Studies
    design: Design
    heterogeneity: Heterogeneity
    fit: Fit
    tau2: float
    subgroups: Subgroups | None = None
    sensitivity: Mapping[str, Groups] = dataclasses.field(default_factory=dict)  # as asked for
    asymmetry: Egger | None = None  # likewise

    @property
    def headline(self) -> list[str]:
        """The answer, in a few sentences."""
        key = self._leading
        usual = None if key in ("dl", None) else self.methods.get("dl") or self._row("dl")
        said = (
            Headline(self.studies, self.question, self._plain).sentences(
                (self.names[key], self.methods[key]), usual, self.heterogeneity, self._prediction()
            )
            if key
            else []
        )
        return said + ([self.subgroups.sentence] if self.subgroups else []) + omissions(self.notes)

    @functools.cached_property
    def _data(self) -> classical.Data:
        y = self.studies.y - self.design.offset
        return classical.Data.of(y[None], self.studies.v[None], self.design.X[None])

    @functools.cached_property
    def _weighted(self) -> classical.Weighted:
        return classical.Weighted(*(x[0] for x in classical.weighted(self._data, self.tau2)))

    @property
    def coefficients(self) -> dict[str, float]:
        return dict(zip(self.design.labels, self._weighted.coefficients.tolist(), strict=True))

    @property
    def covariance(self) -> "pd.DataFrame":
        """Of the coefficients, from the expected information."""
        import pandas as pd

        return pd.DataFrame(self._weighted.covariance, self.design.labels, self.design.labels)

    @property
    def loglik(self) -> float:
        return float(np.sum(np.log(self._weighted.weights / (2 * np.pi))) - self._weighted.q) / 2

    @property
    def fitted(self) -> np.ndarray:
        return self.studies.y - self._weighted.residuals

    @property
    def residuals(self) -> np.ndarray:
        """Pearson's: (y − fitted) / √(v + τ²)."""
        return self._weighted.residuals * np.sqrt(self._weighted.weights)

    @property
    def weights(self) -> np.ndarray:
        """1 / (v + τ²), as shares that add up to 1."""
        return self._weighted.weights / self._weighted.weights.sum()

    def predict(self, data: Source | None = None, level: float | None = None) -> "pd.DataFrame":
        """The mean effect, and the prediction interval of a new study's true effect.

        At the covariates in `data`, or at the studies' own. It follows Higgins, Thompson and
        Spiegelhalter (2009): REML, and t with one degree of freedom fewer than the residuals.
        """
        import pandas as pd

        design = self.design if data is None else self.design.at(as_table(data))
        level = self.question.level if level is None else check_level(level)
        return pd.DataFrame(self._predicted(design.X, design.offset, level))

    def _predicted(
        self, X: np.ndarray, offset: np.ndarray | float, level: float
    ) -> dict[str, np.ndarray]:
        from scipy.special import stdtrit

        fit = classical.weighted(self._data, self._reml)
        centre, variance = (
            X @ fit.coefficients[0] + offset,
            np.sum(X @ fit.covariance[0] * X, axis=1),
        )
        df = self.heterogeneity.df - 1
        reach = (stdtrit(df, (1 + level) / 2) if df else np.inf) * np.sqrt(variance + self._reml)
        return {
            "estimate": centre,
            "se": np.sqrt(variance),
            "lower": centre - reach,
            "upper": centre + reach,
        }

    @functools.cached_property
    def _reml(self) -> float:
        known = self.heterogeneity.tau2_intervals.get("mean")
        return known[0] if known else float(self._batch().fit("mean").params["tau2"])

    def _batch(self) -> Batch:
        data = self._data
        return Batch(data.y, data.v, self.design.X[None], self.design.labels, self.question)

    def _row(self, method: str) -> Row | None:
        found = self._batch().row(method)
        return found and found.member(0)

    @property
    def _for_sensitivity(self) -> list[str]:
        return with_restricted(_FOR_SENSITIVITY, self.design.labels)

    def leave_one_out(self, methods: Methods = None) -> Groups:
        """The analysis without each study in turn, as one batch. By default: dl, reml and rstar."""
        keys = chosen(methods, list(EVERY_METHOD), self._for_sensitivity, list(COUNT_METHODS))
        return leaving_one_out(self.studies, self.design, self.question, keys)

    def cumulative(self, order: str | None = None, methods: Methods = None) -> Groups:
        """The analysis as each study is added, in the order of a column or else of the file."""
        keys = chosen(methods, list(EVERY_METHOD), self._for_sensitivity, list(COUNT_METHODS))
        return accumulating(self.studies, self.design, self.question, keys, order)

    def egger(self) -> Egger:
        """Egger's test of funnel plot asymmetry."""
        self._require_plain("Egger's test")
        return small_studies.egger(self.studies)

    def funnel_plot(self, ax: "Axes | None" = None) -> "Axes":
        """The effects against their standard errors, with Egger's test."""
        self._require_plain("A funnel plot")
        centre = self.methods[self._leading].estimate if self._leading else self.fitted[0]
        return small_studies.funnel(self.studies, centre, self.question.level, ax)

    def forest_plot(self, ax: "Axes | None" = None, methods: Methods = None) -> "Axes":
        """The studies and the pooled results. Returns the matplotlib axes.

        `methods` are the pools to show. By default: all, if there are at most four; else the
        recommended and the usual one. In a meta-regression, diamonds mark the fitted values.
        """
        if self.k > _MOST_IN_A_FOREST:
            raise HolaError(f"A forest plot shows at most {_MOST_IN_A_FOREST} studies.")
        keys = [k for k in self.methods if len(self.methods) <= 4 or k in ("dl", self._leading)]
        keys = chosen(methods, list(self.methods), keys) if self._plain else []
        level, fitted = self.question.level, None if self._plain else self.fitted
        lines = forest_lines.forest_lines(
            forest_lines.study_lines(self.studies, self.weights, fitted, level),
            self.subgroups,
            {self.names[key]: (self.methods[key], key == self.recommended) for key in keys},
            self._prediction() if self.k > 2 else None,
            forest_lines.heterogeneity_line(vars(self.heterogeneity), self.tau2),
        )
        one_arm = self.studies.shown_as in ("proportion", "rate") or self.studies.measure == "mean"
        null = self.question.null * self._plain
        return forest(lines, self.studies, np.nan if one_arm and not null else null, level, ax)

    def profile_plot(self, term: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """r and r* along a term or "tau2", with their intervals."""
        column = self.design.column(term or self.term) if term != "tau2" else -1
        return self.fit.profile(self.fit.labels[column]).plot(ax, self.question.level)

    def bubble_plot(self, term: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """The studies against a covariate, sized by weight, with the fitted line."""
        column = self.design.column(term or self.term)
        return scatter.bubble(
            self.design, column, self._weighted, self.studies.measure, self.question.level, ax
        )

    def records(self) -> list[Record]:
        """The methods' rows, then those of any subgroups and sensitivity analyses."""
        found, parts = super().records(), dict(self.sensitivity)
        if self.subgroups:
            parts = {"subgroup": self.subgroups.within} | parts
        for part, groups in parts.items():
            found += [{"part": part, "recommended": False} | record for record in groups.records()]
        for key, test in (self.subgroups.tests if self.subgroups else {}).items():
            figures = test._asdict() | {"status": str(test.status)}
            found.append({"part": "subgroup difference", "method": key} | figures)
        return found

    @property
    def _leading(self) -> str | None:
        """The recommended method; without one, the best of those that were run."""
        sound = [key for key, row in self.methods.items() if row.status.sound]
        order = [self.recommended, "median", "bartlett", "hk", "reml", "dl"]
        return next((key for key in order if key in sound), next(iter(sound or self.methods), None))

    def _require_plain(self, what: str) -> None:
        if not self._plain:
            raise HolaError(f"{what} is for a meta-analysis without covariates.")

    @property
    def _plain(self) -> bool:
        return self.design.labels == ["Intercept"]

    def _prediction(self) -> dict[str, float] | None:
        if not self._plain or "mean" not in self.heterogeneity.tau2_intervals:
            return None
        found = self._predicted(np.ones((1, 1)), 0.0, self.question.level)
        return {name: found[name][0] for name in ("lower", "upper")}

    def _details(self) -> Record:
        studies = self.studies
        return {
            "headline": self.headline,
            "measure": studies.measure,
            "columns": studies.columns,
            "coefficients": self.coefficients,
            "heterogeneity": self.heterogeneity.to_dict(),
            "prediction": self._prediction(),
            "studies": [
                {"label": a, "y": b, "v": c}
                for a, b, c in zip(studies.labels, studies.y, studies.v, strict=True)
            ],
            **({"subgroups": self.subgroups.to_dict()} if self.subgroups else {}),
            **{name: groups.to_dict()["groups"] for name, groups in self.sensitivity.items()},
            **({"egger": vars(self.asymmetry)} if self.asymmetry else {}),
        }

    def _report(self) -> Report:
        studies, figures = self.studies, dict[str, Callable[[], "Axes"]]()
        if self.k <= _MOST_IN_A_FOREST:
            model = "random" if self.tau2 else "fixed"
            figures[f"Forest plot. Weights are those of {model} effects."] = self.forest_plot
        if np.ptp(self.design.X[:, self.design.column(self.term)]):
            figures[f"The effects against {self.term}."] = self.bubble_plot
        funnel = self._plain and small_studies.can_test(studies)
        if funnel:
            figures["Funnel plot."] = self.funnel_plot
        extra = [self.egger()._table()] if funnel and not self.asymmetry else []
        used = [*studies.columns.values(), *variables(self.design.text, studies.table).values()]
        used += [self.subgroups.within.by] if self.subgroups else []
        computed = {studies.measure: studies.y, "its variance": studies.v}
        methods = methods_paragraph(
            studies.measure,
            self.design.labels,
            {key: self.names[key] for key in self.methods},
            self._leading,
            prediction=bool(self._prediction()),
            subgroups=bool(self.subgroups),
            funnel=funnel,
        )
        read = data_as_read(studies.table, studies.labels, list(dict.fromkeys(used)), computed)
        tables = Summary.joined(*self._tables(brief=True), *extra)
        return Report(
            self._title,
            self.headline,
            remarks(self.notes),
            figures,
            tables,
            read,
            methods,
            self.call,
            self._folded(self._shown_as),
        )

    @property
    def _title(self) -> str:
        kind = "Meta-analysis" if self._plain else "Meta-regression"
        return f"{kind} of {self.k:,} studies: {self.studies.measure}"

    def _table(self) -> Summary:
        top = Summary.of(self._title, notes=self.headline)
        return Summary.joined(top, *self._tables(), Summary.of("", notes=remarks(self.notes)))

    @property
    def _shown_as(self) -> str | None:
        """A slope in Fisher's z is no correlation, but one in a logarithm or logit is a ratio."""
        scale = self.studies.shown_as
        return scale if self._plain else None if scale in (None, "correlation") else "exp(estimate)"

    def _tables(self, brief: bool = False) -> list[Summary]:
        studies = self.studies
        parts = [Summary.of("", notes=[f"Columns: {describe(studies.columns)}"])]
        if not self._plain:
            errors = np.sqrt(np.diag(self._weighted.covariance))
            rows = [
                [name, number(x), number(se)]
                for (name, x), se in zip(self.coefficients.items(), errors, strict=True)
            ]
            parts.append(
                Summary.of(
                    "", [f"Coefficients at tau2 = {number(self.tau2)}", "estimate", "se"], rows
                )
            )
        parts += [self._methods_table(self._shown_as, brief)]
        others = [self.heterogeneity, self.subgroups, self.asymmetry]
        parts += [part._table() for part in others if part is not None]
        return parts + [groups._table(None) for groups in self.sensitivity.values()]
