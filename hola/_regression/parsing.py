"""A formula as R's users type it, taken apart into its response, fixed part and random terms."""

import re
from typing import NamedTuple

from hola._base.errors import HolaError
from hola._tables import formula as formulas

EXAMPLE = 'as in "y ~ x + (1 | group)"'
_TOKEN = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|\|\||.""", re.DOTALL)
_CALLS = "cbind", "Surv", "ordered", "factor"


class Response(NamedTuple):
    call: str | None  # one of `_CALLS`, if the left side is such a call
    parts: list[str]  # each is a column's name, or code
    options: dict[str, str]  # the call's named arguments


class RandomTerm(NamedTuple):
    effects: str | None  # their formula; None for an intercept alone
    correlated: bool
    factors: tuple[str, ...]  # a group is one combination of their levels
    time: str | None = None  # the column, if each group's effects are an AR(1) series


class Parsed(NamedTuple):
    response: Response
    fixed: str | None  # None for an intercept alone
    random: list[RandomTerm]


def parsed(formula: str) -> Parsed:
    sides = split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(sides):
        raise HolaError(f"A formula needs a response, one ~ and terms, {EXAMPLE}: not {formula!r}.")
    return Parsed(_response(sides[0]), *right_side(sides[1]))


def right_side(text: str) -> tuple[str | None, list[RandomTerm]]:
    fixed, random = [], []
    for piece in split(text, "+", "-", keep=True):
        term = piece.removeprefix("+").strip()
        inside = term[1:-1] if _is_call(term, "") else ""
        if len(split(inside, "|", "||")) > 1:
            random += _random_terms(inside)
        elif _is_call(term, "ar1"):
            random.append(_series(term[term.index("(") + 1 : -1]))
        else:
            fixed.append(piece)
    rest = " ".join(fixed).strip().removeprefix("+").strip()
    if len(split(rest, "|", "||")) > 1:
        raise HolaError(f"A random term must be in brackets, {EXAMPLE}.")
    return formulas.sides(rest or "1")[1], random


def split(text: str, *marks: str, keep: bool = False) -> list[str]:
    """At those of the `marks` that are outside brackets and quotes. Each may begin its piece."""
    pieces, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in "([{") - (token in ")]}")
        if not depth and token in marks:
            pieces.append(token * keep)
        else:
            pieces[-1] += token
    if depth:
        raise HolaError(f"The brackets in {text!r} do not match.")
    return [piece.strip() for piece in pieces]


def _is_call(text: str, name: str) -> bool:
    """Whether it is `name(...)`, and that first bracket closes only at its end."""
    tokens, depth = _TOKEN.findall(text.removeprefix(name).strip()), 0
    if not text.startswith(name) or tokens[:1] != ["("]:
        return False
    return all(depth := depth + (token == "(") - (token == ")") for token in tokens[:-1])


def arguments(call: str) -> list[str]:
    return split(call[call.index("(") + 1 : -1], ",")


def _response(text: str) -> Response:
    if (call := next((name for name in _CALLS if _is_call(text, name)), None)) is None:
        return Response(None, [text], {})
    named = [(re.fullmatch(r"(\w+)\s*=([^=].*)", x, re.DOTALL), x) for x in arguments(text)]
    options = {found[1]: found[2].strip() for found, _ in named if found}
    parts = [x for found, x in named if not found]
    parts += [options.pop(name) for name in ("time", "time2", "event") if name in options]
    if call in ("ordered", "factor") and len(parts) == 2:
        options["levels"] = parts.pop()
    if len(parts) != (2 if call in ("cbind", "Surv") else 1):
        raise HolaError(
            f"The response {text!r} is not one that hola takes. Write cbind(successes, failures), "
            'Surv(time, event), Surv(left, right, type="interval2") or ordered(y, c("a", "b")).'
        )
    return Response(call, parts, options)


def _random_terms(text: str) -> list[RandomTerm]:
    """One; or for (1 | a/b), one for a and one for a:b."""
    effects, *grouping = split(text, "|", "||")
    nested = [split(level, ":") for level in split(grouping[0], "/")]
    if len(grouping) > 1 or not all(map(all, nested)) or len(split(grouping[0], "+", "*")) > 1:
        raise HolaError(f"A random term needs one grouping factor, or a:b, or a/b, {EXAMPLE}.")
    names = [[_column(name) for name in level] for level in nested]
    formula, correlated = formulas.sides(effects or "1")[1], len(split(text, "||")) == 1
    return [
        RandomTerm(formula, correlated, tuple(x for level in names[: k + 1] for x in level))
        for k in range(len(names))
    ]


def _series(text: str) -> RandomTerm:
    """glmmTMB's ar1(time + 0 | group) is taken too. With no group, all the rows are one series."""
    time, *group = split(text, "|")
    time = _column(re.sub(r"^0\s*\+|\+\s*0$|-\s*1$", "", time).strip())
    if len(group) > 1 or len(split(text, "/", "*", "||", ",")) > 1 or not all([time, *group]):
        raise HolaError(f"Write a series as ar1(time | group) or ar1(time), and not ar1({text}).")
    return RandomTerm(
        None, True, tuple(_column(x) for each in group for x in split(each, ":")), time
    )


def _column(name: str) -> str:
    """A grouping column is a factor in any case, so factor() around it changes nothing."""
    wrapped = any(_is_call(name, call) for call in ("factor", "as.factor", "C"))
    return (arguments(name)[0] if wrapped else name).strip("`")
