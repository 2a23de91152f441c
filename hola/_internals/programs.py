"""Traced programs (jaxprs): run one, name one by its content, and replace operations in one."""

import contextlib
import hashlib
import itertools
import os
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from types import CodeType
from typing import NamedTuple, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.extend import core

from hola._base.types import Array

Argument = TypeVar("Argument")
Result = TypeVar("Result")
Program: TypeAlias = core.ClosedJaxpr
Equation: TypeAlias = core.JaxprEqn
_PROGRAMS = (core.Jaxpr, core.ClosedJaxpr)  # newer JAX has one class for both
_PLAIN = (type, jax.sharding.Mesh)  # they can be called, but their repr says it all
_LIBRARIES = [f" at {Path(x).parents[1]}{os.sep}" for x in (__file__, jax.numpy.__file__)]
_JAX = f"{Path(jax.__file__).parent}{os.sep}"
_DROPPING = "bincount", "histogram", "histogramdd", "_map_coordinates"  # its routines that mean to
_MOST_DERIVATIVES = 4  # that any statistic takes
_occasion, _occasions = jax.make_user_context(), itertools.count()  # a part of JAX's cache keys
# Operations in which each entry of the result comes from the same entry of each argument.
ENTRY_BY_ENTRY = frozenset(
    re.findall(
        r"\w+",
        """abs add add_any and asinh atan atan2 bitcast_convert_type ceil clamp convert_element_type
        copy cos cosh digamma div eq erf erfc exp expm1 floor ge gt integer_pow is_finite le lgamma
        log log1p logistic lt max min mul ne neg not or polygamma pow rem round rsqrt select_n
        shift_left shift_right_arithmetic sign sin sinh sqrt square stop_gradient sub tan tanh
        xor""",
    )
)


def described(atom: core.Var | core.Literal) -> jax.core.ShapedArray:
    """Its shape and type."""
    return cast(jax.core.ShapedArray, atom.aval)


def evaluate(program: Program, *arguments: Array) -> list[Array]:
    return core.jaxpr_as_fun(program)(*arguments)


def is_traced(array: object) -> bool:
    return isinstance(array, jax.core.Tracer)


def detached(program: Program) -> Program:
    """With constants of its own: JAX's share memory with the arrays that a function captured."""
    if not program.consts:
        return program
    return program.replace(
        consts=[np.array(x) if isinstance(x, np.ndarray) else x for x in program.consts]
    )


def captured_dtypes(program: Program) -> Iterator[np.dtype]:
    """With those of any function of the user's that it calls under `jax.jit`."""
    literals = [v for e in program.jaxpr.eqns for v in e.invars if isinstance(v, core.Literal)]
    yield from (described(v).dtype for v in (*program.jaxpr.constvars, *literals))
    for inner in filter(None, map(called_by, program.jaxpr.eqns)):
        yield from captured_dtypes(inner) if _is_a_users(inner.jaxpr) else ()


def _is_a_users(function: core.Jaxpr) -> bool:
    place = str(function.debug_info.func_src_info)
    return " at " in place and not any(folder in place for folder in _LIBRARIES)


def equations(program: Program) -> Iterator[Equation]:
    """All, however deeply nested. Those of a program that is called twice come once."""
    waiting, seen = [program.jaxpr], set[int]()
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            inner = [x for x in core.jaxprs_in_params(equation.params) if id(x) not in seen]
            seen.update(map(id, inner))
            waiting += inner


def may_be_remembered(program: Program) -> bool:
    """Whether it calls a user's function whose trace JAX keeps: a loop's step, or one under jit."""
    inner = (x for step in equations(program) for x in core.jaxprs_in_params(step.params))
    return any(map(_is_a_users, inner))


def forgetting() -> contextlib.AbstractContextManager[object]:
    """Within it, JAX traces every function afresh."""
    return _occasion(next(_occasions))


