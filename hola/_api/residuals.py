"""Quantile residuals, and their plots."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hola._api.answers import Frozen
from hola._api.effects import Effects, normal_quantiles
from hola._base.display import Summary, number
from hola._base.errors import check_choice
from hola._base.figures import COLOURS, GREY, axes
from hola._base.types import Array

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_EFFECTS = 6  # panels


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Residuals(Frozen):
    """Close to standard normal, if the model is right. NumPy takes it as the array `values`.

    Attributes:
        values: in the shape of y, with NaN in the padding of `hola.blocks`.
        fitted: the fitted means, with any latent effects at their own means or their modes.
        index: for a regression, the labels of its rows in the data.
    """

    values: Array
    fitted: Array
    note: str = ""
    index: "pd.Index | np.ndarray | None" = None
    _panels: "Callable[[], Panels] | None" = None  # for a model with latent effects

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype)

    def __len__(self) -> int:
        return len(self.values)

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {"fitted": np.ravel(self.fitted), "residual": np.ravel(self.values)}
        return pd.DataFrame(columns, self.index)

    def plot(self, kind: str = "quantiles", ax: "Axes | None" = None) -> "Axes":
        """Against the normal "quantiles", where a line is good; or against the "fitted" means.

        Without `ax`, a model with latent effects gets a panel for both kinds of residual, and one
        for each array of effects against the normal quantiles. The first panel is returned.
        """
        check_choice("kind of plot", kind, ("quantiles", "fitted"))
        if ax is None and self._panels:
            return self._panels().plot(kind)
        real, ax = ~np.isnan(self.values), axes(ax)
        x, y = self.fitted[real], self.values[real]
        if kind == "quantiles":
            x, y = normal_quantiles(len(y)), np.sort(y)
        slope, first = float(kind == "quantiles"), float(x[0])
        ax.axline((first, slope * first), slope=slope, color=GREY, linewidth=1)
        ax.plot(x, y, "o", color=COLOURS[0], markersize=3.5, alpha=0.7, rasterized=len(y) > 2000)
        ax.set_xlabel("standard normal quantile" if kind == "quantiles" else "fitted mean")
        ax.set_ylabel("quantile residual")
        return ax

    def _table(self) -> Summary:
        real = self.values[~np.isnan(self.values)]
        figures = [real.min(), real.mean(), real.max(), real.std()]
        title, header = f"{len(real):,} quantile residuals", ["least", "mean", "greatest", "sd"]
        return Summary.of(title, header, [[number(x, 3) for x in figures]], [self.note], left=0)


class Panels(NamedTuple):
    overall: Residuals
    within: Residuals
    effects: list[Effects]

    def plot(self, kind: str) -> "Axes":
        import matplotlib.pyplot as plt

        columns = [(x, k) for x in self.effects for k in range(x.columns)][:_MOST_EFFECTS]
        rows = 1 + (len(columns) + 1) // 2
        figure = plt.figure(figsize=(7.5, 3.2 * rows), layout="constrained")
        first, second, *rest = (figure.add_subplot(rows, 2, k + 1) for k in range(2 + len(columns)))
        self.overall.plot(kind, first).set_title("over all groups", fontsize=10)
        self.within.plot(kind, second).set_title("given the effects", fontsize=10)
        for (effects, column), ax in zip(columns, rest, strict=True):
            effects.plot(ax, column)
        return first
