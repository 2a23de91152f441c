"""The Python call that made an analysis, for its report."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ParamSpec, TypeVar

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound="DataclassInstance")


def recording_its_call(analysis: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`analysis`, with the text of each call in its result's field `call`."""
    signature = inspect.signature(analysis)

    @functools.wraps(analysis)
    def recorded(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        result = analysis(*arguments, **named)
        given = dict(signature.bind(*arguments, **named).arguments)
        given |= given.pop("columns", {})
        listed = _listed(given, {p.name: p.default for p in signature.parameters.values()})
        return dataclasses.replace(result, call=f"hola.meta.{analysis.__name__}({listed})")

    return recorded


def _listed(arguments: Mapping[str, object], defaults: Mapping[str, object]) -> str:
    """Those that are not defaults. A frame is shown by its name."""
    shown = {
        name: repr(os.fspath(value) if isinstance(value, os.PathLike) else value)
        if isinstance(value, str | int | float | list | tuple | os.PathLike)
        else name
        for name, value in arguments.items()
        if value is not None
        and not (isinstance(value, str | int | float) and value == defaults.get(name))
    }
    return ", ".join(text if name == "data" else f"{name}={text}" for name, text in shown.items())
