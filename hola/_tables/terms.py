"""A formula's right side, built once: with all that it learnt from the data, for any new rows.

Each *part*, such as `g` or `log(x)`, is evaluated here. formulaic then multiplies out the terms
and codes the factors, and sees a part only by a stand-in for its name.
"""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple, Self

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import C
from formulaic.transforms.contrasts import SumContrasts

from hola._base.errors import HolaError, quoted
from hola._tables import code as codes
from hola._tables.column import Column, Kind, text_of
from hola._tables.evaluating import Memory, evaluated, explained
from hola._tables.factors import level_key
from hola._tables.frames import column_of
from hola._tables.functions import Coded
from hola._tables.numbers import Cell
from hola._tables.table import Table

_MOST_COLUMNS = 2000
_STAND_IN = re.compile(r"ǂ\d+ǂ")
_FAR = 5e5  # standard deviations from 0, beyond which a column cannot be told from a constant
_PROBES = 7  # fitted rows that are built again on their own, to see that they come out the same


@dataclasses.dataclass(eq=False)
class Part:
    code: str
    label: str
    memory: Memory = dataclasses.field(default_factory=dict)
    levels: list[Cell] | None = None  # if it is a factor
    plain: bool = True  # if so, its first level is the baseline
    summing: bool = False  # or else its contrasts sum to 0, whatever its code says
    origin: float = 0.0  # from which a number is measured

    @property
    def is_offset(self) -> bool:
        return self.label.startswith("offset(")

    def values(self, table: Table) -> tuple[object, int]:
        """As formulaic takes them, and how many columns they make."""
        found = evaluated(self.code, table, self.memory)
        coded = found if isinstance(found, Coded) else None
        found = coded.values if coded else found
        if isinstance(found, dict) or np.ndim(found) == 2:  # type: ignore[arg-type]
            return found, len(found) if isinstance(found, dict) else np.shape(found)[1]  # type: ignore[arg-type]
        if np.shape(found) != (len(table),):  # type: ignore[arg-type]
            raise HolaError(f"The term {self.label!r} must have one value for each row.")
        series = pd.Series(found.__wrapped__ if isinstance(found, FactorValues) else found)
        if pd.api.types.is_any_real_numeric_dtype(series):
            return series.astype(float) - self.origin, 1
        factor, self.plain = self._as_fitted(series, table), coded is None
        size = len(factor.cat.categories)
        if self.summing:
            return C(factor, SumContrasts()), size
        if coded is None:
            return factor, size
        return C(factor, coded.contrasts, spans_intercept=coded.spans_intercept), size  # type: ignore[arg-type]

    def _as_fitted(self, values: pd.Series, table: Table) -> pd.Series:
        """formulaic would take a level that it has not seen for the baseline."""
        own = values.astype("category").cat.remove_unused_categories()
        if self.levels is None:
            truths = pd.api.types.is_bool_dtype(values)  # both are levels, though one may not occur
            self.levels = [False, True] if truths else own.cat.categories.tolist()
        places = {text_of(level): k for k, level in enumerate(self.levels)}
        found = np.array([*(places.get(text_of(x), -1) for x in own.cat.categories), -1])
        if (lost := found[own.cat.codes] < 0).any():
            k = int(lost.argmax())
            rule = f"the level must be one that was fitted ({quoted(self.levels)})"
            cause = "it has no level there" if pd.isna(own[k]) else f"{rule}, but it is {own[k]}"
            raise table.error(k, self.label, cause)
        return pd.Series(pd.Categorical.from_codes(found[own.cat.codes], self.levels))


