"""Pointwise intervals for a function that returns a vector."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np

from hola._api.answers import Interval, method_name
from hola._base.display import percent
from hola._base.errors import HolaError
from hola._base.figures import COLOURS, axes, literal
from hola._base.status import UNSOUND, has
from hola._base.types import Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Band(Interval):
    """Its numbers have a last axis of points. Each interval holds on its own, not all at once."""

    @classmethod
    def of(cls, found: Interval) -> "Band":
        """An interval for one number becomes a band with one point."""
        if isinstance(found, Band):
            return found
        names = "estimate", "lower", "upper", "lower_status", "upper_status", "mc_error"
        own = {name: np.asarray(getattr(found, name))[..., None] for name in names}
        return cls.like(found, own | {"gaps": found.gaps[..., None, :, :]})

    @classmethod
    def like(cls, other: Interval, changes: Mapping[str, object]) -> Self:
        """With the fields of `other`, but for some changes and additions."""
        return cls(**{**vars(other), **changes})

    @property
    def _axes(self) -> tuple[str, ...]:
        return ("member", "point")[-self.lower.ndim :]

    def plot(self, x: Values | None = None, ax: "Axes | None" = None) -> "Axes":
        """The estimate and the band against `x`. A cross marks a point that is not sound."""
        if self.lower.ndim > 1:
            raise HolaError("A plot shows one data set: use fit[k].confint(...).")
        places = np.arange(len(self.lower)) if x is None else np.asarray(x, float)
        if places.shape != self.lower.shape:
            raise HolaError(f"x has shape {places.shape}, but there are {len(self.lower)} points.")
        order, ax = np.argsort(places), axes(ax)
        label = f"{percent(self.level)} {method_name(self.method, self.estimator)}, pointwise"
        ax.plot(places[order], self.estimate[order], color=COLOURS[0], label="estimate")
        ends = np.array([self.lower, self.upper])[:, order]
        ax.update_datalim([(places[0], y) for y in ends[np.isfinite(ends)]])
        ax.autoscale_view()
        view = ax.set_ylim(ax.get_ylim())  # an unbounded side runs to the edge
        ax.fill_between(places[order], *ends.clip(*view), color=COLOURS[0], alpha=0.2, label=label)
        if (doubtful := has(self.status, UNSOUND)).any():
            ax.plot(
                places[doubtful], self.estimate[doubtful], "x", color=COLOURS[1], label="not sound"
            )
        ax.set_ylabel(literal(self.interest))
        ax.legend(frameon=False)
        return ax
