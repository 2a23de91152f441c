"""A formula in lme4's notation, taken apart into its response, fixed part and random terms."""

import re
from typing import TYPE_CHECKING, NamedTuple

from hola._base.errors import HolaError, quoted
from hola._tables import formula as formulas

if TYPE_CHECKING:
    pass

_INSIDE = r"(?:[^()|]|\((?:[^()|]|\([^()|]*\))*\))*"
_RANDOM = re.compile(rf"\+?\s*\(({_INSIDE})(\|\|?)({_INSIDE})\)")


class MixedFormula(NamedTuple):
    responses: list[str]  # one; or for cbind, the successes and the failures
    fixed: str | None
    random: list[str | None]
    uncorrelated: bool
    factors: list[str]  # a group is one combination of their levels


def parsed(formula: str) -> MixedFormula:
    example = 'as in "y ~ x + (1 | group)"'
    left, tilde, right = str(formula).partition("~")
    if not (found := _RANDOM.findall(right)) or not (tilde and left.strip()):
        raise HolaError(f"A mixed model's formula needs a response and a random term, {example}.")
    fixed = _RANDOM.sub("", right).strip().removeprefix("+").strip()
    if "|" in fixed:
        raise HolaError(f"A random term must be in brackets, {example}.")
    groups = list(dict.fromkeys(group.strip() for _, _, group in found))
    factors = [
        [x.strip().strip("`") for x in re.findall(r"`[^`]*`|[^:\s][^:]*", g)] for g in groups
    ]
    if not all(factors):
        raise HolaError(f"A random term needs a grouping factor, {example}.")
    if len(groups) > 1 or re.search("[/*+]", re.sub("`[^`]*`", "", groups[0])):
        raise _more_than_one_factor(groups)
    counts = re.fullmatch(r"\s*cbind\(([^,]+),(.+)\)\s*", left)
    return MixedFormula(
        [x.strip() for x in (counts.groups() if counts else [left])],
        formulas.sides(fixed or "1")[1],
        [formulas.sides(text.strip() or "1")[1] for text, _, _ in found],
        any(bar == "||" for _, bar, _ in found),
        factors[0],
    )


def _more_than_one_factor(groups: list[str]) -> HolaError:
    names = [name.strip() for group in groups for name in re.findall(r"`[^`]*`|[^:/*+]+", group)]
    outer, inner = names[0], names[-1]
    return HolaError(
        f"hola fits one grouping factor, and {quoted(groups)} names more: crossed and nested "
        "factors are not supported. One with few levels can be a fixed effect. If each "
        f"{outer} has its own {inner}s, write C({outer}) + (1 | {outer}:{inner}); if they are the "
        f"same ones in each, write C({outer}) + (1 | {inner})."
    )
