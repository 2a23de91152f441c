"""The bubble plot and the control rate plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hola import Arrays, HolaError
from hola._base.display import percent
from hola._base.figures import COLOURS, GREY, axes, literal
from hola._tables.formula import Design
from hola.meta._methods import classical

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _bubbles(ax: "Axes", x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Draw the studies, and return a grid that spans them."""
    sizes = 12 + 300 * weights / weights.max() * min(1, 15 / len(x)) ** 0.5
    ax.scatter(x, y, sizes, color="#00000022", edgecolors="#333333", linewidths=0.7, zorder=3)
    grid = np.linspace(x.min() - 0.06 * np.ptp(x), x.max() + 0.06 * np.ptp(x), 100)
    ax.set_xlim(grid[0], grid[-1])
    ax.margins(y=0.08)
    return grid


def bubble(
    design: Design,
    column: int,
    fit: classical.Weighted,
    measure: str,
    level: float,
    ax: "Axes | None",
) -> "Axes":
    """Other covariates are held at their means, and the studies are adjusted to match."""
    from scipy.special import ndtri

    X = design.X
    if np.ptp(X[:, column]) == 0:
        raise HolaError("A bubble plot needs a covariate: give a formula, and a term that varies.")
    ax = axes(ax)
    held = np.tile(X.mean(axis=0), (len(X), 1))
    held[:, column] = X[:, column]
    grid = _bubbles(ax, X[:, column], held @ fit.coefficients + fit.residuals, fit.weights)
    line = np.tile(held[0], (len(grid), 1))
    line[:, column] = grid
    centre = line @ fit.coefficients
    reach = ndtri((1 + level) / 2) * np.sqrt(np.sum(line @ fit.covariance * line, axis=1))
    ax.plot(grid, centre, color=COLOURS[0], label="Fitted line")
    ax.fill_between(
        grid,
        centre - reach,
        centre + reach,
        color=COLOURS[0],
        alpha=0.15,
        linewidth=0,
        label=f"{percent(level)} Wald band",
    )
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
    adjusted = not np.allclose(held, X) or design.offset.any()
    ax.set(
        xlabel=literal(design.labels[column]),
        ylabel=measure[0].upper() + measure[1:] + ", adjusted" * int(adjusted),
    )
    ax.legend(frameon=False)
    return ax


def control_rate_plot(
    y: np.ndarray,
    variance: np.ndarray,
    params: Arrays,
    null: float,
    names: Sequence[str],
    ax: "Axes | None",
) -> "Axes":
    """`null` is the slope of the line of no effect."""
    eta, xi = y.T
    ax = axes(ax, (5.5, 4.5))
    grid = _bubbles(ax, xi, eta, 1 / variance)
    data = classical.Data.of(eta[None], variance[None], np.c_[np.ones(len(xi)), xi][None])
    level, slope = classical.weighted(data).coefficients[0]
    ax.plot(
        grid,
        params["beta0"] + params["beta1"] * grid,
        color=COLOURS[0],
        label=f"ML, slope {params['beta1']:.2f}",
    )
    ax.plot(grid, level + slope * grid, "--", color=COLOURS[1], label=f"WLS, slope {slope:.2f}")
    ax.plot(grid, grid * null, ":", color=GREY, label="No effect")
    treated, control = (name.capitalize() for name in names)
    ax.set(xlabel=control, ylabel=treated)
    ax.legend(frameon=False)
    return ax
