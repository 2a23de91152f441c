"""The fit of a formula."""

import dataclasses
import types
from collections.abc import Mapping, Sequence

import numpy as np

from hola._api.answers import Test
from hola._api.asking import Asking
from hola._api.band import Band
from hola._api.effects import Effects
from hola._api.fit import Fit
from hola._api.model import Model
from hola._api.predicting import Request
from hola._api.residuals import Residuals
from hola._base.display import Summary, frozen
from hola._base.types import How
from hola._regression.anova import tests_of_terms
from hola._regression.contrasts import Comparisons, contrasts
from hola._regression.families import KINDS
from hola._regression.frame import Frame
from hola._regression.labelled import Contrasts, Means, Ratios, Slopes, Variances
from hola._regression.linear import Fitted, containing
from hola._regression.means import marginal_means
from hola._regression.parsing import split
from hola._regression.predicting import predicted
from hola._regression.ratios import ratios
from hola._regression.slopes import slopes
from hola._regression.variances import variances
from hola._statistics.evaluation import Method
from hola._tables.notes import omissions, remarks
from hola._tables.reader import Source, as_table


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Regression(Fit):
    """A `Fit` that knows its formula, and so its terms and its factors.

    Attributes:
        notes: how the data were read, and which rows were left out.
    """

    formula: str
    family: str
    link: str
    notes: tuple[str, ...]
    _frame: Frame

    @property
    def model(self) -> Model:
        """The ordinary model that the formula stands for. Its data are `data`."""
        return self._estimate.problem.model  # type: ignore[return-value]

    @property
    def data(self) -> dict[str, object]:
        return {name: entry.copy() for name, entry in self._frame.entries.items()}

    @property
    def aliased(self) -> tuple[str, ...]:
        """The columns that were dropped, because they are combinations of others."""
        return tuple(self._frame.aliased)

    @property
    def effects(self) -> Mapping[str, Effects]:
        """The random effects' conditional modes and standard errors, by their grouping factor."""
        found = dict(super().effects)
        for name, block in self._frame.blocks.items():
            ends = [f": {x}" for x in block.effects] if len(block.effects) > 1 else [""]
            labels = tuple(level + end for level in block.levels for end in ends)
            found[name] = dataclasses.replace(found[name], labels=labels)
            if block.timeline is not None:  # as one vector, without the times that fill series up
                real = np.unique(block.codes)
                mode, se = (
                    frozen(x.ravel()[real], False) for x in (found[name].mode, found[name].se)
                )
                found[name] = Effects(name, mode, se, tuple(labels[k] for k in real))
        return types.MappingProxyType(found)

    def _compared(self, small: Asking, how: Method) -> Test:
        """A line is nested in a factor of its values, though they share no coefficient."""
        large = containing(self._fitted, small._fitted) if isinstance(small, Regression) else self
        return Asking._compared(large, small, how)

    def anova(self, method: How = None, type: int = 2) -> Summary:
        """A test of each term: by F in a normal linear model, and otherwise by a form of W* or r*.

        With `type=2` a term is tested given all the others but the interactions that contain it.
        With `type=3` it is given those too, under contrasts that sum to 0. The dispersion is
        always that of the whole model.

        >>> trial = {"y": [4.1, 5.0, 4.4, 6.2, 5.5, 6.6], "arm": list("aaabbb")}
        >>> print(hola.regress("y ~ arm", trial).anova().to_frame().pvalue[0].round(3))
        0.018
        """
        return tests_of_terms(self._fitted, method, type)

    def means(
        self,
        factor: str | Sequence[str],
        level: float = 0.95,
        method: How = None,
        *,
        at: Mapping[str, object] | None = None,
        back: bool = False,
        zeros: bool = False,
    ) -> Means:
        """The marginal mean for each level of a factor, or of several, on the response's scale.

        The linear predictor is averaged with equal weights over the levels of the other factors,
        with each covariate at its mean.

        Args:
            at: other values or levels, by column.
            back: carries the means of a response such as log(y) back to the scale of y.
            zeros: includes the extra zeros of `zero=`.

        >>> trial = {"y": [4.1, 5.0, 4.4, 6.2, 5.5, 6.6], "arm": list("aaabbb")}
        >>> print(hola.regress("y ~ arm", trial).means("arm").estimate.round(3))
        [4.5 6.1]
        """
        return marginal_means(self._fitted, factor, at or {}, level, method, back, zeros)

    def contrasts(
        self,
        factor: str | Sequence[str],
        level: float = 0.95,
        method: How = None,
        *,
        adjust: str | None = None,
        reference: object = None,
        by: str | Sequence[str] = (),
        at: Mapping[str, object] | None = None,
        within: bool = False,
        weights: Mapping[str, Sequence[float]] | None = None,
        back: bool = False,
    ) -> Contrasts:
        """Each pair of marginal means: as a ratio for a log or logit link, or else a difference.

        Args:
            adjust: "tukey" makes the p-values and the intervals simultaneous. So does "dunnett",
                which compares with `reference` or the first level. "holm" adjusts p-values alone.
            reference: a level, with which alone the others are compared.
            by: factors within whose levels the comparisons are made.
            within: adjusts within each of those levels, and not across them all.
            weights: contrasts of your own, by name. Each has a number for each level.
            back: turns the differences of a response such as log(y) into ratios.

        >>> trial = {"y": [4.1, 5.0, 4.4, 6.2, 5.5, 6.6], "arm": list("aaabbb")}
        >>> hola.regress("y ~ arm", trial).contrasts("arm").labels
        ('a - b',)
        """
        asked = Comparisons(factor, by, reference, adjust, within, weights, back)
        return contrasts(self._fitted, asked, at or {}, level, method)

    def slopes(
        self,
        covariate: str,
        level: float = 0.95,
        method: How = None,
        *,
        by: str | Sequence[str] = (),
        at: Mapping[str, object] | None = None,
    ) -> Slopes:
        """The linear predictor's slope in a covariate, for each level of `by`.

        A curve's slope is taken at the covariate's mean, or where `at` says.

        >>> trial = {"y": [1.0, 2.1, 2.9, 1.0, 3.1, 4.9], "x": [0, 1, 2] * 2, "arm": list("aaabbb")}
        >>> print(hola.regress("y ~ x * arm", trial).slopes("x", by="arm").estimate.round(2))
        [0.95 1.95]
        """
        return slopes(self._fitted, covariate, by, at or {}, level, method)

    def ratios(self, level: float = 0.95, method: How = None) -> Ratios:
        """The coefficients as odds ratios for a logit link, or as ratios of means for a log link.

        >>> counts = {"y": [2, 4, 3, 9, 5, 4], "arm": list("aaabbb")}
        >>> print(hola.regress("y ~ arm", counts, "poisson").ratios().estimate.round(2))
        [2.]
        """
        return ratios(self._fitted, level, method)

    def variances(self, level: float = 0.95, method: How = None) -> Variances:
        """The standard deviations and correlations of the random terms, and the residuals' own.

        Each random term's has a one-sided test that it is 0, which is simulated by default.

        >>> trial = {"y": [4.1, 5.0, 4.4, 6.2, 5.5, 6.6], "arm": list("aaabbb")}
        >>> hola.regress("y ~ arm", trial).variances().labels
        ('sd(residual)',)
        """
        return variances(self._fitted, level, method)

    def predict(  # type: ignore[override]
        self,
        new: Source,
        level: float = 0.95,
        method: How = None,
        *,
        kind: str = "mean",
        effects: bool = False,
        replicates: int | None = None,
        zeros: bool = True,
    ) -> Band:
        """As for any fit, from a table. A binomial response's mean is the chance of a success.

        With `zeros=False`, a mean leaves out the extra zeros of `zero=`.

        >>> fit = hola.regress("y ~ x", {"y": [1.0, 2.5, 2.5, 4.0], "x": [0, 1, 2, 3]})
        >>> print(fit.predict({"x": [10]}).estimate.round(2))
        [10.15]
        """
        return predicted(
            self._fitted, as_table(new), Request(level, method, kind, effects, replicates), zeros
        )

    def residuals(self, seed: int = 0, *, effects: bool = False) -> Residuals:
        """As for any fit. Their `to_frame()` has the index of the rows that were fitted.

        >>> fit = hola.regress("y ~ 1", {"y": [1.0, None, 2.5, 4.0]})
        >>> list(fit.residuals().to_frame().index)
        [0, 2, 3]
        """
        found, table = super().residuals(seed, effects=effects), self._frame.table
        index = table.rows - 1 if table.index is None else table.index
        return dataclasses.replace(found, index=index if len(found) == len(table) else None)

    def summary(self, method: How = None, level: float = 0.95) -> Summary:
        """As for any fit, with the formula above it and the notes on the data below.

        >>> trial = {"y": [4.1, 5.0, 4.4, 6.2, 5.5, 6.6], "arm": list("aaabbb")}
        >>> list(hola.regress("y ~ arm", trial).summary().to_frame().parameter)
        ['Intercept', 'arm[T.b]', 'var']
        """
        return self._with_notes(self._fitted.fit.summary(method, level))

    @property
    def _fitted(self) -> Fitted:
        plain = Fit(self._estimate, True, self.labels)
        return Fitted(
            plain, self._frame, KINDS[self.family], self.link, split(self.formula, "~")[0]
        )

    @property
    def _title(self) -> str:
        groups = {x.group: len(set(x.codes.tolist())) for x in self._frame.blocks.values()}
        counts = "".join(f", {count:,} levels of {group}" for group, count in groups.items())
        what = f"{KINDS[self.family].title} regression with the {self.link} link"
        return f"{what}, on {len(self._frame.table):,} rows{counts}: {self.formula}"

    def _with_notes(self, table: Summary) -> Summary:
        above = Summary.of(self._title, notes=omissions(self.notes))
        return Summary.joined(
            above, table, Summary.of("", notes=[self._frame.readings(), *remarks(self.notes)])
        )

    def _table(self) -> Summary:
        return self._with_notes(super()._table())
