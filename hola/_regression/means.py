"""Marginal means and their contrasts, over a reference grid (Searle, Speed and Milliken, 1980)."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hola._api.band import Band
from hola._base.errors import HolaError, check_choice, quoted, unknown
from hola._base.types import Array, Arrays, How
from hola._inference.prediction import AT_ZERO
from hola._regression.labelled import Contrasts, Means
from hola._regression.linear import Fitted, linear_functions, through
from hola._regression.links import LINKS
from hola._tables.code import variables
from hola._tables.column import Column, Kind, Origin, text_of
from hola._tables.factors import level_key
from hola._tables.frames import column_of
from hola._tables.table import Table, key

_MOST_CELLS, _MOST_CONTRASTS = 100_000, 500
_RATIOS = {"log": "ratio", "logit": "odds ratio"}
Names = str | Sequence[str]


class Comparisons(NamedTuple):
    factor: Names
    by: Names
    reference: object
    adjust: str | None


class _Margins(NamedTuple):
    names: list[str]
    levels: list[tuple[str, ...]]  # of each margin, one for each name
    L: Array  # margins × coefficients
    offset: Array
    note: str


def _values(fitted: Fitted, at: Mapping[str, object]) -> dict[str, Column]:
    """Each variable's values in the grid: a factor's levels, or a covariate's mean."""
    table, design = fitted.frame.table, fitted.frame.designs["mean"]
    values: dict[str, Column] = {}
    for name, heading in variables(design.text, table).items():
        if levels := design.levels.get(name):
            values[name] = Column.of_levels(np.arange(len(levels)), levels)
        else:
            column = table.columns[heading]
            numbers = column.values if column.kind is Kind.DATE else table.numbers(heading)
            mean = np.average(numbers, weights=fitted.frame.frequencies)
            values[name] = Column.of_numbers(np.array([mean]))
    given = {name: x if np.ndim(x) else [x] for name, x in at.items()}  # type: ignore[arg-type]
    return values | {_variable(name, values): column_of(name, x) for name, x in given.items()}


def _variable(name: str, known: Mapping[str, object]) -> str:
    bare = re.sub(r"^(?:C|factor|as\.factor)\((.*)\)$", r"\1", str(name).strip()).strip("`")
    if (found := bare if bare in known else {key(x): x for x in known}.get(key(bare))) is None:
        raise unknown("variable of the formula's fixed part", name, known)
    return found


def _listed(names: Names, known: Mapping[str, object]) -> list[str]:
    parts = re.split("[:*]", names) if isinstance(names, str) and names not in known else names
    return [_variable(name, known) for name in ([parts] if isinstance(parts, str) else parts)]


def _texts(column: Column) -> list[str]:
    """A level has all its digits, and a covariate as many as tell its values apart."""
    if column.kind is not Kind.NUMBER or column.origin is not Origin.DECLARED:
        return column.texts
    short = [f"{x:.6g}" for x in column.values]
    return short if len(set(short)) == len(short) else column.texts


