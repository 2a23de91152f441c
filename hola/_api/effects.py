"""The latent effects, given the data."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from hola._api.answers import Frozen
from hola._base.display import Summary, first_rows, number
from hola._base.figures import COLOURS, GREY, axes, literal
from hola._base.special import normal_quantile
from hola._base.types import Array

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def normal_quantiles(count: int) -> Array:
    return normal_quantile((np.arange(count) + 0.5) / count)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Effects(Frozen):
    """One array of latent effects, in its declared shape. A batch adds a leading axis.

    Attributes:
        mode: their most likely values, given the data and the estimates.
        se: their standard deviations about those, from the curvature at the mode. As in lme4, it
            takes the parameters as known.
    """

    name: str
    mode: Array
    se: Array
    labels: tuple[str, ...] = ()  # of its entries, where a formula has named them

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(
            {"effect": self._labels(), "mode": np.ravel(self.mode), "se": np.ravel(self.se)}
        )

    @property
    def columns(self) -> int:
        """How many effects each group has, as with an intercept and a slope."""
        return np.shape(self.mode)[-1] if np.ndim(self.mode) > 1 else 1

    def plot(self, ax: "Axes | None" = None, column: int = 0) -> "Axes":
        """One of each group's effects against normal quantiles, with two standard errors."""
        modes, errors = (np.reshape(x, (-1, self.columns))[:, column] for x in (self.mode, self.se))
        order, x, ax = np.argsort(modes), normal_quantiles(len(modes)), axes(ax)
        ax.axline((0, modes.mean()), slope=modes.std(), color=GREY, linewidth=1)
        look = {"color": COLOURS[0], "markersize": 3.5, "elinewidth": 0.6, "alpha": 0.7}
        ax.errorbar(x, modes[order], 2 * errors[order], fmt="o", **look)  # type: ignore[arg-type]
        which = self.labels[column].rpartition(": ")[2] if self.labels else column
        ax.set_xlabel("standard normal quantile")
        ax.set_ylabel(literal(f"effect of {self.name}" + f": {which}" * (self.columns > 1)))
        return ax

    def _labels(self) -> list[str]:
        if self.labels:
            return list(self.labels)
        places = (",".join(map(str, place)) for place in np.ndindex(np.shape(self.mode)))
        return [f"{self.name}[{place}]" if place else self.name for place in places]

    def _table(self) -> Summary:
        (shown, more), labels = first_rows(np.size(self.mode)), self._labels()
        rows = [[labels[k], *(number(np.ravel(x)[k]) for x in (self.mode, self.se))] for k in shown]
        return Summary.of(f"Conditional modes of {self.name}", ["", "mode", "se"], rows, [more])
