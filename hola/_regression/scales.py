"""A response that was transformed in the formula, such as log(y), and the way back from it."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hola._base.errors import HolaError
from hola._base.types import Array
from hola._regression.linear import Fitted

_CALL = re.compile(r"(?:np\.)?(\w+)\(\s*([\w.]+|`[^`]+`)\s*(?:\+\s*(\d*\.?\d+)\s*)?\)")
_INVERSES: dict[str, Callable[[Array], Array]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda x: 10.0**x,
    "log1p": np.expm1,
    "sqrt": lambda x: np.maximum(x, 0) ** 2,
}


class Back(NamedTuple):
    column: str
    inverse: Callable[[Array], Array]
    to_ratios: bool  # it turns a difference into a ratio


def _way_back(fitted: Fitted) -> Back | None:
    found = _CALL.fullmatch(fitted.response)
    if found is None or found[1] not in _INVERSES or fitted.link != "identity":
        return None
    inverse, added = _INVERSES[found[1]], float(found[3] or 0)
    is_a_log = found[1] in ("log", "log2", "log10") and not added
    return Back(found[2].strip("`"), lambda x: inverse(x) - added, is_a_log)


def way_back(fitted: Fitted) -> Back:
    if (found := _way_back(fitted)) is None:
        raise HolaError(
            "back=True needs the identity link, and a response such as log(y), log(y + 1) or "
            f"sqrt(y). This one is {fitted.response!r}."
        )
    return found


def scale_note(fitted: Fitted) -> str:
    """For numbers that are not carried back."""
    if fitted.response.strip("`") in fitted.frame.table.columns or not fitted.kind.continuous:
        return ""
    if fitted.response.startswith("Surv"):
        return ""
    return f"They are on the scale of {fitted.response}."
