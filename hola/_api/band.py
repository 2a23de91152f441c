"""Pointwise intervals for a function that returns a vector."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Self

import numpy as np

from hola._api.answers import Interval, commonest, method_name
from hola._base.display import percent
from hola._base.errors import HolaError
from hola._base.figures import COLOURS, axes, literal
from hola._base.status import UNSOUND, Status, has
from hola._base.types import Array, Values

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

BY_POINT = (
    "estimate",
    "lower",
    "upper",
    "lower_status",
    "upper_status",
    "mc_error",
    "methods",
    "gaps",
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Band(Interval):
    """Its numbers have a last axis of points. Each interval holds on its own, not all at once."""

    labels: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)  # of the points, if known

    @classmethod
    def of(cls, found: Interval) -> "Band":
        """An interval for one number becomes a band with one point."""
        if isinstance(found, Band):
            return found
        own = {name: np.asarray(getattr(found, name))[..., None] for name in BY_POINT[:-1]}
        return cls.like(found, own | {"gaps": found.gaps[..., None, :, :]})

    @classmethod
    def like(cls, other: Interval, changes: Mapping[str, object]) -> Self:
        """With the fields of `other`, but for some changes and additions."""
        fields = {**vars(other), **changes}
        fields["method"] = commonest(np.append(fields["methods"], other.method))
        return cls(**fields)

    def noting(self, *sentences: str) -> Self:
        return dataclasses.replace(self, note=" ".join(filter(None, [self.note, *sentences])))

    @np.errstate(all="ignore")
    def through(self, function: Callable[[Array], Array], name: str, falls: bool = False) -> Self:
        """The band for a monotone function of the interest."""
        lower, upper, gaps = (np.asarray(function(x)) for x in (self.lower, self.upper, self.gaps))
        statuses = self.lower_status, self.upper_status
        if falls:
            lower, upper, gaps, statuses = upper, lower, gaps[..., ::-1, ::-1], statuses[::-1]
        changes = {"estimate": np.asarray(function(self.estimate)), "lower": lower, "upper": upper}
        changes |= {"gaps": gaps, "lower_status": statuses[0], "upper_status": statuses[1]}  # type: ignore[dict-item]
        return self.like(self, changes | {"interest": name})

    def spread(self, known: Array, status: Status) -> Self:
        """With its points at the `known` places of a longer band. The rest get NaN and `status`."""

        def longer(name: str) -> Array:
            values = getattr(self, name)
            blank = {"methods": self.method}.get(name, int(status) if "status" in name else np.nan)
            found = np.full((len(known), *values.shape[1:]), blank, values.dtype)
            found[known] = values
            return found

        return self.like(self, {name: longer(name) for name in BY_POINT})

    def to_frame(self) -> "pd.DataFrame":
        return super().to_frame().assign(**{"label": self.labels} if self.labels else {})

    def _labels(self) -> tuple[str, ...]:
        return self.labels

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
