"""Model matrices from formulas, through formulaic. A formula is Python code."""

import contextlib
import dataclasses
import keyword
import math
import re
from collections.abc import Container, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hola._base.errors import HolaError, quoted, unknown
from hola._base.portable import Portable
from hola._tables.factors import level_key, with_one_spelling
from hola._tables.numbers import Cell, is_missing, is_number
from hola._tables.table import Table, is_absent

if TYPE_CHECKING:
    import pandas as pd

_FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "offset": lambda x: x}
# Names that are not called or assigned to, outside quoted text.
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*\(|\s*=[^=])")
_TEXT = re.compile(r"'[^']*'|\"[^\"]*\"")
_FACTOR = re.compile(r"\b(?:C|factor)\(\s*(`[^`]+`|[\w.]+)\s*[,)]")
_WORDS = "and", "or", "not", "in", "if", "else", "True", "False", "None", "int", "float", "str"
_MOST_COLUMNS = 2000


@dataclasses.dataclass(frozen=True, eq=False)
class Design(Portable):
    X: np.ndarray
    labels: list[str]
    offset: np.ndarray
    terms: dict[str, list[str]]  # each term's columns
    specification: Any = None  # formulaic's, to build the same columns for new data
    text: str = ""
    levels: dict[str, list[Cell]] = dataclasses.field(default_factory=dict)  # of each factor
    parts: dict[str, frozenset[str]] = dataclasses.field(default_factory=dict)  # of each term

    @classmethod
    def intercept(cls, rows: int) -> "Design":
        return cls(np.ones((rows, 1)), ["Intercept"], np.zeros(rows), {"Intercept": ["Intercept"]})

    def column(self, term: str | None) -> int:
        """The place of a column, or of a term that has only one. By default the last."""
        if term is None:
            return len(self.labels) - 1
        known = self.terms | {label: [label] for label in self.labels}
        plain = lambda name: _from_r(name).casefold().replace(" ", "")
        columns = known.get(term) or {plain(name): x for name, x in known.items()}.get(plain(term))
        if columns is None:
            raise unknown("term", term, self.labels)
        if len(columns) > 1:
            raise HolaError(
                f"The term {term!r} has several coefficients: choose from {quoted(columns)}."
            )
        return self.labels.index(columns[0])

    def at(self, table: Table) -> "Design":
        """The same columns for new data."""
        if self.specification is None:
            return Design.intercept(len(table))
        return _built(self.text, table, self)


def sides(formula: str | None) -> tuple[str | None, str | None]:
    """The response's name, and the right side; each None if there is nothing to it."""
    if formula is None:
        return None, None
    if not isinstance(formula, str):
        raise HolaError(f'formula must be text such as "y ~ dose", not {formula!r}.')
    left, right = (
        part.strip() for part in (formula.split("~", 1) if "~" in formula else ("", formula))
    )
    if left and not re.fullmatch(r"[\w. ]+|`[^`]+`", left):
        raise HolaError(f"The left of a formula must be one column's name, not {left!r}.")
    if re.search(r"(?<![\w.)\]])\.(?![\w.])", re.sub(r"`[^`]*`", "", _TEXT.sub("", right))):
        raise HolaError("A formula cannot use '.' for the other columns: name each covariate.")
    return left.strip("`") or None, None if right == "1" else _from_r(right)


def variables(code: str | None, table: Table) -> dict[str, str]:
    """The names that a formula or a condition reads, each with the table's column of that name."""
    return {n: table.named(n) for n in _names(code or "") if n in table.columns or table.find(n)}


def check_names(code: str | None, table: Table) -> None:
    """That each name which `code` reads is a column, or else is known to formulas."""
    from formulaic.transforms import TRANSFORMS

    known = {*variables(code, table), *_WORDS, *(x for x in TRANSFORMS if x[0].isupper() and x[1:])}
    for name in _names(code or ""):
        if name not in known and name.partition(".")[0] not in ("np", "contr", *known):
            raise unknown("column", name, table.columns)


def _names(code: str) -> list[str]:
    return ["".join(pair) for pair in _NAME.findall(_TEXT.sub("", code))]


