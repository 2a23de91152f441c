"""Run a term's or a condition's code on a table, with R's meaning. **It is code, and is run.**"""

import ast
import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from hola._base.errors import HolaError, quoted
from hola._tables import code as codes
from hola._tables.column import Column, Kind, days_of, text_of
from hola._tables.factors import level_key
from hola._tables.functions import FUNCTIONS, as_number
from hola._tables.table import Table

# What a term learnt from the data that were fitted, by the place of each call in its code.
Memory: TypeAlias = dict[tuple[str, int], object]

_COMPARISONS: dict[str, Callable[[object, object], object]] = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,  # type: ignore[dict-item]
    "LtE": operator.le,  # type: ignore[dict-item]
    "Gt": operator.gt,  # type: ignore[dict-item]
    "GtE": operator.ge,  # type: ignore[dict-item]
}


def evaluated(code: str, table: Table, memory: Memory | None = None) -> object:
    """With the `memory` of an earlier run, mean(x) and the like are what they were then."""
    return _run(code, _Scope(table, {} if memory is None else memory), FUNCTIONS)


def condition(code: str, table: Table) -> np.ndarray:
    """True or false for each row. As in R, it is not true where it rests on a missing value."""
    codes.columns_in(table, code)
    for name in codes.variables(code, table).values():  # in 1, 2, 12a, numbers stay numbers too
        if table.columns[name].unreadable.any() and table.is_numeric(name):
            table = table.with_column(name, table.columns[name].as_factor())
    found = _run(code, _Scope(table, {}), FUNCTIONS | {"is_na": pd.isna})
    if getattr(found, "shape", ()) != (len(table),) or not pd.api.types.is_bool_dtype(found):
        raise HolaError(f"subset must be true or false for each of the {len(table)} rows.")
    return pd.Series(found).fillna(False).to_numpy(bool)


def _run(code: str, scope: "_Scope", functions: dict[str, object]) -> object:
    tree, columns = codes.as_python(code, scope.table)
    values = {stand_in: _series(scope.table, name) for stand_in, name in columns.items()}
    program = ast.fix_missing_locations(cast(ast.Expression, _AsInR().visit(tree)))
    with explained(code, scope.table), np.errstate(all="ignore"):
        return eval(compile(program, "<formula>", "eval"), functions | values | {"_scope": scope})


@contextlib.contextmanager
def explained(code: str, table: Table) -> Iterator[None]:
    try:
        yield
    except HolaError:
        raise
    except NameError as error:
        listed = "docs/regression.md lists the functions, and NumPy's are there as np.NAME"
        raise HolaError(f"{code!r} fails: {error.name!r} is unknown. {listed}.") from None
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise HolaError(
            f"{code!r} fails: {cause}. The columns are {quoted(table.columns, 30)}."
        ) from None


def _series(table: Table, name: str) -> pd.Series:
    """Numbers as floats, so that powers cannot overflow."""
    column = table.columns[name]
    if column.kind is Kind.NUMBER:
        advice = f". If its values are labels, write factor({name})"
        return pd.Series(table.numbers(name, advice=advice), name=name)
    if column.kind is Kind.DATE:
        return pd.Series(column.values, name=name)
    if column.kind is Kind.TRUTH:
        return _truths(column.values == 1, column.missing).rename(name)
    if column.declared:
        return pd.Series(pd.Categorical(column.cells, column.declared), name=name)
    return pd.Series(np.where(column.missing, None, column.texts), dtype=object, name=name)  # type: ignore[call-overload]


def _truths(values: object, missing: np.ndarray) -> pd.Series:
    """pandas' nullable booleans follow R's logic: NA and FALSE is FALSE, and NA or TRUE is TRUE."""
    plain = pd.Series(np.asarray(values, bool))
    return plain.astype("boolean").mask(missing) if missing.any() else plain


class _AsInR(ast.NodeTransformer):
    """Hands each call and each operator to the `_Scope`."""

    def __init__(self) -> None:
        self.calls = 0

    def visit(self, node: ast.AST) -> ast.AST:
        """From the leaves up. What runs once for each element is left as Python has it."""
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.DictComp):
            return node
        rewrite = getattr(self, f"_{type(node).__name__.lower()}", lambda same: same)
        return rewrite(self.generic_visit(node))

    def _call(self, node: ast.Call) -> ast.AST:
        self.calls += 1
        call = _through("call", ast.Constant(self.calls), node.func, *node.args)
        call.keywords = node.keywords
        return call

    def _binop(self, node: ast.BinOp) -> ast.AST:
        return ast.BinOp(_through("number", node.left), node.op, _through("number", node.right))

    def _unaryop(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return ast.UnaryOp(ast.Invert(), _through("truth", node.operand))
        return ast.UnaryOp(node.op, _through("number", node.operand))

    def _boolop(self, node: ast.BoolOp) -> ast.AST:
        return _joined(ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), node.values)

    def _compare(self, node: ast.Compare) -> ast.AST:
        steps = zip(node.ops, [node.left, *node.comparators], node.comparators, strict=False)
        parts = [_through("compare", ast.Constant(type(x).__name__), a, b) for x, a, b in steps]
        return _joined(ast.BitAnd(), [*parts])


