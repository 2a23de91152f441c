"""A user's function as the trace of what it computes, constants included.

A function may read anything: globals, closures, properties. Its trace holds all that mattered, so
compiled kernels are named by traces and built from them, and none can be stale.
"""

import contextlib
import dataclasses
import functools
import re
import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.errors import HolaError, warn
from hola._base.portable import Portable
from hola._base.settings import own_settings
from hola._base.types import Array, Arrays
from hola._internals import indices, products, programs, solvers
from hola._latent.effects import EFFECT

MASK = "__mask__"  # the entry that marks the units that count, in padded or ragged data
WEIGHTS = "__weights__"  # and the one that says how often each was seen
ROUGH = "__rough__"  # where this one is 1, a solver has no second derivatives: see solvers.py
Shaped: TypeAlias = Array | jax.ShapeDtypeStruct
Result = TypeVar("Result")

FLOAT32_ADVICE = (
    "has already lost digits. Make it with NumPy, or inside `with jax.enable_x64(True):`."
)
_ADVICE: list[tuple[type[Exception], str]] = [
    (
        jax.errors.TracerBoolConversionError,
        "uses a Python `if`, `and`, `or`, `min` or `max` on a parameter or on data. Write "
        "jnp.where(condition, a, b), jnp.minimum or jnp.maximum instead",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "calls NumPy or SciPy on a parameter or on data. Write it with `import jax.numpy as jnp` "
        "and jax.scipy instead: jnp.log for np.log, jax.scipy.stats for scipy.stats",
    ),
    (
        jax.errors.NonConcreteBooleanIndexError,
        "selects rows by a condition. Write jnp.where(condition, terms, 0.0) instead",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "needs a Python number from a parameter or from data, as float(), int() and the math "
        "module do. Use jax.numpy instead (jnp.log for math.log), and take sizes from .shape",
    ),
]
_BY_MESSAGE = {  # JAX raises these as plain errors, and only once derivatives are taken
    "Reverse-mode differentiation does not work": "has both a custom_vjp and a while_loop outside "
    "it, so JAX can differentiate it in neither mode. Wrap the loop in jax.lax.custom_root",
    "callbacks do not support JVP": "calls code outside JAX, which has no derivatives. Write it in "
    "jax.numpy, or give it a jax.custom_jvp rule",
}
_FLOAT_INDEX = re.compile(r"\bind(ex|exer|ices)\b.* integer", re.IGNORECASE)


class FloatIndexError(HolaError):
    """A function indexes with floats. If they are whole numbers, it can be given integers."""


@contextlib.contextmanager
def explained(what: str, data: Mapping[str, Shaped]) -> Iterator[None]:
    """Turn what goes wrong in a user's function into a `HolaError` that names the line."""
    try:
        yield
    except HolaError:
        raise
    except Exception as error:
        advice = next((text for kind, text in _ADVICE if isinstance(error, kind)), None)
        advice = advice or next(
            (x for k, x in _BY_MESSAGE.items() if re.search(k, str(error))), None
        )
        if advice is None and _FLOAT_INDEX.search(str(error)):
            raise FloatIndexError(
                f"{what} indexes with numbers that are not all whole. Codes must be 0, 1, 2 and so "
                f"on, with none missing.{_users_line(error)}"
            ) from None
        if advice is None:
            shapes = ", ".join(f"{k} {v.shape}" for k, v in data.items() if k[:2] != "__")
            first_line = str(error).partition("\n")[0].rstrip(".")
            advice = f"failed with {type(error).__name__}: {first_line}"
            advice += f". The data have shapes {shapes}" if shapes else ""
        raise HolaError(f"{what} {advice}.{_users_line(error)}") from None


def _users_line(error: Exception) -> str:
    libraries = ("hola", "jax", "numpy", "scipy", "numpyro", "contextlib")
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in libraries:
            return f" See {frame.f_code.co_filename}, line {line}."
    return ""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static(Generic[Result]):
    """A result of a traced function that is no array. It counts towards the trace's identity."""

    value: Result


