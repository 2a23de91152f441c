"""The functions of a formula: formulaic's, and R's everyday ones with R's arguments."""

import functools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform
from numpy.typing import ArrayLike

from hola._base.errors import HolaError, quoted
from hola._tables.column import text_of

# What a function learnt from the fitted data, so that it treats new data in the same way.
State: TypeAlias = dict[str, object]


class Coded(NamedTuple):
    """A factor with contrasts of the user's choice, as in C(g, contr.sum)."""

    values: pd.Series
    contrasts: object
    spans_intercept: bool


def as_number(value: object) -> object:
    """In arithmetic, true and false count as 1 and 0."""
    if not pd.api.types.is_bool_dtype(value):
        return value
    if isinstance(value, bool | np.bool_):
        return float(value)
    return pd.Series(pd.Series(value).to_numpy(float, na_value=np.nan))


@stateful_transform
def factor(
    x: ArrayLike,
    levels: Sequence[object] | None = None,
    labels: Sequence[object] | None = None,
    ordered: bool = False,
    *,
    _state: State,
) -> pd.Series:
    """Whole numbers are named as such: factor(dose)[T.2], and not factor(dose)[T.2.0]."""
    values = pd.Series(x)
    if values.dtype == float and np.all((values % 1 == 0) & (np.abs(values) < 2**15)):
        values = values.astype(int)
    own = values.astype("category").cat.remove_unused_categories()
    known = list(_state.setdefault("levels", own.cat.categories if levels is None else levels))  # type: ignore[call-overload]
    places = {text_of(level): k for k, level in enumerate(known)}
    if strange := [x for x in own.cat.categories if text_of(x) not in places]:
        if levels is None:  # these are new data, and the design names the row
            return own
        raise HolaError(f"The levels {quoted(known)} leave out {quoted(strange)}.")
    codes = np.array([*(places[text_of(x)] for x in own.cat.categories), -1])[own.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, known if labels is None else list(labels)))


def _all_levels(x: ArrayLike) -> list[object]:
    """With those that a frame declares and no row has, which R counts too."""
    values = pd.Series(x)
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    return list((values if declared else factor(x, _state={})).cat.categories)


@stateful_transform
def contrasted(
    x: ArrayLike,
    contrasts: object = None,
    *,
    levels: Sequence[object] | None = None,
    spans_intercept: bool = True,
    _state: State,
) -> pd.Series | Coded:
    values = factor(x, levels, _state=_state)
    if contrasts is None and spans_intercept:
        return values
    return Coded(values, contrasts, spans_intercept)


@stateful_transform
def factor_or_contrasted(x: ArrayLike, *given: object, _state: State, **named: object) -> object:
    """factor() takes R's levels second, or else formulaic's contrasts as C() does."""
    listed = not given or isinstance(given[0], list | tuple) and np.ndim(given[0]) == 1
    as_in_r = listed and "contrasts" not in named
    return (factor if as_in_r else contrasted)(x, *given, _state=_state, **named)


@stateful_transform
def relevel(x: ArrayLike, ref: object, *, _state: State) -> pd.Series:
    """As in R, a number is the level's place, from 1."""
    levels = list(_state.setdefault("all", _all_levels(x)))  # type: ignore[call-overload]
    texts = [text_of(level) for level in levels]
    if ref not in (range(1, len(texts) + 1) if isinstance(ref, int) else texts):
        raise HolaError(f"relevel() needs one of the levels {quoted(levels)}, and not {ref!r}.")
    first = levels.pop(ref - 1 if isinstance(ref, int) else texts.index(str(ref)))
    return factor(x, _state={"levels": [first, *levels]})


@stateful_transform
def cut(
    x: ArrayLike,
    breaks: int | Sequence[float],
    labels: Sequence[object] | Literal[False] | None = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: State,
) -> pd.Series:
    """So many equal stretches, whose outer ends R moves by a thousandth of the range; or these."""
    values = np.asarray(x, float)
    if "edges" not in _state and np.ndim(breaks):
        _state["edges"] = np.sort(np.asarray(breaks, float))
    elif "edges" not in _state:
        even = np.linspace(values.min(), values.max(), int(breaks) + 1)  # type: ignore[arg-type]
        even[[0, -1]] += np.ptp(values) / 1000 * np.array([-1, 1])
        _state["edges"] = even
    edges = np.asarray(_state["edges"])
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes > len(edges) - 2] = -1
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1.0))
    names = _stretches(edges, right, include_lowest) if labels is None else list(labels)
    if len(names) != len(edges) - 1:
        raise HolaError(f"cut() needs a label for each of its {len(edges) - 1} stretches.")
    return pd.Series(pd.Categorical.from_codes(codes, names))


