"""Contrasts of marginal means."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hola._api.band import BY_POINT, Band
from hola._base.errors import HolaError, check_choice, check_level, quoted, unknown
from hola._base.types import Array, How
from hola._regression.grid import Grid, Names
from hola._regression.labelled import Contrasts
from hola._regression.linear import Fitted, Linear, by_delta
from hola._regression.multiplicity import Largest, Range, holm
from hola._regression.scales import Back, scale_note, way_back
from hola._tables.column import text_of
from hola._tables.factors import level_key

ADJUSTMENTS = "holm", "tukey", "dunnett", "none"
_MOST_CONTRASTS = 500
_RATIOS = {"log": "ratio", "logit": "odds ratio"}


class Comparisons(NamedTuple):
    factor: Names
    by: Names
    reference: object
    adjust: str | None
    within: bool
    weights: Mapping[str, Sequence[float]] | None
    back: bool


class _Contrast(NamedTuple):
    name: tuple[str, ...]  # its own, or the two levels'
    stratum: str
    weights: Array  # of the margins


def contrasts(
    fitted: Fitted, asked: Comparisons, at: Mapping[str, object], level: float, method: How
) -> Contrasts:
    check_choice("adjustment", adjust := asked.adjust or "none", ADJUSTMENTS)
    grid = Grid(fitted.frame, [asked.by, asked.factor], at)
    by, (margins, offset) = len(grid.listed(asked.by)), grid.margins()
    rows = _listed(grid, by, asked)
    C, strata = np.array([row.weights for row in rows]), np.array([row.stratum for row in rows])
    if not np.allclose(C @ offset, 0, atol=1e-8 * (1 + np.abs(offset).max())):
        raise HolaError("The offset differs between those levels, so they cannot be compared.")
    L = np.where(
        np.abs(C @ margins) > 1e-12 * np.abs(margins).max(axis=0), C @ margins, 0.0
    )  # rounding
    ratios = _ratios(fitted, asked.back, np.allclose(C.sum(axis=1), 0))

    families = [strata == x for x in dict.fromkeys(strata)] if asked.within else [strata == strata]
    parts = [
        _family(Linear(fitted, L[family], method), adjust, check_level(level), _pairs_of(C[family]))
        for family in families
    ]
    order = np.argsort(np.concatenate([np.flatnonzero(family) for family in families]))
    names = *BY_POINT, "se", "statistic", "pvalue"
    fields = {name: np.concatenate([getattr(x, name) for x in parts])[order] for name in names}
    found = Contrasts.like(parts[0], fields | {"factor": ", ".join(grid.names[by:])})

    sign, scale = (
        " / " if ratios else " - ",
        f" on the {fitted.link} scale" * (fitted.link != "identity"),
    )
    labels = tuple(sign.join(row.name) + f" | {row.stratum}" * bool(by) for row in rows)
    found = Contrasts.like(found, {"labels": labels, "interest": "difference" + scale})
    if ratios:
        se = by_delta(ratios.inverse, found.estimate, found.se)
        found = Contrasts.like(found.through(ratios.inverse, ratios.column), {"se": se})
    whole = (
        f"within each level of {quoted(grid.names[:by])}"
        if asked.within
        else "across all the strata"
    )
    family = f"The family of tests is taken {whole}." * (bool(by) and adjust != "none")
    return found.noting(family, grid.note, scale_note(fitted) * (not asked.back))


def tested(linear: Linear, level: float) -> Contrasts:
    """With no adjustment, and no labels yet."""
    return _family(linear, "none", level)


def _pairs_of(C: Array) -> int:
    """How many means there are, if those contrasts are all their pairs; and otherwise 0."""
    means = int(np.count_nonzero(C.any(axis=0)))
    pairs = {
        tuple(np.flatnonzero(row)) for row in C if np.count_nonzero(row) == 2 and not row.sum()
    }
    return means if len(C) == len(pairs) == means * (means - 1) // 2 else 0


def _family(linear: Linear, adjust: str, level: float, means: int = 0) -> Contrasts:
    """What cannot be estimated is not one of the family."""
    tests, known, each = linear.tests(), linear.estimable, level
    pvalue = np.array(tests["pvalue"])
    if adjust == "holm":
        pvalue[known] = holm(pvalue[known])
    elif adjust != "none" and known.sum() > 1:
        L, covariance = linear.with_covariance()
        if not np.isfinite(covariance).all():
            raise HolaError("A simultaneous test needs standard errors, and this fit has none.")
        # An infinite estimate has no correlations, and the range's bound needs none.
        by_range = means and (known.all() and np.isfinite(linear.df) or np.isinf(linear.se).any())
        largest = Range(means, linear.df) if by_range else Largest(L[known], covariance, linear.df)
        pvalue, each = np.asarray(largest.adjusted(pvalue)), largest.level_of_each(level)
    band: Band = linear.band(each)
    fields = {"level": level, "se": linear.se, "statistic": tests["statistic"], "pvalue": pvalue}
    fields |= {"lower_status": band.lower_status | tests["status"]}
    names = {"factor": "", "adjust": None if adjust == "none" else adjust}
    return Contrasts.like(band, {**fields, **names})


def _ratios(fitted: Fitted, back: bool, balanced: bool) -> Back | None:
    """The way from a difference to a ratio, with the ratio's name."""
    if not back:
        return (
            Back(_RATIOS[fitted.link], np.exp, True)
            if fitted.link in _RATIOS and balanced
            else None
        )
    if not ((way := way_back(fitted)).to_ratios and balanced):
        raise HolaError("Only a difference of plain logarithms can be carried back, to a ratio.")
    return way._replace(column="ratio")


