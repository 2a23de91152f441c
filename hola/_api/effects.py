"""The latent effects, given the data."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from hola._api.answers import Frozen
from hola._base.display import Summary, first_rows, number
from hola._base.types import Array

if TYPE_CHECKING:
    import pandas as pd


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

    def _labels(self) -> list[str]:
        if self.labels:
            return list(self.labels)
        places = (",".join(map(str, place)) for place in np.ndindex(np.shape(self.mode)))
        return [f"{self.name}[{place}]" if place else self.name for place in places]

    def _table(self) -> Summary:
        (shown, more), labels = first_rows(np.size(self.mode)), self._labels()
        rows = [[labels[k], *(number(np.ravel(x)[k]) for x in (self.mode, self.se))] for k in shown]
        return Summary.of(f"Conditional modes of {self.name}", ["", "mode", "se"], rows, [more])