def means_to_drop(equation: Equation) -> bool:
    """`mode="drop"` leaves the same trace as JAX's default. So see what the calling code says."""
    calls = equation.source_info.traceback
    codes: list[CodeType] = calls.raw_frames()[0] if calls else []
    for code in codes:
        if not code.co_filename.startswith(_JAX):
            return "drop" in code.co_consts
        if code.co_name in _DROPPING:
            return True
    return False


class Fingerprint(NamedTuple):
    """Programs with equal fingerprints compute the same, and have the same derivatives."""

    digest: str  # the same in every process
    opaque: tuple[Hashable, ...]  # Python that the program calls, known only by its identity
    operations: frozenset[str]


def fingerprint(program: Program, inputs: Sequence[str], outputs: str) -> Fingerprint:
    """`inputs` names the arguments, so that one which is never read makes no difference."""
    reader = _Reader()
    reader.parts.append(outputs)
    reader.program(program, inputs)
    digest = hashlib.sha256("\n".join(reader.parts).encode()).hexdigest()
    return Fingerprint(digest, tuple(reader.opaque), frozenset(reader.operations))


class _Reader:
    def __init__(self) -> None:
        self.parts: list[str] = []
        self.opaque: list[Hashable] = []
        self.operations: set[str] = set()
        self.open_rules: list[tuple[str, str]] = []

    def program(self, program: Program | core.Jaxpr, inputs: Sequence[str] = ()) -> None:
        jaxpr = getattr(program, "jaxpr", program)
        assert isinstance(jaxpr, core.Jaxpr)
        given = [*map(str, range(len(jaxpr.constvars))), *inputs]
        given += map(str, range(len(given), len(jaxpr.constvars) + len(jaxpr.invars)))
        variables = [*jaxpr.constvars, *jaxpr.invars]
        names = {v: f"{name!r}:{v.aval}" for v, name in zip(variables, given, strict=True)}
        self.parts.append("{")
        for constant in getattr(program, "consts", ()):
            if isinstance(constant, jax.core.Tracer):  # a value from the caller's own trace
                self.opaque.append(object())
            else:
                self.parts.append(_content(constant))

        def read(atoms: Sequence[core.Var | core.Literal]) -> Iterator[str]:
            return (_content(v.val) if isinstance(v, core.Literal) else names[v] for v in atoms)

        for k, equation in enumerate(jaxpr.eqns):
            self.operations.add(equation.primitive.name)
            self.parts += [equation.primitive.name, *read(equation.invars)]
            if "mode" in equation.params:
                self.parts.append(str(means_to_drop(equation)))
            for name, value in sorted(equation.params.items()):
                self.parts.append(name)
                if name == "jvp_jaxpr_fun":
                    self.rule(equation)
                else:
                    self.parameter(value)
            names.update((v, f"{k}.{j}") for j, v in enumerate(equation.outvars))
        self.parts += ["}", *read(jaxpr.outvars)]

    def parameter(self, value: object) -> None:
        if isinstance(value, _PROGRAMS):
            self.program(value)
        elif hasattr(value, "key_shape"):  # a random number generator, which holds functions
            self.parts.append(str(value))
        elif isinstance(value, tuple | list):
            self.parts.append(f"({len(value)}")
            for part in value:
                self.parameter(part)
        elif isinstance(value, np.ndarray):
            self.parts.append(_content(value))
        elif callable(value) and not isinstance(value, _PLAIN) or hasattr(value, "call_wrapped"):
            self.opaque.append(value if isinstance(value, Hashable) else object())
        else:
            self.parts.append(repr(value))

    def rule(self, equation: Equation) -> None:
        """A `custom_jvp` rule is part of the function. It may call the function in its turn.

        Different functions can have one name, so a user's is read again for each derivative.
        """
        rule, function = equation.params["jvp_jaxpr_fun"], equation.params["call_jaxpr"]
        function = getattr(function, "jaxpr", function)
        name = str(rule.debug_info.func_src_info), str(function.debug_info.func_src_info)
        unchanging = any(folder in name[1] for folder in _LIBRARIES)
        if self.open_rules.count(name) >= (1 if unchanging else _MOST_DERIVATIVES):
            return
        try:
            tangents = len(equation.invars) - equation.params["num_consts"]
            jaxpr, constants, _ = rule.call_wrapped(*[False] * tangents)
            contents = [_content(constant) for constant in constants]
        except Exception:  # it may never be needed; if it is, it fails again, and is explained
            self.opaque.append(rule)
            return
        self.open_rules.append(name)
        self.parts += contents
        self.program(jaxpr)
        self.open_rules.pop()