class Traced(Portable, Generic[Result]):
    """`function(data, *arrays)` as it is now, for arguments of these shapes.

    Equal traces compute the same. A pickle holds the function and the trace's digest: where the
    function now computes something else, as it may in a worker, a call is refused.
    """

    def __init__(
        self, what: str, function: Callable[..., Result], data: Arrays, *arrays: Array
    ) -> None:
        self.what, self._function = what, function
        self._data = {name: _blank(data[name]) for name in sorted({*data} - {MASK, WEIGHTS, ROUGH})}
        self._arrays = [_blank(array) for array in arrays]
        self._program, self.shapes = self._trace()
        self.fingerprint = self._read()
        # Python that is known by its identity, as a solver's is, would then never be met again.
        if not self.fingerprint.opaque and programs.may_be_remembered(self._program):
            with programs.forgetting():
                self._program, self.shapes = self._trace()
            self.fingerprint = self._read()
        if np.dtype(np.float32) in programs.captured_dtypes(self._program):
            warn(f"{what} uses a float32 array, which {FLOAT32_ADVICE}")

    def __call__(self, data: Arrays, *arrays: Array) -> Result:
        program, arguments = self._checked(), self._arguments(data, arrays)
        if self._smooth is not None:
            program, arguments = self._smooth, [*arguments, jnp.asarray(data.get(ROUGH, 0.0))]
        results = programs.evaluate(program, *arguments)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.fingerprint.digest)

    @property
    def identity(self) -> tuple[str, tuple[Hashable, ...]]:
        return self.fingerprint.digest, self.fingerprint.opaque

    @functools.cached_property
    def _smooth(self) -> programs.Program | None:
        """With any solver taken out. A sampler's loops are never differentiated, and stay."""
        floats = [x.dtype == float for x in self._arrays]
        if solvers.SIGNS.isdisjoint(self.fingerprint.operations) or not (floats and all(floats)):
            return None
        with own_settings(), explained(self.what, self._data):
            moves = [*(name.startswith(EFFECT) for name in self._data), *floats]
            return solvers.taken_out(self._checked(), moves)

    @property
    def has_a_solver(self) -> bool:
        return self._smooth is not None

    @property
    def looks_up(self) -> bool:
        return any(map(indices.looks_up, self.fingerprint.operations))

    def reads(self, entry: str) -> bool:
        """Whether the results may change with the values of that entry of the data."""
        marks = [*(name == entry for name in self._data), *[False] * len(self._arrays)]
        return any(programs.reached(self._program, marks))

    def stray_indices(self, data: Arrays) -> dict[indices.Lookup, Array]:
        values = self._arguments(data, self._arrays)
        latent = any(name.startswith(EFFECT) for name in self._data)
        known = [
            None
            if name.startswith(EFFECT)
            else indices.Known(x, frozenset([name]), x if latent else None)
            for name, x in zip(self._data, values, strict=False)
        ]
        return indices.stray_indices(self._checked(), [*known, *[None] * len(self._arrays)])

    def products(self, widths: Mapping[str, int]) -> list[tuple[int, str, int]]:
        """Each coordinate of the last argument, with each entry and column that it multiplies.

        `widths` says which entries of the data to follow, and how many columns each has.
        """
        size = self._arrays[-1].shape[0]
        columns = [(name, k) for name in widths if name in self._data for k in range(widths[name])]
        marks = [
            size + columns.index((name, 0)) + np.arange(widths[name]) if name in widths else None
            for name in self._data
        ]
        found = products.products(self._checked(), [*marks, np.arange(size)])
        return [
            (k, name, j)
            for k, mark in found
            if k < size <= mark
            for name, j in [columns[mark - size]]
        ]

    def _arguments(self, data: Arrays, arrays: Sequence[Shaped]) -> list[Array]:
        """An entry that the model never reads has been dropped from the data."""
        given = [*(data.get(name, blank) for name, blank in self._data.items()), *arrays]
        return [
            jnp.zeros(x.shape, x.dtype)
            if isinstance(x, jax.ShapeDtypeStruct)
            else jnp.asarray(x, blank.dtype)
            for x, blank in zip(given, [*self._data.values(), *self._arrays], strict=True)
        ]

    def _trace(self) -> tuple[programs.Program, Result]:
        afresh = lambda *arguments: self._function(*arguments)  # JAX remembers one it has seen
        with own_settings(), explained(self.what, self._data):
            program, shapes = jax.make_jaxpr(afresh, return_shape=True)(self._data, *self._arrays)
        return programs.detached(program), shapes

    def _read(self) -> programs.Fingerprint:
        names = [*self._data, *(f"#{k}" for k in range(len(self._arrays)))]
        with own_settings():
            return programs.fingerprint(self._program, names, str(jax.tree.structure(self.shapes)))

    def _checked(self) -> programs.Program:
        if "_program" not in vars(self):
            with programs.forgetting():
                self._program = self._trace()[0]
        if self._read().digest != self.fingerprint.digest:
            del self._program
            raise HolaError(
                f"{self.what} computes something else here than when it was fitted: its code, or "
                "a variable that it reads, has changed since. A worker imports its module afresh. "
                "Pass such values in the data, or fit again."
            )
        return self._program

    def _stored(self) -> dict[str, object]:
        stored = {
            name: value for name, value in vars(self).items() if name not in ("_program", "_smooth")
        }
        opaque = tuple(object() for _ in self.fingerprint.opaque)
        return stored | {"fingerprint": self.fingerprint._replace(opaque=opaque)}


def _blank(array: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)
