"""A profile: the constrained fits along a grid, solved as one batch."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hola._api.answers import Frozen, Interval
from hola._api.profile_plots import plot_statistics
from hola._base.display import Summary, number, status_note
from hola._base.errors import HolaError
from hola._base.types import Array
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._inference import questions
from hola._statistics.evaluation import Method, Statistic
from hola._statistics.ratio import RATIO

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Span(NamedTuple):
    """A default grid: evenly spaced points that take in the intervals at these levels."""

    points: int
    of_r: float
    of_rstar: float


ALONE = Span(101, 0.995, 0.97)
JOINTLY = Span(41, 0.998, 0.992)  # the shadow of a joint 95% region is a 98.6% interval


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(Frozen):
    """The likelihood and the signed statistics along `values`. A batch has a row per data set.

    Attributes:
        loglik: the profile log-likelihood; for a mean or median fit, with its penalty.
        modified_loglik: Severini's (1998) modified profile, equal to `loglik` at the estimate.
        rstar: None, like `modified_loglik`, for a penalised fit or a model with only a loglik.
            With another `method`, it holds that statistic.
    """

    interest: str
    estimate: Array
    estimator: str
    values: Array
    loglik: Array
    r: Array
    rstar: Array | None
    modified_loglik: Array | None
    mc_error: Array
    status: Array
    _confint: Callable[..., Interval]
    method: str = "rstar"
    better_start: Mapping[str, Array] | None = None

    @property
    def statistic(self) -> Array:
        """That of its `method`."""
        return self.r if self.rstar is None else self.rstar

    def _columns(self) -> dict[str, Array]:
        names = ("loglik", "modified_loglik", "r", "rstar")
        like_rstar = self.method in ("rstar", "restricted", "rstar_unguarded", "tem")
        shown = lambda name: "statistic" if name == "rstar" and not like_rstar else name
        found = {shown(name): getattr(self, name) for name in names}
        return {"value": self.values} | {name: x for name, x in found.items() if x is not None}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = self._columns() | {"mc_error": self.mc_error, "status": self.status}
        if self.values.ndim > 1:
            columns = {"member": np.indices(self.values.shape)[0]} | columns
        return pd.DataFrame({name: column.flatten() for name, column in columns.items()})

    def plot(self, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
        """Draw r and r* with their intervals, and return the matplotlib axes."""
        if self.values.ndim > 1:
            raise HolaError("A plot shows one data set: use fit[k].profile(...).")
        return plot_statistics(self, ax, level)

    def _table(self) -> Summary:
        columns = {name: np.atleast_2d(x)[0] for name, x in self._columns().items()}
        count = self.values.shape[-1]
        shown = np.unique(np.linspace(0, count - 1, 9).round().astype(int))
        rows = [[number(column[k]) for column in columns.values()] for k in shown]
        whose = f", for the first of {len(self.values):,} data sets" if self.values.ndim > 1 else ""
        title = f"Profile of {self.interest}: {len(shown)} of {count:,} values{whose}"
        return Summary.of(title, list(columns), rows, [status_note(self.status)], left=0)


@np.errstate(all="ignore")
def default_grid(estimate: Estimate, interest: Interest, method: Method, span: Span) -> Array:
    plain, estimate = questions.interval(estimate, interest, span.of_r, RATIO, "two-sided")
    ends = [plain.value]
    statistic = Statistic(estimate, interest, method)
    centre, scale = statistic.centre[:, None], statistic.scale[:, None]
    if (method.like_rstar or method.has_an_estimate) and not estimate.problem.simulated:
        adjusted = questions.interval(
            estimate, interest, span.of_rstar, method, "two-sided"
        ).found.value
        ends.append(np.where(np.isfinite(adjusted), adjusted, ends[0]))
    low, high = np.min(ends, axis=0)[:, 0], np.max(ends, axis=0)[:, 1]
    inside = interest.range.contains(np.c_[low, high])
    nearby = np.clip(
        centre + scale * np.array([-4, 4]),
        (centre + 99 * interest.range.lower) / 100,
        (centre + 99 * interest.range.upper) / 100,
    )
    nearby = np.where(statistic.running[:, None] * np.array([-1, 1]) > 0, centre / 2, nearby)
    low, high = np.where(inside, np.c_[low, high], nearby).T
    return np.linspace(low, high, span.points, axis=1)