def _with_backticks(code: str, columns: Container[str]) -> str:
    """Around the names that Python would misread, such as Sepal.Length and yield."""

    def quote(found: re.Match[str]) -> str:
        bare = found[2]
        awkward = bare in columns and ("." in bare or keyword.iskeyword(bare))
        return f"`{bare}`" if awkward else found[0]

    return re.sub(f"{_NAME.pattern}|{_TEXT.pattern}", quote, code)


def _from_r(code: str) -> str:
    """R's spellings that mean something else to Python, where ^ is an exclusive or."""
    spellings = {"^": "**", "as.factor(": "factor("}
    pattern = rf"{_TEXT.pattern}|`[^`]*`|\^|\bas\.factor\("
    return re.sub(pattern, lambda found: spellings.get(found[0], found[0]), code)


def _column(table: Table, name: str, factor: bool) -> "pd.Series":
    """Numbers as floats, so that powers cannot overflow. A factor may mix numbers and text."""
    import pandas as pd

    cells = table.columns[name]
    if name in table.levels:
        return pd.Series(pd.Categorical(cells, table.levels[name]).remove_unused_categories())
    if table.is_numeric(name) and not (factor and _mixed(table, name)):
        return pd.Series(table.numbers(name))
    texts = zip(cells, table.texts(name), strict=True)
    return pd.Series([None if is_absent(cell) else text for cell, text in texts], dtype=object)


def _mixed(table: Table, name: str) -> bool:
    return not all(is_number(cell) or is_missing(cell) for cell in table.columns[name])


def _factor(values: "pd.Series", *arguments: object, **options: object) -> object:
    """formulaic's C, with whole numbers named as such: C(dose)[T.2], and not C(dose)[T.2.0]."""
    from formulaic.transforms import C

    whole = values.dtype == float and np.all((values % 1 == 0) & (np.abs(values) < 2**15))
    return C(values.astype(int) if whole else values, *arguments, **options)  # type: ignore[arg-type]


def _check_size(text: str, frame: "pd.DataFrame", factors: set[str]) -> None:
    """Before a factor with a level for each row has made a matrix of rows²."""
    from formulaic import Formula

    for term in Formula(text):  # type: ignore[abstract]
        names = [
            name
            for name in factors
            if name in _names(str(term).replace(":", " : ")) or name in map(str, term.factors)
        ]
        size = math.prod(frame[name].nunique() for name in names)
        if size > _MOST_COLUMNS:
            raise HolaError(
                f"The term {str(term)!r} has {size:,} levels, and the limit is {_MOST_COLUMNS:,}. "
                "Is it a label, and no covariate?"
            )


def _known_levels(values: "pd.Series", levels: list[Cell], table: Table, name: str) -> "pd.Series":
    """formulaic would take a level that it has not seen for the baseline."""
    known = {level_key(level): level for level in levels} | {level: level for level in levels}
    found = [known.get(cell, known.get(level_key(cell))) for cell in values]
    rule = f"the level must be one that was fitted ({quoted(levels)})"
    table.require(np.array([level is not None for level in found]), name, rule)
    return type(values)(found, dtype=values.dtype if values.dtype == float else object)


def design(right: str | None, table: Table) -> Design:
    """The rows of `table` must be complete in the formula's variables."""
    if right is None:
        return Design.intercept(len(table))
    built = _built(right, table)
    if not built.labels:
        raise HolaError(f"The formula {right!r} has no term to estimate.")
    return built


