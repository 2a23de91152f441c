"""What a user's function would compute with, so that a kernel is never served stale.

JAX bakes in the globals and closures that a function reads. A notebook changes them freely.
"""

import contextlib
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

Snapshot = dict[tuple[Any, ...], Any]

_PLAIN = (int, float, complex, str, bytes, type(None), np.generic)
_DEPTH = 12
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


class _Same:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def snapshot(root: Any) -> Snapshot:
    """A fingerprint of each value that `root` can reach, by the path that leads to it."""
    found: Snapshot = {}
    seen: dict[int, Any] = {}

    def visit(value: Any, path: tuple[Any, ...], names: frozenset[str]) -> None:
        if isinstance(value, _PLAIN):
            found[path] = repr(value)
        elif isinstance(value, jax.Array) or len(path) > _DEPTH:
            found[path] = _Same(value)
        elif hasattr(value, "__array__") and not isinstance(value, type | types.ModuleType):
            array = np.asarray(value)
            content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
            found[path] = array.shape, array.dtype.str, hashlib.sha1(content).digest()
        elif id(value) in seen and not isinstance(value, types.ModuleType):
            found[path] = seen[id(value)][0]
        else:
            seen[id(value)] = path, value
            if isinstance(value, types.FunctionType):
                names = _names(value.__code__)
                found[path] = value.__code__
            elif isinstance(value, list | tuple | Mapping | functools.partial | types.MethodType):
                found[path] = type(value)
            else:
                found[path] = frozenset(value) if isinstance(value, set) else _Same(value)
            for step, part in _parts(value, names):
                visit(part, (*path, step), names)

    visit(root, (), frozenset())
    return found


def _parts(value: Any, names: frozenset[str]) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, types.FunctionType):
        yield "defaults", value.__defaults__
        yield "keyword defaults", value.__kwdefaults__
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # a name that is not bound yet
                yield name, cell.cell_contents
        if not _in_library(value.__module__):
            scope = value.__globals__
            yield from ((name, scope[name]) for name in sorted(names) if name in scope)
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, types.MethodType):
        yield from enumerate((value.__func__, value.__self__))
    elif isinstance(value, Mapping):
        yield from list(value.items())
    elif isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, types.ModuleType):
        if not _in_library(value.__name__):
            yield from ((name, vars(value)[name]) for name in sorted(names) if name in vars(value))
    elif isinstance(value, types.SimpleNamespace) or not _in_library(_home(value)):
        own = getattr(value, "__dict__", {})
        yield from ((k, v) for k, v in list(own.items()) if k == "__call__" or k[:2] != "__")
        if not isinstance(value, type):
            yield "class", type(value)


def _home(value: Any) -> str:
    return (value if isinstance(value, type) else type(value)).__module__


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> frozenset[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return frozenset(code.co_names).union(*inner)


@functools.cache
def _in_library(module: str | None) -> bool:
    if module is None or module == "__main__":
        return False
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    package = module.partition(".")[0]
    return package == "hola" or package in sys.stdlib_module_names or file.startswith(_INSTALLED)
