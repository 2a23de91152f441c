"""One meta-analysis or meta-regression, by every method."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from hola._errors import HolaError, check_level
from hola._execution.tasks import together
from hola._inference.bootstrap import REPLICATES
from hola._kernels.bartlett import MAX_PARAMETERS
from hola._results.display import Summary, number, percent
from hola._results.fit import Fit
from hola._tables.formula import Design
from hola._tables.reader import as_table
from hola._types import Array
from hola.meta import _classical as classical
from hola.meta._columns import describe
from hola.meta._comparison import (
    Comparison,
    Question,
    chosen,
    recommend,
    row_notes,
    warn_of_unsound,
)
from hola.meta._heterogeneity import Heterogeneity, heterogeneity
from hola.meta._inputs import check_estimable, prepare
from hola.meta._methods import METHODS, RESAMPLING, Batch
from hola.meta._studies import Studies

if TYPE_CHECKING:
    import pandas as pd

_RESAMPLED_STUDIES = 200  # beyond this, resampling is slow and adds nothing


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
    def fitted(self) -> Array:
        return self.studies.y - self._weighted.residuals

    @property
    def residuals(self) -> Array:
        """Pearson's: (y − fitted) / √(v + τ²)."""
        return self._weighted.residuals * np.sqrt(self._weighted.weights)

    @property
    def weights(self) -> Array:
        """1 / (v + τ²), as shares that add up to 1."""
        return self._weighted.weights / self._weighted.weights.sum()

    def predict(self, data: Any = None, level: float | None = None) -> "pd.DataFrame":
        """The mean effect, and the prediction interval of a new study's true effect.

        At the covariates in `data`, or at the studies' own. It follows Higgins, Thompson and
        Spiegelhalter (2009): REML, and t with one degree of freedom fewer than the residuals.
        """
        import pandas as pd

        design = self.design if data is None else self.design.at(as_table(data))
        level = self.question.level if level is None else check_level(level)
        return pd.DataFrame(self._predicted(design.X, design.offset, level))

    def _predicted(self, X: Array, offset: Array, level: float) -> dict[str, Array]:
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
        data = self._data
        batch = Batch(data.y, data.v, self.design.X[None], self.design.labels, self.question)
        return batch.fit("mean").params["tau2"]

    def forest_plot(self, ax: Any = None) -> Any:
        """The studies, with each method's interval below them. Returns the matplotlib axes."""
        from hola.meta._forest import forest

        return forest(self, ax)

    def profile_plot(self, term: str | None = None, ax: Any = None) -> Any:
        """r and r* along a term or "tau2", with their intervals."""
        column = self.design.column(term or self.term) if term != "tau2" else -1
        return self.fit.profile(self.fit.labels[column]).plot(ax, self.question.level)

    def bubble_plot(self, term: str | None = None, ax: Any = None) -> Any:
        """The studies against a covariate, sized by weight, with the fitted line."""
        from hola.meta._scatter import bubble

        return bubble(self, self.design.column(term or self.term), ax)

    @property
    def _plain(self) -> bool:
        return self.design.labels == ["Intercept"]

    def _prediction(self) -> dict[str, float] | None:
        if not self._plain or "mean" not in self.heterogeneity.tau2_intervals:
            return None
        found = self._predicted(np.ones((1, 1)), 0.0, self.question.level)
        return {name: found[name][0] for name in ("lower", "upper")}

    def _details(self) -> dict[str, Any]:
        studies = self.studies
        return {
            "measure": studies.measure,
            "columns": studies.columns,
            "coefficients": self.coefficients,
            "heterogeneity": self.heterogeneity.to_dict(),
            "prediction": self._prediction(),
            "studies": [
                {"label": a, "y": b, "v": c}
                for a, b, c in zip(studies.labels, studies.y, studies.v, strict=True)
            ],
        }

    def _table(self) -> Summary:
        studies = self.studies
        kind = "Meta-analysis" if self._plain else "Meta-regression"
        parts = [
            Summary.of(
                f"{kind} of {self.k:,} studies: {studies.measure}\n"
                f"Columns: {describe(studies.columns)}"
            )
        ]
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
        # A slope in Fisher's z is no correlation, but a slope in a logarithm is a ratio.
        shown_as = (
            studies.shown_as
            if self._plain
            else "exp(estimate)"
            if studies.shown_as not in (None, "correlation")
            else None
        )
        parts += [self._methods_table(shown_as, studies.back), self.heterogeneity._table()]
        notes = list(self.notes)
        if ends := self._prediction():
            limits = ", ".join(map(number, ends.values()))
            notes.insert(
                0,
                f"{percent(self.question.level)} prediction interval for a new study: ({limits}).",
            )
        return Summary.joined(*parts, Summary.of("", notes=notes))


