"""Marginal means."""

from collections.abc import Callable, Mapping

import jax
import numpy as np

from hola._api.band import Band
from hola._base.errors import HolaError
from hola._base.status import Status, warn_if_unsound
from hola._base.types import Array, Arrays, How
from hola._regression.grid import Grid, Names
from hola._regression.labelled import Means
from hola._regression.linear import Fitted, Linear, by_delta, shifted, through
from hola._regression.links import LINKS
from hola._regression.scales import scale_note, way_back


def marginal_means(
    fitted: Fitted,
    factor: Names,
    at: Mapping[str, object],
    level: float,
    method: How,
    back: bool,
    zeros: bool,
) -> Means:
    if zeros and ("zero" not in fitted.frame.designs or fitted.kind.centre != "mean"):
        raise HolaError("zeros=True is for a fit with zero=, whose link applies to its mean.")
    grid, link = Grid(fitted.frame, [factor], at, zeros), fitted.link
    name = "chance" if fitted.kind.response == "successes" else fitted.kind.centre
    if zeros:
        band, se = _with_zeros(fitted, grid, level, method)
    elif fitted.frame.categories:
        (band, se), link = _latent(fitted, grid, level, method), "identity"
    else:
        L, offset = grid.margins()
        linear = Linear(fitted, L, method)
        band, se = shifted(linear.band(level), offset), linear.se
    se, band = by_delta(LINKS[link].inverse, band.estimate, se), through(link, band, name)
    if back:
        way = way_back(fitted)
        se, band = by_delta(way.inverse, band.estimate, se), band.through(way.inverse, "median")
        band = band.noting(f"They are carried back to {way.column}, where a mean becomes a median.")
    band = band.noting(grid.note, scale_note(fitted) * (not back))
    labels = tuple(", ".join(levels) for levels in grid.levels)
    return Means.like(band, {"factor": ", ".join(grid.names), "labels": labels, "se": se})


def _latent(fitted: Fitted, grid: Grid, level: float, method: How) -> tuple[Band, Array]:
    """As emmeans has it: the predictor, from the middle cut-point."""
    L, offset = grid.margins()
    L, known = fitted.frame.designs["mean"].fitted_part(L)
    latent = lambda p: L[known] @ p["beta"] + offset[known] - p["cuts"].mean()
    return _of_a_function(fitted, latent, known, level, method)


def _with_zeros(fitted: Fitted, grid: Grid, level: float, method: How) -> tuple[Band, Array]:
    """On the scale of the link. Each formula is averaged on its own scale."""
    (L, offset), designs, link = grid.margins(), fitted.frame.designs, LINKS[fitted.link]
    L, known = designs["mean"].fitted_part(L)
    Z, also_known = designs["zero"].fitted_part(grid.margins("zero").L)
    known = known & also_known

    def linked(p: Arrays) -> Array:
        own = link.inverse(L[known] @ p["beta"] + offset[known])
        return link.of(jax.nn.sigmoid(-Z[known] @ p["zero"]) * own)

    return _of_a_function(fitted, linked, known, level, method)


def _of_a_function(
    fitted: Fitted, function: Callable[[Arrays], Array], known: Array, level: float, method: How
) -> tuple[Band, Array]:
    if not known.any():
        raise HolaError(f"None of those means can be estimated. {Status.NOT_ESTIMABLE.advice}")
    warn_if_unsound("The estimate", ~known * int(Status.NOT_ESTIMABLE))
    band, se = Band.of(fitted.fit.confint(function, level, method)), known * np.nan
    se[known] = fitted.fit.se_of(function)
    return band.spread(known, Status.NOT_ESTIMABLE), se