def _through(method: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(
        ast.Attribute(ast.Name("_scope", ast.Load()), method, ast.Load()), [*arguments], []
    )


def _joined(sign: ast.operator, parts: list[ast.expr]) -> ast.expr:
    whole: ast.expr = _through("truth", parts[0])
    for part in parts[1:]:
        whole = ast.BinOp(whole, sign, _through("truth", part))
    return whole


class _Scope:
    def __init__(self, table: Table, memory: Memory) -> None:
        self.table, self.memory = table, memory

    number = staticmethod(as_number)

    def call(
        self, place: int, function: Callable[..., object], /, *given: object, **named: object
    ) -> object:
        """A result that has no value for each row sums the data up, and so is remembered."""
        if ("value", place) in self.memory:
            return self.memory["value", place]
        if getattr(function, "__is_stateful_transform__", False):  # formulaic's convention
            return function(*given, **named, _state=self.memory.setdefault(("state", place), {}))
        found = function(*given, **named)
        short = isinstance(found, np.ndarray | pd.Series) and found.shape[:1] != (len(self.table),)
        if np.isscalar(found) or short:
            self.memory["value", place] = found
        return found

    def truth(self, value: object) -> object:
        if pd.api.types.is_bool_dtype(value):
            return value
        numbers = np.asarray(value)
        return _truths(numbers != 0, pd.isna(numbers)) if numbers.ndim else np.bool_(value)

    def compare(self, sign: str, left: object, right: object) -> object:
        """Text matches a level in any case, and a number matches its own digits."""
        if not isinstance(left, pd.Series) and isinstance(right, pd.Series) and sign in _MIRRORED:
            return self.compare(_MIRRORED[sign], right, left)
        several = isinstance(right, list | tuple | set)
        if sign in ("In", "NotIn") or several and sign in ("Eq", "NotEq"):
            values, listed = (
                pd.Series(left),
                pd.Series([*right] if isinstance(right, set) else right, dtype=object),
            )
            among = values.isin([self._like(values, x) for x in listed])
            return ~among if sign.startswith("Not") else among
        if isinstance(left, pd.Series) and np.isscalar(right):
            wants_numbers = sign not in ("Eq", "NotEq") and not isinstance(right, str)
            if wants_numbers and not pd.api.types.is_numeric_dtype(left) and self._column(left):
                left = pd.Series(self.table.numbers(str(left.name)))
            right = self._like(left, right)
        missing = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
        if not missing.ndim:
            return np.bool_(_COMPARISONS[sign](left, right))
        known = [_where_known(x, missing, sign) for x in (left, right)]
        found = np.zeros(len(missing), bool)
        found[~missing] = _COMPARISONS[sign](*known)
        return _truths(found, missing)

    def _column(self, values: pd.Series) -> Column | None:
        return self.table.columns.get(str(values.name))

    def _like(self, values: pd.Series, literal: object) -> object:
        """A value that is typed in the code, as those `values` would have it."""
        column = self._column(values)
        if column and column.kind is Kind.DATE and isinstance(literal, str):
            zone = getattr(column.cells[~column.missing][0], "tzinfo", None)
            return days_of(pd.Timestamp(literal, tz=zone))
        if pd.api.types.is_numeric_dtype(values):
            as_text = isinstance(literal, str) and pd.api.types.is_float_dtype(values)
            return pd.to_numeric(literal, errors="coerce") if as_text else literal
        levels, text = values.dropna().unique().tolist(), text_of(literal)  # type: ignore[arg-type]
        spelt = {level_key(text_of(x)): x for x in levels} | {text_of(x): x for x in levels}
        return spelt.get(text, spelt.get(level_key(text), literal))


_MIRRORED = {"Eq": "Eq", "NotEq": "NotEq", "Lt": "Gt", "LtE": "GtE", "Gt": "Lt", "GtE": "LtE"}


def _where_known(values: object, missing: np.ndarray, sign: str) -> object:
    """Categories compare by their declared order, and are equal by their names."""
    if not np.ndim(values):  # type: ignore[arg-type]
        return values
    series = pd.Series(values)[~missing].reset_index(drop=True)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.astype(object) if sign in ("Eq", "NotEq") else series.cat.as_ordered()
    return series
