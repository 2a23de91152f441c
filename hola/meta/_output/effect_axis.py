"""An axis of effects: drawn on the scale of the analysis, and labelled on the natural one."""

from typing import TYPE_CHECKING

import numpy as np

from hola._base.figures import typeset
from hola.meta._reading.measures import forth
from hola.meta._reading.studies import Studies

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARES = np.array([0.0001, 0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3])


def label_effects(ax: "Axes", studies: Studies) -> None:
    name = studies.shown_as or studies.measure
    ax.set_xlabel(name[0].upper() + name[1:])
    if not studies.shown_as:
        ax.locator_params(axis="x", nbins=5)
        return
    limits = ax.get_xlim()
    ticks = _ticks(studies.shown_as, *studies.back(np.clip(limits, -300, 300)))
    places = forth(studies.shown_as, np.array(ticks))
    kept: list[int] = []
    for k in np.argsort(np.abs(places)):  # outwards from no effect, where there is room
        if all(abs(places[k] - places[other]) > np.ptp(limits) / 9 for other in kept):
            kept.append(k)
    ax.set_xticks(places[sorted(kept)], [typeset(f"{ticks[k]:.4g}") for k in sorted(kept)])


def _ticks(shown_as: str, low: float, high: float) -> list[float]:
    from matplotlib.ticker import LogLocator, MaxNLocator

    decades = 0 if shown_as == "correlation" else np.log10(high / low)
    if shown_as == "proportion" and np.ptp(forth(shown_as, np.array([low, high]))) > 2:
        ticks = np.r_[_SHARES, 0.5, 1 - _SHARES[::-1]]
    elif decades < 0.9:
        ticks = np.array(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
    else:
        steps = (1.0,) if decades > 2.7 else (1.0, 2.0, 5.0)
        ticks = np.array(LogLocator(subs=steps, numticks=30).tick_values(low, high))
    return [float(x) for x in ticks if low < x < high]