def _stretches(edges: np.ndarray, right: bool, include_lowest: bool) -> list[object]:
    """With three digits, or as many more as tell the edges apart."""
    tries = ([f"{x:.{digits}g}".replace("inf", "Inf") for x in edges] for digits in range(3, 18))
    shown = next(texts for texts in tries if len(set(texts)) == len(set(edges)))
    last = len(edges) - 2
    opening = lambda k: "[" if not right or include_lowest and k == 0 else "("
    closing = lambda k: "]" if right or include_lowest and k == last else ")"
    return [f"{opening(k)}{shown[k]},{shown[k + 1]}{closing(k)}" for k in range(last + 1)]


@stateful_transform
def natural_spline(
    x: ArrayLike,
    df: int = 1,
    knots: ArrayLike | None = None,
    Boundary_knots: ArrayLike | None = None,
    *,
    _state: State,
) -> dict[int, np.ndarray]:
    """Cubic B-splines, less the first, combined so as to be straight beyond the outer knots."""
    from scipy.interpolate import BSpline

    values = np.asarray(x, float)
    if "knots" not in _state:
        ends = np.sort(values if Boundary_knots is None else Boundary_knots)[[0, -1]]
        within = values[(values >= ends[0]) & (values <= ends[1])]
        inner = np.quantile(within, np.arange(1, df) / df) if knots is None else np.ravel(knots)
        _state["knots"] = np.sort(np.r_[[*ends] * 4, inner])
    every = np.asarray(_state["knots"])
    splines, inside = BSpline(every, np.eye(len(every) - 4)[:, 1:], 3), values.clip(*every[[0, -1]])
    straight = np.linalg.qr(splines(every[[0, -1]], 2).T, "complete")[0][:, 2:]
    basis = (splines(inside) + splines(inside, 1) * (values - inside)[:, None]) @ straight
    return dict(enumerate(basis.T, 1))


@stateful_transform
def b_spline(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    *given: object,
    _state: State,
    **named: object,
) -> object:
    """As in R, the knots may come in any order."""
    rising = None if knots is None else np.sort(np.ravel(knots)).tolist()
    return TRANSFORMS["bs"](x, df, rising, *given, _state=_state, **named)


def rounded(x: ArrayLike, digits: int = 0) -> object:
    """As R does (Maechler, 2020): to the nearer of the two candidates, as they are stored."""
    values, scale = np.asarray(x, float), 10.0**digits
    steps = np.floor(values * scale)
    below, above = steps / scale, np.ceil(values * scale) / scale
    tie = values - below == above - values
    return np.where(np.where(tie, steps % 2 == 0, values - below < above - values), below, above)[
        ()
    ]


def ifelse(test: ArrayLike, yes: object, no: object) -> pd.Series:
    mixed = isinstance(yes, str) or isinstance(no, str)
    return pd.Series(np.where(test, *(np.asarray(x, object if mixed else None) for x in (yes, no))))


@stateful_transform
def as_numeric(x: ArrayLike, *, _state: State) -> object:
    """As in R, a factor gives its levels' places, from 1. Text gives the numbers that it spells."""
    values = pd.Series(x)
    if isinstance(values.dtype, pd.CategoricalDtype):
        _state.setdefault("levels", _all_levels(values))
        return factor(values, _state=_state).cat.codes + 1.0
    return values.astype(float)


def _summary(name: str, summary: Callable[..., float | np.floating]) -> Callable[..., float]:
    """As in R, a missing value spoils it unless na.rm."""

    def summarised(*given: ArrayLike, na_rm: bool = False) -> float:
        if len(given) > 1 and name not in (
            "min",
            "max",
            "sum",
        ):
            raise HolaError(f"In a formula, {name}() takes one argument.")
        values = np.concatenate([np.ravel(np.asarray(x, float)) for x in given])
        return float(summary(values[~np.isnan(values)] if na_rm else values))

    return summarised


def _log(x: ArrayLike, base: float = np.e) -> object:
    return np.log(x) / np.log(base)


FUNCTIONS: dict[str, object] = {
    **TRANSFORMS,
    **{name: getattr(np, name) for name in ("abs", "sqrt", "log1p", "expm1", "floor", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "trunc", "pi")},
    **{name: _summary(name, getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")},
    **dict.fromkeys(("factor", "as_factor"), factor_or_contrasted),
    **dict.fromkeys(("ordered", "as_ordered"), factor),
    "C": contrasted,
    "relevel": relevel,
    "cut": cut,
    "ns": natural_spline,
    "bs": b_spline,
    "round": rounded,
    "ifelse": ifelse,
    "as_numeric": as_numeric,
    "sd": _summary("sd", functools.partial(np.std, ddof=1)),
    "var": _summary("var", functools.partial(np.var, ddof=1)),
    "quantile": np.quantile,
    "pmin": lambda *given: functools.reduce(np.minimum, given),
    "pmax": lambda *given: functools.reduce(np.maximum, given),
    "log": _log,
    "exp10": lambda x: 10.0**x,
    "ceiling": np.ceil,
    "c": lambda *given: [y for x in given for y in (x if np.ndim(x) else [x])],
    "offset": as_number,
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "Inf": np.inf,
}