def _listed(grid: Grid, by: int, asked: Comparisons) -> list[_Contrast]:
    names = [", ".join(levels[by:]) for levels in grid.levels]
    strata = [", ".join(levels[:by]) for levels in grid.levels]
    if asked.weights is not None:
        if asked.reference is not None:
            raise HolaError("Give weights= or reference=, and not both.")
        return _own(asked.weights, names, strata)
    if len(names) > _MOST_CONTRASTS:
        raise HolaError(f"That makes over {_MOST_CONTRASTS} contrasts.")
    pairs = list(itertools.combinations(range(len(names)), 2))
    if asked.reference is not None:
        wanted = level_key(text_of(asked.reference))  # type: ignore[arg-type]
        if not (places := [k for k, name in enumerate(names) if level_key(name) == wanted]):
            raise unknown("reference level", asked.reference, dict.fromkeys(names))
        pairs = [(k, place) for place in places for k in range(len(names)) if k != place]
    elif asked.adjust == "dunnett":
        pairs = [(k, first) for first, k in pairs if first == strata.index(strata[first])]
    if not (pairs := [(a, b) for a, b in pairs if strata[a] == strata[b]]):
        raise HolaError("A contrast needs two levels.")
    if len(pairs) > _MOST_CONTRASTS:
        raise HolaError(f"That makes over {_MOST_CONTRASTS} contrasts. Name a reference level.")
    unit = np.eye(len(names))
    return [_Contrast((names[a], names[b]), strata[a], unit[a] - unit[b]) for a, b in pairs]


def _own(
    given: Mapping[str, Sequence[float]], names: list[str], strata: list[str]
) -> list[_Contrast]:
    if not isinstance(given, Mapping) or not given:
        raise HolaError('weights must be a dict such as {"trend": [-1, 0, 1]}.')
    found = []
    for stratum, (name, values) in itertools.product(dict.fromkeys(strata), given.items()):
        own, weights = np.array(strata) == stratum, np.zeros(len(names))
        numeric = np.asarray(values).dtype.kind in "iuf" and np.shape(values) == (own.sum(),)
        if not (numeric and np.isfinite(values).all() and np.any(values)):
            levels = quoted(itertools.compress(names, own))
            raise HolaError(
                f"The contrast {name!r} needs a number for each of {levels}, not all 0."
            )
        weights[own] = values
        found.append(_Contrast((str(name),), stratum, weights))
    return found