class Matrix(NamedTuple):
    X: np.ndarray
    labels: list[str]
    offset: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    text: str
    parts: dict[str, Part]  # by their stand-ins
    specification: formulaic.ModelSpec
    read: dict[str, Column]  # each variable as it was fitted, in a few rows
    levels: dict[str, list[Cell]]  # of the variables that are factors
    probes: np.ndarray  # what those rows gave

    @classmethod
    def learnt(cls, text: str, table: Table, summing: bool, centring: bool) -> tuple[Self, Matrix]:
        codes.columns_in(table, text)
        skeleton, parts = _taken_apart(text)
        with explained(text, table):
            formula = formulaic.Formula(skeleton)
        _check_meaning(text, skeleton, formula, parts)
        used = {str(x) for term in formula for x in term.factors} & parts.keys()  # type: ignore[attr-defined]
        parts = {x: dataclasses.replace(parts[x], summing=summing) for x in parts if x in used}
        for name in _free_of_their_origins(formula, parts) if centring else ():
            parts[name].origin = _origin(parts[name], table)
        blank = formulaic.ModelSpec(formula, na_action="ignore")  # type: ignore[arg-type]
        specification, matrix = _built(text, blank, parts, table)
        some = np.unique(np.linspace(1, len(table) - 2, _PROBES).clip(0).astype(int))[::-1]
        variables = codes.variables(text, table)
        read = {name: table.columns[column].take(some) for name, column in variables.items()}
        read |= {
            name: Column.of_numbers(table.numbers(variables[name])[some])
            for name, x in read.items()
            if x.kind is Kind.NUMBER
        }
        levels = _levels(text, table, parts)
        probes = np.c_[matrix.X, matrix.offset][some]
        return cls(text, parts, specification, read, levels, probes), matrix

    def at(self, table: Table, lenient: bool = False) -> Matrix:
        """The same columns for new data. If `lenient`, a row that has no value is NaN."""
        self._check_row_by_row()
        if not lenient:
            return self._at(table)
        labels = [self.name_of(name) for name in self.specification.column_names]
        labels = [label for label in labels if not label.startswith("offset(")]
        found = Matrix(
            np.full((len(table), len(labels)), np.nan), labels, np.full(len(table), np.nan)
        )
        missing = np.zeros(len(table), bool)
        for name in self.read:
            column, levels = table.columns[table.named(name)], self.levels.get(name, [])
            missing |= column.missing & ~np.isin(column.texts, [*map(text_of, levels)])
        if (rows := np.flatnonzero(~missing)).size:
            self._fill(found, rows, self._alike(table.take(rows)))
        return found

    def _fill(self, found: Matrix, rows: np.ndarray, table: Table) -> None:
        """A function refuses all the rows for one that is outside its range, so they are halved."""
        try:
            found.X[rows], _, found.offset[rows] = self._built(table)
        except HolaError:
            for half in np.array_split(np.arange(len(rows)), 2) if len(rows) > 1 else ():
                self._fill(found, rows[half], table.take(half))

    def _at(self, table: Table) -> Matrix:
        return self._built(self._alike(table))

    def _alike(self, table: Table) -> Table:
        alike = {name: self._like_the_fitted(name, table) for name in self.read}
        return dataclasses.replace(table, columns=alike)

    def _built(self, table: Table) -> Matrix:
        return _built(self.text, self.specification, self.parts, table)[1]

    def _check_row_by_row(self) -> None:
        """A rank or a lag has no value for a new row on its own."""
        if not self.read or all(part.code.strip("`") in self.read for part in self.parts.values()):
            return
        try:
            again = self._at(Table.of(self.read.items()))
            scale = np.abs(self.probes).max(axis=0)
            same = bool(np.all(np.abs(np.c_[again.X, again.offset] - self.probes) <= 1e-9 * scale))
        except HolaError:
            same = False
        if not same:
            raise HolaError(
                f"A term of {self.text!r} depends on the other rows, so it has no value for a new "
                "row. Put it in a column of its own, and fit again."
            )

    def _like_the_fitted(self, name: str, table: Table) -> Column:
        fitted, given = self.read[name], table.columns[name := table.named(variable := name)]
        if fitted.kind in (Kind.FACTOR, Kind.TRUTH):
            levels = self.levels.get(variable, [False, True])
            places = _places(levels, given, table, name)
            if fitted.kind is Kind.TRUTH:
                return Column.of_numbers(np.array(levels)[places], Kind.TRUTH)
            column = Column.of_levels(places, levels)
            return dataclasses.replace(column, declared=fitted.declared)
        if given.missing.any():
            raise table.error(int(given.missing.argmax()), name, "the value is missing")
        if fitted.kind is Kind.DATE and given.kind is Kind.FACTOR:
            with explained(name, table):
                given = column_of(name, pd.to_datetime(given.texts, format="ISO8601"))
        values = given.values if given.kind is Kind.DATE else table.numbers(name)
        return Column.of_numbers(values, fitted.kind)

    def name_of(self, text: object) -> str:
        """Of a term or a column of formulaic's."""
        return _named(str(text), self.parts)


