"""Do small studies find other effects than large ones? The funnel plot, and Egger's test."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from hola import HolaError
from hola._base.display import Shown, Summary, number, percent, probability
from hola._base.figures import COLOURS, GREY, axes
from hola.meta._methods import classical
from hola.meta._output.effect_axis import label_effects
from hola.meta._reading.studies import Studies

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENOUGH = 10  # studies (Sterne et al., 2011)


@dataclasses.dataclass(frozen=True, repr=False)
class Egger(Shown):
    """Egger et al.'s (1997) regression of the effects on their standard errors, weighted by 1/v.

    `bias` is its slope, and `limit` its intercept: the effect in a study of infinite size.
    """

    bias: float
    se: float
    statistic: float
    df: int
    pvalue: float
    limit: float
    caution: str

    @property
    def sentence(self) -> str:
        return (
            f"Egger's test of funnel plot asymmetry: t = {number(self.statistic, 3)} on {self.df} "
            f"df, p = {probability(self.pvalue)}."
        ).replace("= <", "< ")

    def _table(self) -> Summary:
        return Summary.of(f"{self.sentence} {self.caution}")


def can_test(studies: Studies) -> bool:
    return len(studies.y) > 2 and bool(np.ptp(studies.v) > 1e-8 * studies.v.max())


def egger(studies: Studies) -> Egger:
    from scipy.special import stdtr

    if not can_test(studies):
        raise HolaError("Egger's test needs three studies or more, whose standard errors differ.")
    X = np.c_[np.ones(len(studies.y)), np.sqrt(studies.v)]
    fit, df = (
        classical.weighted(classical.Data.of(studies.y[None], studies.v[None], X[None])),
        len(X) - 2,
    )
    (limit, bias), error = fit.coefficients[0], np.sqrt(fit.covariance[0, 1, 1] * fit.q[0] / df)
    t = bias / error if fit.q[0] > 1e-20 else np.nan
    caution = (
        f"With fewer than {_ENOUGH} studies it has little power, and should not be relied on."
        if len(X) < _ENOUGH
        else ""
    )
    return Egger(
        float(bias),
        float(error),
        float(t),
        df,
        float(2 * stdtr(df, -abs(t))),
        float(limit),
        caution,
    )


def funnel(studies: Studies, centre: float, level: float, ax: "Axes | None") -> "Axes":
    from scipy.special import ndtri

    ax, errors = axes(ax, (6.0, 4.4)), np.sqrt(studies.v)
    bottom = 1.08 * errors.max()
    reach = ndtri((1 + level) / 2) * bottom
    ax.fill([centre - reach, centre, centre + reach], [bottom, 0, bottom], color="#EEEEEE",
            label=f"{percent(level)} of studies, without heterogeneity")  # fmt: skip
    ax.axvline(centre, color=COLOURS[0], linewidth=1, label="Pooled estimate")
    ax.scatter(studies.y, errors, 20, "black", linewidths=0, zorder=3)
    ax.set(ylim=(bottom, 0), ylabel="Standard error")
    label_effects(ax, studies)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=8)
    if can_test(studies):
        test = egger(studies)
        text = f"{test.sentence}\n{test.caution}".strip()
        ax.annotate(text, (0.5, 0), (0, -38), "axes fraction", "offset points",
                    ha="center", va="top", fontsize=8, color=GREY)  # fmt: skip
    return ax
