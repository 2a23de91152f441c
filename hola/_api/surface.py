"""A profile over two interests at once, and the joint confidence regions that it gives."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from hola._api.answers import Frozen
from hola._base.display import Summary, number, percent, status_note
from hola._base.errors import HolaError, check_level
from hola._base.figures import COLOURS, STYLES, axes, literal
from hola._base.types import Array

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Surface(Frozen):
    """The likelihood with two parameters held, at each pair of their `values`.

    Each table has a row for each value of the first interest and a column for each of the second.
    A batch adds a leading axis.

    Attributes:
        loglik: the profile log-likelihood; for a mean or median fit, with its penalty.
        w: the likelihood ratio statistic W, which is about χ² with 2 degrees of freedom.
        wstar: Skovgaard's (2001) W*; None for a penalised fit or a model with only a loglik.
        mc_error: the largest Monte Carlo error of √W*, where the edges of regions lie.

    >>> import hola
    >>> fit = hola.models.meta_analysis.model.fit({"y": [1, 0, 3, 2], "v": [0.5] * 4})
    >>> print(fit.profile(["beta", "tau2"], [[0, 1.5], [0.75, 2]]).w.round(2))
    [[7.2  4.37]
     [0.   0.77]]
    """

    interests: tuple[str, str]
    estimate: Array
    estimator: str
    values: tuple[Array, Array]
    loglik: Array
    w: Array
    wstar: Array | None
    mc_error: Array
    status: Array
    better_start: Mapping[str, Array] | None = None

    def to_frame(self) -> "pd.DataFrame":
        """A row for each pair of values, which are in the columns `first` and `second`."""
        import pandas as pd

        first, second = self.values
        columns = {"member": np.indices(self.w.shape)[0]} if self.w.ndim > 2 else {}
        columns |= {"first": first[..., :, None], "second": second[..., None, :]}
        columns |= {"loglik": self.loglik, "w": self.w}
        columns |= {} if self.wstar is None else {"wstar": self.wstar}
        columns |= {"status": self.status}
        flat = {name: np.broadcast_to(x, self.w.shape).flatten() for name, x in columns.items()}
        return pd.DataFrame(flat)

    def plot(self, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
        """Draw the edges of the joint confidence regions by W* and W, and return the axes."""
        if self.w.ndim > 2:
            raise HolaError("A plot shows one data set: use fit[k].profile(...).")
        if min(self.w.shape) < 2:
            raise HolaError("A plot needs at least two values of each interest.")
        cut, ax = -2 * np.log1p(-check_level(level)), axes(ax)  # the quantile of χ² with 2 df
        rows, columns = (np.argsort(values) for values in self.values)
        grid = self.values[0][rows], self.values[1][columns]
        drawn = {name: x for name, x in (("W*", self.wstar), ("W", self.w)) if x is not None}
        for (name, table), colour, style in zip(drawn.items(), COLOURS, STYLES, strict=False):
            # The root is nearly linear between the points of the grid, and the statistic is not.
            roots = np.sqrt(table[np.ix_(rows, columns)]).T
            ax.contour(*grid, roots, [cut**0.5], colors=colour, linestyles=style)
            ax.plot([], [], style, color=colour, label=name)
        ax.plot(*self.estimate, "+", color="black", label="estimate", clip_on=False)
        ax.set(xlabel=literal(self.interests[0]), ylabel=literal(self.interests[1]))
        ax.legend(title=f"{percent(level)} joint regions", frameon=False)
        return ax

    def _table(self) -> Summary:
        one = (0,) * (self.w.ndim - 2)
        first, second = (values[one] for values in self.values)
        rows, columns = (np.unique(np.linspace(0, n - 1, 7).astype(int)) for n in self.w[one].shape)
        name, table = ("W", self.w[one]) if self.wstar is None else ("W*", self.wstar[one])
        whose = f", for the first of {len(self.w):,} data sets" if one else ""
        title = f"{name} over {self.interests[0]} (rows) and {self.interests[1]} (columns){whose}"
        cells = [[number(first[i]), *(number(table[i, j], 3) for j in columns)] for i in rows]
        size = f"The whole grid has {len(first):,} × {len(second):,} values."
        header = ["", *(number(second[j]) for j in columns)]
        return Summary.of(title, header, cells, [size, status_note(self.status)], left=0)