def _places(levels: list[Cell], given: Column, table: Table, name: str) -> np.ndarray:
    """Among the fitted levels. Case and spacing may differ, and 1 may be 1.0 or true."""
    loose = lambda text: level_key(" ".join(text.split()))
    known = {loose(text_of(x)): k for k, x in enumerate(levels)}
    known |= {"1" if x else "0": k for k, x in enumerate(levels) if isinstance(x, bool)}
    known |= {text_of(x): k for k, x in enumerate(levels)}
    pairs = zip(given.texts, given.values.tolist(), strict=True)
    places = np.array(
        [known.get(x, known.get(loose(x), known.get(text_of(y) or x, -1))) for x, y in pairs]
    )
    if (lacking := given.missing & (places < 0)).any():
        raise table.error(int(lacking.argmax()), name, "the level is missing")
    table.require(places >= 0, name, f"the level must be one that was fitted ({quoted(levels)})")
    return places


def _levels(text: str, table: Table, parts: dict[str, Part]) -> dict[str, list[Cell]]:
    """In the order that the formula gives them, if it does."""
    found, declared = {}, codes.declared_factors(text, table)
    for name, heading in codes.variables(text, table).items():
        column = table.columns[heading]
        if column.kind is Kind.FACTOR:
            found[name] = column.levels
        elif column.kind is Kind.TRUTH or name in declared:
            numbers = np.unique(table.numbers(heading))
            found[name] = (numbers == 1 if column.kind is Kind.TRUTH else numbers).tolist()
    for part in parts.values():
        (name, *more), order = [*codes.variables(part.code, table), ""], part.levels or ()
        own = {text_of(level): level for level in found.get(name, ())}
        if more == [""] and own and own.keys() == set(map(text_of, order)):
            found[name] = [own[text_of(level)] for level in order]
    return found


def _taken_apart(text: str) -> tuple[str, dict[str, Part]]:
    """The formula with a stand-in for each part, and the parts."""
    pieces, stand_ins, parts = [], dict[str, str](), dict[str, Part]()
    for piece, is_part in _pieces(text):
        if is_part:
            code = piece[1:-1] if piece[0] == "{" else piece
            label = codes.label_of(code, backticks=len(codes.tokens(code)) > 1)
            label = "`Intercept`" if label == "Intercept" else label
            piece = stand_ins.setdefault(label, f"ǂ{len(stand_ins)}ǂ")
            parts[piece] = Part(code, label)
        pieces.append("**" if piece == "^" else piece)
    return "".join(pieces), parts


def _pieces(text: str) -> Iterator[tuple[str, bool]]:
    """A part is a name with any calls after it, or code in braces."""
    tokens, k = [*codes.tokens(text), ""], 0
    while tokens[k]:
        first, is_part, depth = k, codes.is_name(tokens[k]) or tokens[k] == "{", 0
        while True:
            depth += is_part * ((tokens[k] in ("(", "[", "{")) - (tokens[k] in (")", "]", "}")))
            k += 1
            following = tokens[k + 1] if tokens[k].isspace() else tokens[k]
            goes_on = depth > 0 or following in ("(", "[", ".") or tokens[k - 1] == "."
            if not (is_part and tokens[k] and goes_on):
                break
        yield "".join(tokens[first:k]), is_part


def _sets(formula: object) -> set[frozenset[str]]:
    return {frozenset(map(str, term.factors)) for term in formula}  # type: ignore[attr-defined]


def _free_of_their_origins(formula: object, parts: dict[str, Part]) -> list[str]:
    """The parts that a shift leaves the same model, since each of their terms has its margin."""
    terms = {term - {"1"} for term in _sets(formula)}
    return [x for x in parts if not parts[x].is_offset and all(t - {x} in terms for t in terms)]