def _margins(fitted: Fitted, asked: Sequence[Names], at: Mapping[str, object]) -> _Margins:
    design, values = fitted.frame.designs["mean"], _values(fitted, at)
    names = list(dict.fromkeys(name for part in asked for name in _listed(part, values)))
    for name in set(names) - design.levels.keys() - {_variable(x, values) for x in at}:
        raise HolaError(
            f"{name!r} is a covariate, and no factor. Write factor({name}) in the formula, or give "
            f"values by at={{{name!r}: [...]}}."
        )
    others = [name for name in values if name not in names]
    if (cells := math.prod(map(len, values.values()))) > _MOST_CELLS:
        raise HolaError(
            f"The factors have {cells:,} combinations, and the limit is {_MOST_CELLS:,}."
        )
    places = np.indices([len(values[name]) for name in names + others]).reshape(len(values), -1)
    pairs = zip(names + others, places, strict=True)
    found = design.at(Table.of((name, values[name].take(at)) for name, at in pairs))
    levels = list(itertools.product(*(_texts(values[name]) for name in names)))
    X = found.X[:, bool(fitted.frame.categories) :].reshape(len(levels), cells // len(levels), -1)
    offset = found.offset.reshape(len(levels), -1).mean(axis=1)
    return _Margins(names, levels, X.mean(axis=1), offset, _note(fitted, names, others, values))


def _note(fitted: Fitted, names: list[str], others: list[str], values: Mapping[str, Column]) -> str:
    averaged = [name for name in others if len(values[name]) > 1]
    held = ", ".join(f"{x} = {_texts(values[x])[0]}" for x in others if x not in averaged)
    table, terms = fitted.frame.table, fitted.frame.designs["mean"].parts.values()
    read = [{x for part in term for x in variables(part, table)} for term in terms]
    mixed = any(term & set(names) and term & set(averaged) for term in read)
    sentences = {
        f"They are averaged over the levels of {quoted(averaged)}, with equal weights.": averaged,
        "Those interact with this factor, so the averages may mislead.": mixed,
        f"They are taken at {held}.": held,
        "They leave out the extra zeros.": "zero" in fitted.frame.designs,
        AT_ZERO: fitted.frame.blocks,
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)


def marginal_means(
    fitted: Fitted, factor: Names, at: Mapping[str, object], level: float, method: How
) -> Means:
    margins, link = _margins(fitted, [factor], at), fitted.link
    if fitted.frame.categories:  # as emmeans has it: the predictor, from the middle cut-point

        def latent(p: Arrays) -> Array:
            return margins.L @ p["beta"] + margins.offset - p["cuts"].mean()

        band, se = Band.of(fitted.fit.confint(latent, level, method)), fitted.fit.se_of(latent)
    else:
        linear, se, _ = linear_functions(fitted.fit, margins.L, level, method, test=False)
        band, se = through(link, linear, margins.offset), _scaled(link, linear, se, margins.offset)
    fields = {
        "interest": "chance" if fitted.kind.response == "successes" else fitted.kind.centre,
        "factor": ", ".join(margins.names),
        "labels": tuple(", ".join(levels) for levels in margins.levels),
        "se": np.ravel(se),
        "note": f"{band.note} {margins.note}".strip(),
    }
    return Means.like(band, fields)


def _scaled(link: str, band: Band, se: Array, offset: Array) -> Array:
    """The standard errors on the scale of the mean, by the delta method."""
    with np.errstate(all="ignore"):
        near = [LINKS[link].inverse(band.estimate + offset + x * se) for x in (-1e-5, 1e-5)]
        return np.abs(near[1] - near[0]) / 2e-5


def contrasts(
    fitted: Fitted, asked: Comparisons, at: Mapping[str, object], level: float, method: How
) -> Contrasts:
    check_choice("adjustment", asked.adjust or "none", ("holm", "none"))
    margins, link = _margins(fitted, [asked.by, asked.factor], at), fitted.link
    within = len(_listed(asked.by, dict.fromkeys(margins.names)))
    names = [", ".join(levels[within:]) for levels in margins.levels]
    strata = [levels[:within] for levels in margins.levels]
    first, second = _pairs(names, strata, asked.reference)
    if not np.allclose(margins.offset[first], margins.offset[second]):
        raise HolaError("The offset differs between those levels, so they cannot be compared.")
    L = margins.L[first] - margins.L[second]
    L = np.where(np.abs(L) > 1e-12 * np.abs(margins.L).max(axis=0), L, 0.0)  # averaging's rounding
    band, se, tests = linear_functions(fitted.fit, L, level, method, test=True)
    joined = lambda name: np.concatenate([getattr(test, name) for test in tests])
    pvalue, scale = joined("pvalue"), "log" if link in _RATIOS else "identity"
    plain = "difference" + f" on the {link} scale" * (link != "identity")
    sign, where = " / " if link in _RATIOS else " - ", [", ".join(x) for x in strata]
    fields = {
        "interest": _RATIOS.get(link, plain),
        "factor": ", ".join(margins.names[within:]),
        "labels": tuple(
            names[a] + sign + names[b] + f" | {where[a]}" * bool(within)
            for a, b in zip(first, second, strict=True)
        ),
        "se": _scaled(scale, band, se, np.zeros(1)),
        "statistic": joined("statistic"),
        "pvalue": _holm(pvalue) if asked.adjust == "holm" else pvalue,
        "adjust": "holm" if asked.adjust == "holm" else None,
        "lower_status": band.lower_status | joined("status"),
        "note": f"{band.note} {margins.note}".strip(),
    }
    return Contrasts.like(through(scale, band), fields)


def _pairs(names: list[str], strata: list[tuple[str, ...]], reference: object) -> np.ndarray:
    """Two rows: the places of each contrast's first and second margin."""
    pairs = list(itertools.combinations(range(min(len(names), _MOST_CONTRASTS)), 2))
    if reference is not None:
        wanted = level_key(text_of(reference))  # type: ignore[arg-type]
        if not (places := [k for k, name in enumerate(names) if level_key(name) == wanted]):
            raise unknown("reference level", reference, dict.fromkeys(names))
        pairs = [(k, place) for place in places for k in range(len(names)) if k != place]
    pairs = [(a, b) for a, b in pairs if strata[a] == strata[b]]
    if not pairs:
        raise HolaError("A contrast needs two levels.")
    if max(len(pairs), len(names)) > _MOST_CONTRASTS:
        raise HolaError(f"That makes over {_MOST_CONTRASTS} contrasts. Name a reference level.")
    return np.transpose(pairs)


def _holm(pvalues: Array) -> Array:
    """Holm's (1979) adjustment. A test that failed still counts among their number."""
    order = np.argsort(pvalues)
    stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)]