def analyse(
    data: Any,
    formula: str | None = None,
    *,
    term: str | None = None,
    null: float = 0.0,
    alternative: str = "two-sided",
    level: float = 0.95,
    methods: Any = None,
    measure: str | None = None,
    subset: Any = None,
    offset: Any = None,
    seed: int = 0,
    replicates: int = REPLICATES,
    fixed_if_homogeneous: bool = False,
    **columns: Any,
) -> MetaAnalysis:
    """A meta-analysis or meta-regression by every method, side by side.

    Args:
        data: a pandas or Polars frame, a dict of columns, a file's path or "example:NAME".
        formula: such as "y ~ dose + C(design)", where `y` is the effect. It is run as code.
        term: the coefficient to test. The default is the last.
        null: its value under test, on the scale of the effect (so 0 for a log ratio).
        methods: keys of `METHODS`. The default is all; beyond 200 studies, all but resampling.
        measure: "or", "rr" or "rd" from counts; "md" or "smd" from means; "irr", "rate" or "z".
        subset: a condition such as "year > 1960", or a truth value for each row.
        offset: a column that enters with the coefficient 1.
        replicates: for the resampling methods.
        fixed_if_homogeneous: as metaLik does, move to fixed effects unless the squared score test
            rejects τ² = 0 at 5%. Choosing a model by a test makes intervals too short.
        columns: the column for a role, such as `effect="d"`, `se="s"`, `variance=` or `weight=`.

    >>> import hola
    >>> result = hola.meta.analyse("example:anaesthesia", methods=["dl", "rstar"])
    >>> [round(row.pvalue, 3) for row in result.methods.values()]
    [0.007, 0.158]
    """
    studies, design = prepare(data, formula, columns, measure, subset, offset)
    check_estimable(design.X, design.labels)
    count = len(studies.y)
    question = Question(
        design.labels[design.column(term)], null, alternative, level, seed, replicates
    )
    batch = Batch(
        (studies.y - design.offset)[None], studies.v[None], design.X[None], design.labels, question
    )
    keys = chosen(
        methods,
        list(METHODS),
        [m for m in METHODS if count <= _RESAMPLED_STUDIES or m not in RESAMPLING],
    )
    if count * replicates > 10**7 and set(keys) & set(RESAMPLING[1:]):
        raise HolaError(f"{replicates:,} replicates of {count:,} studies are too many to resample.")
    if methods is None and len(design.labels) >= MAX_PARAMETERS:
        keys.remove("bartlett")
    estimators = [
        "ml",
        *(["mean"] if {"mean", "reml"} & set(keys) else []),
        *(["median"] if "median" in keys else []),
    ]
    found = together(
        [
            *(functools.partial(batch.row, key) for key in keys),
            lambda: heterogeneity(batch, estimators),
        ]
    )
    spread, fit = found.pop(), batch.fit()
    rows = {key: row.member(0) for key, row in zip(keys, found, strict=True) if row is not None}
    notes = [*studies.notes, *_cautions(count, design, fit, set(keys) - set(rows), methods is None)]
    recommended, tau2 = recommend(rows), float(fit.params["tau2"])
    if (
        fixed_if_homogeneous
        and np.nan_to_num(spread.score_pvalue_squared, nan=spread.pvalue) > 0.05
    ):
        recommended, tau2 = "fe", 0.0
        rows.setdefault("fe", batch.row("fe").member(0))  # type: ignore[union-attr]
        notes.append(
            "The score test does not reject tau2 = 0, so the model is fixed effects, as asked."
        )
    notes += studies.null_note(null) + row_notes(rows, METHODS)
    result = MetaAnalysis(
        question,
        rows,
        METHODS,
        recommended,
        tuple(notes),
        count,
        studies,
        design,
        spread,
        fit,
        tau2,
    )
    warn_of_unsound(result)
    return result


def _cautions(count: int, design: Design, fit: Fit, absent: set[str], default: bool) -> list[str]:
    notes = []
    if count - len(design.labels) == 1:
        which = "Two studies say" if count == 2 else "One study more than coefficients says"
        notes.append(f"{which} very little about tau2, so no interval here can be relied on.")
    if fit.params["tau2"] == 0:
        notes.append(
            "The ML estimate of tau2 is 0, on the boundary, so r* uses expected information."
        )
    if absent:
        notes.append(
            "Rearranging studies can test only a lone intercept, or a slope beside an intercept."
        )
    if default and count > _RESAMPLED_STUDIES:
        notes.append(
            f"Beyond {_RESAMPLED_STUDIES} studies the resampling methods run only when named."
        )
    return notes