def _origin(part: Part, table: Table) -> float:
    """0, unless the numbers are as far from there as are times in seconds since 1970."""
    with np.errstate(all="ignore"):
        values = dataclasses.replace(part, memory={}).values(table)[0]
        if not isinstance(values, pd.Series) or values.dtype != float:
            return 0.0
        mean, sd = np.mean(values.to_numpy()), np.std(values.to_numpy())
    far = np.ptp(values) > 0 and _FAR * sd < abs(mean) < _FAR**2 * sd  # further, sd is rounding
    return round(float(mean), -math.floor(math.log10(sd))) if far else 0.0


def _check_meaning(text: str, skeleton: str, formula: object, parts: dict[str, Part]) -> None:
    """Refuse what formulaic would take for another model than R does."""
    inside = "".join(re.findall(r"\([^()]*\)", skeleton := skeleton.replace(" ", "")))
    constant_in_a_product = re.search(r"[(+]1(\+[^()]*)?\):|:\(([^()]*\+)?1[+)]", skeleton)
    if re.search(r"[(+]0[-+)]|-1[-+)]", inside) or constant_in_a_product:
        raise HolaError(f"In {text!r}, write 0 or 1 outside the brackets, as in 0 + x:a.")
    if "%in%" in skeleton and _sets(formula) != _sets(
        formulaic.Formula(skeleton.replace("%in%", ":"))
    ):
        raise HolaError(f"In {text!r}, write x:a for x %in% a; or a / x, to have a as well.")
    kept = {x for term in _sets(formula) for x in term}
    if numbers := sorted(kept - parts.keys() - {"1"}):
        raise HolaError(f"In {text!r}, {numbers[0]} is no term. Put arithmetic inside I().")
    if any(part.is_offset and name not in kept for name, part in parts.items()):
        raise HolaError(f"In {text!r}, an offset is taken away. Write + offset(-t), or drop it.")
    if any(re.search(r"[=!]=\s*c\(", part.code) for part in parts.values()):
        raise HolaError(f"In {text!r}, write x %in% c(...). With ==, R takes the values by turns.")
    for term in _sets(formula):
        if len(term) > 1 and any(parts[x].is_offset for x in term & parts.keys()):
            raise HolaError(f"In {text!r}, an offset is in an interaction. Write a + offset(t).")


def _built(
    text: str, specification: formulaic.ModelSpec, parts: dict[str, Part], table: Table
) -> tuple[formulaic.ModelSpec, Matrix]:
    found = {name: part.values(table) for name, part in parts.items()}
    for term in specification.formula:  # before a factor with a level for each row takes rows²
        size = math.prod(found[str(x)][1] for x in term.factors if str(x) in found)
        if size > _MOST_COLUMNS:
            raise HolaError(
                f"The term {_named(str(term), parts)!r} has {size:,} levels, and the limit is "
                f"{_MOST_COLUMNS:,}. Is it a label, and no covariate?"
            )
    with explained(text, table), np.errstate(all="ignore"):
        context = {name: values for name, (values, _) in found.items()}
        matrix = specification.get_model_matrix(pd.DataFrame(index=range(len(table))), context)
        values, names = np.asarray(matrix, float), [_named(x, parts) for x in matrix.columns]  # type: ignore[attr-defined]
    for name, column in zip(names, values.T, strict=True):
        if not (finite := np.isfinite(column)).all():
            raise table.error(int(finite.argmin()), name, "the term is not finite there")
    shift = np.array([name.startswith("offset(") for name in names], bool)
    labels = [name for name in names if not name.startswith("offset(")]
    return matrix.model_spec, Matrix(values[:, ~shift], labels, values[:, shift].sum(axis=1))  # type: ignore[return-value]


def _named(text: str, parts: dict[str, Part]) -> str:
    """True against false is named after its part alone."""
    for name, part in parts.items():
        truths = part.levels and isinstance(part.levels[0], bool)
        if truths and not part.label.startswith(("factor(", "C(")):
            text = text.replace(f"{name}[T.True]", name)
    return _STAND_IN.sub(
        lambda found: parts[found[0]].label if found[0] in parts else found[0], text
    )