def _built(text: str, table: Table, fitted: Design | None = None) -> Design:
    import pandas as pd
    from formulaic import model_matrix

    used, declared = variables(text, table), set(_names(" ".join(_FACTOR.findall(text))))
    levels = fitted.levels if fitted else {}
    columns = {name: _column(table, column, name in declared) for name, column in used.items()}
    for name in levels.keys() & used.keys():
        textual = isinstance(levels[name][0], str)
        values = pd.Series(table.texts(used[name])) if textual else columns[name]
        columns[name] = _known_levels(values, levels[name], table, used[name])
    frame = pd.DataFrame(columns, index=range(len(table)))
    factors = {name for name in used if name in declared or frame[name].dtype != float}
    with _explained(text, table), np.errstate(all="ignore"):
        code = _with_backticks(text, used)
        _check_size(code, frame, factors)
        context = _FUNCTIONS | {"C": _factor, "factor": _factor}
        if fitted:
            matrix = model_matrix(fitted.specification, frame, context=context)
        else:
            matrix = model_matrix(code, frame, context=context, na_action="ignore")
        as_typed = lambda name: str(name) if "`" in text else str(name).replace("`", "")
        values, names = np.asarray(matrix, float), [*map(as_typed, matrix.columns)]
    for name, column in zip(names, values.T, strict=True):
        if not np.isfinite(column).all():
            raise table.error(
                int(np.argmin(np.isfinite(column))), name, "the term is not finite there"
            )
    shift = np.array([name.startswith("offset(") for name in names], bool)
    spec = matrix.model_spec
    terms = {
        as_typed(term): [names[k] for k in index if not shift[k]]
        for term, index in spec.term_indices.items()
    }
    labels = [name for name in names if not name.startswith("offset(")]
    return Design(
        values[:, ~shift],
        labels,
        values[:, shift].sum(axis=1),
        {t: c for t, c in terms.items() if c},
        spec,
        text,
        {name: list(frame[name].dropna().unique().tolist()) for name in factors},
        {as_typed(term): frozenset(map(str, term.factors)) for term in spec.term_indices},
    )


@contextlib.contextmanager
def _explained(formula: str, table: Table) -> Iterator[None]:
    try:
        yield
    except HolaError:
        raise
    except Exception as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0].rstrip(".")
        columns = quoted(table.columns, 30)
        raise HolaError(f"{formula!r} fails: {cause}. The columns are {columns}.") from None


def check_rank(X: np.ndarray, labels: list[str]) -> None:
    """Name the columns that are combinations of others."""
    lengths = np.linalg.norm(X, axis=0)
    if not lengths.all():
        empty = quoted(label for label, length in zip(labels, lengths, strict=True) if not length)
        raise HolaError(f"The terms are collinear: {empty} is zero in every row (an empty cell?).")
    _, sizes, directions = np.linalg.svd(X / lengths, full_matrices=False)
    if (lost := sizes < 1e-9 * sizes[0]).any():
        involved = np.abs(directions[lost]).max(axis=0) > 1e-6
        names = quoted(label for label, used in zip(labels, involved, strict=True) if used)
        raise HolaError(
            f"The terms {names} are collinear, so their effects cannot be told apart. Drop one."
        )


def _evaluated(condition: str, table: Table) -> np.ndarray:
    """Text matches a level in any case. In a column of 1, 2 and 12a, numbers stay numbers."""
    import pandas as pd

    used = variables(condition, table)
    mixed = [name for name in used.values() if table.is_numeric(name) and _mixed(table, name)]
    frame = pd.DataFrame({n: _column(table, c, True) for n, c in used.items()}, range(len(table)))
    texts = {x for name in frame if frame[name].dtype != float for x in frame[name].dropna()}
    spelt = {level_key(text): text for text in texts} | {text: text for text in texts}
    for name in (name for name, column in used.items() if column in mixed):
        numbers = pd.to_numeric(frame[name], errors="coerce")
        spelt |= dict(zip(frame[name][numbers.notna()], numbers.dropna().tolist(), strict=True))
        frame[name] = frame[name].where(numbers.isna(), numbers)

    def literal(found: re.Match[str]) -> str:
        text = found[0][1:-1]
        return (
            repr(spelt.get(text, spelt.get(level_key(text))))
            if level_key(text) in spelt
            else found[0]
        )

    try:
        with _explained(condition, table):
            code = _TEXT.sub(literal, condition)
            return frame.eval(code, engine="python", local_dict={}, global_dict={})
    except HolaError:
        for name in mixed:
            table.numbers(name)  # if the condition wanted numbers, this names the cell at fault
        raise


def subset(table: Table, condition: str | Sequence[bool] | np.ndarray | None) -> Table:
    """The rows where `condition` holds: a pandas expression, or one truth value for each row."""
    if condition is None:
        return table
    if isinstance(condition, str):
        table = with_one_spelling(table, variables(condition, table).values())
        condition = _evaluated(_from_r(condition), table)
    keep = np.asarray(condition)
    if keep.dtype != bool or keep.shape != (len(table),):
        raise HolaError(f"subset must be true or false for each of the {len(table)} rows.")
    if not keep.any():
        raise HolaError("subset leaves no row.")
    return table.take(np.flatnonzero(keep)).noting(
        f"The subset keeps {keep.sum()} of {len(table)} rows."
    )
