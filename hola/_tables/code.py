"""The code in a formula's term or a condition, as text: its columns, and its Python.

It may be written as in R or as in Python. evaluating.py runs it.
"""

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

from hola._base.errors import HolaError, unknown
from hola._tables.table import Table

_TOKEN = re.compile(
    r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"""
    r"|[^\W\d][\w.]*|%%|%/%|%in%|&&|\|\||[=!<>]=|\*\*|\s+|.",
    re.DOTALL,
)
_OPERATORS = {"and", "or", "not", "in", "is", "if", "else", "for"}
_CONSTANTS = {
    "True",
    "False",
    "None",
    "TRUE",
    "FALSE",
    "T",
    "F",
    "pi",
    "Inf",
    "int",
    "float",
    "str",
}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_MODULES = {"np", "contr"}
_FACTORS = {"C", "factor", "as.factor", "ordered", "as.ordered"}
# Python's words bind as loosely as R's signs do, so that x > 1 & z > 2 needs no brackets.
_FROM_R = {"^": "**", "%%": "%", "%/%": "//", "%in%": " in ", "!": " not "}
_FROM_R |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}


def tokens(code: str) -> list[str]:
    return _TOKEN.findall(code)


def is_name(token: str) -> bool:
    return token[:1] == "`" and len(token) > 1 or token[:1].isidentifier()


class _Name(NamedTuple):
    """A token that may be a column's name."""

    place: int
    text: str
    before: list[str]  # the two tokens, without spaces
    after: str

    def variable(self, table: Table) -> str | None:
        """The name that it gives a column. The x of x.mean() is one too."""
        if self.text[0] == "`":
            return self.text[1:-1] if table.matching(self.text[1:-1]) else None
        parts = self.text.split(".")
        for count in range(len(parts) - (self.after == "("), 0, -1):
            name = ".".join(parts[:count])
            if name in _MODULES and count < len(parts):
                return None
            if name in table.columns or name not in _CONSTANTS and table.matching(name):
                return name
        return None


def _names(code: str) -> Iterator[_Name]:
    """But for attributes, the names of arguments, and words that join two values."""
    found = [(k, token) for k, token in enumerate(tokens(code)) if not token.isspace()]
    padded = ["", "", *(token for _, token in found), ""]
    is_value = lambda x: is_name(x) or x[:1].isdigit() or x[:1] in ("'", '"')
    for n, (place, text) in enumerate(found):
        earlier, last, _, after = padded[n : n + 4]
        joins = is_value(last) or last in (")", "]") or is_value(after) or after == "("
        if is_name(text) and last != "." and after != "=" and not (text in _OPERATORS and joins):
            yield _Name(place, text, [earlier, last], after)


def variables(code: str | None, table: Table) -> dict[str, str]:
    """The names that some code reads, each with the table's column of that name."""
    found = (name.variable(table) for name in _names(code or ""))
    return {name: table.named(name) for name in found if name is not None}


def declared_factors(code: str, table: Table) -> dict[str, str]:
    """Those of them that stand alone in factor() or the like."""
    inside = (x for x in _names(code) if x.before[0] in _FACTORS and x.before[1] == "(")
    found = (x.variable(table) for x in inside if x.after in (",", ")"))
    return {name: table.named(name) for name in found if name is not None}


def columns_in(table: Table, code: str | None) -> list[str]:
    """Those that a column's name, or some code, reads. Any other name in it is an error."""
    if code in table.columns:
        return [str(code)]
    for name in _names(code or "") if "lambda " not in (code or "") else ():
        known = name.text in _CONSTANTS | _CONTRASTS or name.text.partition(".")[0] in _MODULES
        if not (known or name.after == "(" or name.variable(table) is not None):
            raise unknown("column", name.text.strip("`"), table.columns)
    return list(variables(code, table).values())


def as_python(code: str, table: Table) -> tuple[ast.Expression, dict[str, str]]:
    """Its tree, and the columns by their names in that. A column cannot then hide a function."""
    pieces, columns = [_FROM_R.get(token, token) for token in tokens(code)], dict[str, str]()
    for name in _names(code):
        if (variable := name.variable(table)) is not None:
            columns[stand_in := f"_column{name.place}"] = table.named(variable)
            pieces[name.place] = stand_in + name.text.strip("`").removeprefix(variable)
    for k, piece in enumerate(pieces):  # as in as.factor, is.na and include.lowest
        dotted = is_name(piece) and not piece.startswith(("_column", "np.", "contr."))
        pieces[k] = piece.replace(".", "_") if dotted and pieces[k - 1] != "." else piece
    try:
        tree = ast.parse("".join(pieces).strip(), mode="eval")
    except SyntaxError as error:
        raise HolaError(f"{code!r} cannot be read: {error.msg}.") from None
    if {"%%", "%/%"} & set(tokens(code)) and any(map(_divides_a_product, ast.walk(tree))):
        raise HolaError(f"In {code!r}, add brackets: write a * (b %% c), or (a * b) %% c.")
    if "%in%" in tokens(code) and any(map(_seeks_a_result, ast.walk(tree))):
        raise HolaError(f"In {code!r}, add brackets: write a * (b %in% c), or (a * b) %in% c.")
    if any(map(_counts_levels, ast.walk(tree))):
        raise HolaError(
            f"In {code!r}, contrasts take no number. Write C(g, contr.sum) or the like, and "
            'for another baseline relevel(factor(g), "its name").'
        )
    return tree, columns


def _divides_a_product(node: ast.AST) -> bool:
    """R would take the remainder first, and Python the product."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod | ast.FloorDiv)):
        return False
    product = isinstance(node.left, ast.BinOp) and isinstance(node.left.op, ast.Mult | ast.Div)
    return product and node.left.col_offset == node.col_offset  # so it has no brackets


def _seeks_a_result(node: ast.AST) -> bool:
    """R would apply %in% first, and Python the arithmetic or the comparison beside it."""
    if not (isinstance(node, ast.Compare) and any(isinstance(x, ast.In) for x in node.ops)):
        return False
    loose = lambda x: isinstance(x, ast.BinOp) and not isinstance(x.op, ast.Pow)
    left, right = node.left, node.comparators[-1]
    before = loose(left) and left.col_offset == node.col_offset  # so it has no brackets
    return (
        len(node.ops) > 1 or before or loose(right) and right.end_col_offset == node.end_col_offset
    )


def _counts_levels(node: ast.AST) -> bool:
    """In R's contr.NAME a number is the count of levels or a place, and in formulaic's a level."""
    if not (isinstance(node, ast.Call) and ast.unparse(node.func).startswith("contr.")):
        return False
    given = [*node.args, *(x.value for x in node.keywords if x.arg in ("n", "base"))]
    return any(isinstance(x, ast.Constant) and type(x.value) in (int, float) for x in given)


def label_of(code: str, backticks: bool = False) -> str:
    """As it was typed, but with Python's spacing, so that it does not depend on the user's."""
    spellings, names = {"^": "**", "as.factor": "factor"}, dict[str, str]()
    pieces = [spellings.get(token, token) for token in tokens(code)]
    for k, piece in enumerate(pieces):
        if is_name(piece) and piece not in _OPERATORS:
            names[f"ǂ{k}ǂ"], pieces[k] = piece if backticks else piece.strip("`"), f"ǂ{k}ǂ"
    try:
        text = ast.unparse(ast.parse("".join(pieces).strip()))
    except SyntaxError:  # it has operators of R's own
        text = " ".join("".join(pieces).split())
    return re.sub(r"ǂ\d+ǂ", lambda found: names.get(found[0], found[0]), text)