def _content(value: Array) -> str:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    content = array.tobytes() if array.size < 4 else hashlib.sha256(array.tobytes()).digest()
    return f"{array.dtype.str}{array.shape}{content.hex()}"


def replacing(
    change: Callable[[Equation], Equation], function: Callable[..., Result]
) -> Callable[..., Result]:
    """`function`, with `change` applied to each operation in it, however deeply nested."""

    def changed(*arguments: object) -> Result:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = evaluate(
            cast(Program, _Rewriter(change).value(program)), *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return changed


def looping(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, which `vmap` runs in a loop, also over values that it has captured."""

    def looped(*arguments: object) -> Result:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        plain = lambda consts, leaves: evaluate(core.ClosedJaxpr(program.jaxpr, consts), *leaves)
        results = sequential_vmap(plain)(list(program.consts), jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return looped


class _Rewriter:
    """What needs no change stays the same object, so that JAX still lowers it only once."""

    def __init__(self, change: Callable[[Equation], Equation]) -> None:
        self.change = change
        self.done: dict[int, object] = {}

    def value(self, value: object) -> object:
        if id(value) not in self.done:
            self.done[id(value)] = self._rewritten(value)
        return self.done[id(value)]

    def _rewritten(self, value: object) -> object:
        if isinstance(value, core.Jaxpr):
            equations = [self._equation(equation) for equation in value.eqns]
            return value if _same(equations, value.eqns) else value.replace(eqns=equations)
        if isinstance(value, core.ClosedJaxpr):
            inner = self.value(value.jaxpr)
            return value if inner is value.jaxpr else value.replace(jaxpr=inner)
        if isinstance(value, tuple) and any(isinstance(part, _PROGRAMS) for part in value):
            parts = [self.value(part) for part in value]
            if not _same(parts, value):
                return getattr(value, "_make", tuple)(parts)
        return value

    def _equation(self, equation: Equation) -> Equation:
        params = {name: self.value(value) for name, value in equation.params.items()}
        same = _same(list(params.values()), list(equation.params.values()))
        return self.change(equation if same else equation.replace(params=params))


def _same(new: Sequence[object], old: Sequence[object]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def called_by(equation: Equation) -> Program | None:
    """The body of a function under `jax.jit`."""
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def depends_on_input(function: Callable[[Argument], object], example: Argument) -> bool:
    """Whether the results may change with the argument's values, and not just with its shape."""
    program = jax.make_jaxpr(function)(example)
    return any(reached(program, [True] * len(program.jaxpr.invars)))


def reached(program: Program, from_inputs: list[bool]) -> list[bool]:
    """Which outputs depend on the marked inputs."""
    marked = set(map(id, itertools.compress(program.jaxpr.invars, from_inputs)))
    for equation in program.jaxpr.eqns:
        if any(marks := [id(x) in marked for x in equation.invars]):
            inner = called_by(equation)
            outputs = reached(inner, marks) if inner else itertools.repeat(True)
            marked.update(map(id, itertools.compress(equation.outvars, outputs)))
    return [id(x) in marked for x in program.jaxpr.outvars]


def applied(equation: Equation, inputs: list[Array]) -> list[Array]:
    """That one operation, on these inputs."""
    operation = equation.primitive
    found = operation.bind(*inputs, **operation.get_bind_params(equation.params))
    return found if operation.multiple_results else [found]


def live_equations(jaxpr: core.Jaxpr) -> list[Equation]:
    """Those that a result depends on."""
    wanted, live = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            live.append(equation)
    return live[::-1]
