"""Take a solver out of a traced program, and put a smooth function of its arguments in its place.

An adaptive solver has its first derivative in one mode only, takes seconds to compile, and may
raise an error. So it is compiled once, with that derivative, and the kernels call back to it. Its
higher derivatives are differences of the first. Where it fails, its results are NaN.
"""

import contextlib
import dataclasses
import functools
import itertools
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from hola._base.errors import HolaError
from hola._base.settings import own_settings
from hola._base.types import Array
from hola._internals import programs, runtime
from hola._internals.lapack import one_at_a_time
from hola._internals.programs import Equation, Program, applied, described

# Loops have no reverse derivative, and custom_vjp no forward one. The last is in every solver
# that is built on Equinox, whose errors would end the whole kernel.
_ONE_MODE, _MAY_RAISE = {"while", "custom_vjp_call"}, "unvmap_any"
SIGNS = frozenset({*_ONE_MODE, _MAY_RAISE})
_VIEWS = "split", "reshape", "squeeze", "slice"
_STEP = 3e-4  # of a difference, to the argument or to the move that would double the results
_KEPT_SOLVERS, _KEPT_POINTS = 16, 512
_Axes: TypeAlias = tuple[int, ...]  # of a derivative: 0 for what moves with θ, and 1 for the rest
T = TypeVar("T")


@contextlib.contextmanager
def _failing_quietly() -> Iterator[None]:
    """JAX would log the traceback of each of Equinox's errors."""
    log = logging.getLogger("jax._src.callback")
    is_news = lambda record: "equinox" not in str(record.exc_info and record.exc_info[0])
    log.addFilter(is_news)
    try:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            yield
    finally:
        log.removeFilter(is_news)


def taken_out(program: Program, moves: Sequence[bool]) -> Program | None:
    """The program with one more argument, or None if it has no solver. `moves` marks θ.

    Where that argument is not 0, the solver's second derivatives are taken to be 0. A normal
    model's information is then about the expected one, at a fraction of the cost.
    """
    jaxpr = program.jaxpr
    moving = set(map(id, itertools.compress(jaxpr.invars, moves)))
    solving: list[Equation] = []
    for equation in jaxpr.eqns:
        if not moving.isdisjoint(map(id, equation.invars)):
            moving.update(map(id, equation.outvars))
            solving += [equation] * _is_a_solver(equation)
    if not solving or _has_both_modes(program, moves):
        return None
    part, read, results = _part_for(program, solving)
    marks = tuple(id(x) in moving for x in read)
    solver = _solver_for(_Named(programs.fingerprint(part, (), ""), marks, part))

    def rewritten(*arguments: Array) -> list[Array]:
        variables = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(variables, [*program.consts, *arguments[:-1]], strict=True))
        value = lambda x: x.val if isinstance(x, core.Literal) else values[x]
        views = _views(jaxpr)
        for equation in views:
            found = applied(equation, [*map(value, equation.invars)])
            values.update(zip(equation.outvars, found, strict=True))
        values.update(zip(results, solver(arguments[-1], [*map(value, read)]), strict=True))
        for equation in _needed(jaxpr.eqns, jaxpr.outvars, [*views, *solving]):
            found = applied(equation, [*map(value, equation.invars)])
            values.update(zip(equation.outvars, found, strict=True))
        return [*map(value, jaxpr.outvars)]

    return jax.make_jaxpr(rewritten)(*program.in_avals, np.zeros(()))


def _is_a_solver(equation: Equation) -> bool:
    if equation.params.get("name") == "_odeint_wrapper":
        raise HolaError(
            "odeint sets no limit to its steps, so a search may never return from it. Call "
            "diffrax.diffeqsolve(diffrax.ODETerm(f), diffrax.Tsit5(), t[0], t[-1], None, y0, args, "
            "saveat=diffrax.SaveAt(ts=t), stepsize_controller=diffrax.PIDController(1e-8, 1e-10))"
            ".ys instead, where f takes the time first."
        )
    return not SIGNS.isdisjoint(_operations([equation]))


def checks_itself(equations: Sequence[Equation]) -> bool:
    return _MAY_RAISE in _operations(equations)


def _operations(equations: Sequence[Equation]) -> Iterator[str]:
    for equation in equations:
        yield equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            yield from _operations(inner.eqns)


def _has_both_modes(program: Program, moves: Sequence[bool]) -> bool:
    """As a loop has that is inside `custom_root`, or inside a rule of the user's."""
    if checks_itself(program.jaxpr.eqns):
        return False
    inexact = lambda x: jnp.issubdtype(x.dtype, jnp.inexact)
    total = lambda *given: sum(x.sum() for x in programs.evaluate(program, *given) if inexact(x))
    which = [k for k, x in enumerate(program.in_avals) if moves[k] and inexact(x)]
    with contextlib.suppress(Exception):
        jax.jit(jax.jacfwd(jax.grad(total, which), which)).lower(*program.in_avals)
        jax.jit(jax.jacfwd(total, which)).lower(*program.in_avals)
        return True
    return False


def _views(jaxpr: core.Jaxpr) -> list[Equation]:
    """Those that only cut up the arguments. Outside the solver, they show which it never reads."""
    given, found = set(map(id, jaxpr.invars)), []
    for equation in jaxpr.eqns:
        if equation.primitive.name in _VIEWS and given.issuperset(map(id, equation.invars)):
            given.update(map(id, equation.outvars))
            found.append(equation)
    return found


def _needed(
    equations: Sequence[Equation], results: Sequence[object], known: Sequence[Equation]
) -> list[Equation]:
    wanted, skipped, found = set(map(id, results)), set(map(id, known)), []
    for equation in reversed(equations):
        if id(equation) not in skipped and not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            found.append(equation)
    return found[::-1]


def _part_for(
    program: Program, solving: list[Equation]
) -> tuple[Program, list[core.Var], list[core.Var]]:
    """The solvers and all that leads to them; what that reads, and what the rest reads of it."""
    jaxpr, views = program.jaxpr, _views(program.jaxpr)
    rest = _needed(jaxpr.eqns, jaxpr.outvars, [*views, *solving])
    used = {id(x) for x in itertools.chain(jaxpr.outvars, *(e.invars for e in rest))}
    results = [x for equation in solving for x in equation.outvars if id(x) in used]
    equations = _needed(jaxpr.eqns, results, views)
    used = {id(x) for equation in equations for x in equation.invars}
    constants = dict(zip(jaxpr.constvars, program.consts, strict=True))
    fixed = [x for x in constants if id(x) in used and not programs.is_traced(constants[x])]
    given = itertools.chain(jaxpr.constvars, jaxpr.invars, *(view.outvars for view in views))
    read = [x for x in given if id(x) in used and x not in fixed]

    def part(*arguments: Array) -> list[Array]:
        values = {x: constants[x] for x in fixed} | dict(zip(read, arguments, strict=True))
        for equation in equations:
            inputs = [x.val if isinstance(x, core.Literal) else values[x] for x in equation.invars]
            values.update(zip(equation.outvars, applied(equation, inputs), strict=True))
        return [values[x] for x in results]

    return jax.make_jaxpr(part)(*map(described, read)), read, results


@dataclasses.dataclass(frozen=True)
class _Named:
    fingerprint: programs.Fingerprint
    marks: tuple[bool, ...]  # the arguments that move with θ
    program: Program = dataclasses.field(compare=False)

    def __hash__(self) -> int:
        return hash(self.fingerprint.digest)


def _flattened(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([np.zeros(0), *(jnp.ravel(x).astype(float) for x in arrays)])


def _unflattened(vector: Array, shapes: Sequence[jax.core.ShapedArray]) -> list[Array]:
    parts = lax.split(vector, [x.size for x in shapes]) if shapes else []
    return [_as(x.reshape(a.shape), a.dtype) for x, a in zip(parts, shapes, strict=True)]


def _as(array: Array, dtype: np.dtype) -> Array:
    """A difference must not move a whole number."""
    return (array if jnp.issubdtype(dtype, jnp.inexact) else jnp.round(array)).astype(dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative(solver: "_Solver", axes: _Axes, rough: Array, *vectors: Array) -> Array:
    """The numbers cross as bits, since another thread's JAX may be set to single precision."""

    def on_the_host(bits: Array) -> Array:
        flag, *given = np.split(np.ascontiguousarray(bits).view(float).ravel(), edges)
        found = np.zeros(shape) if flag[0] and len(axes) > 1 else solver.derivative(axes, given)
        return np.ascontiguousarray(found)[..., None].view(np.uint32)

    shape, edges = (solver.size, *(len(vectors[k]) for k in axes)), [1, 1 + len(vectors[0])]
    bits = lax.bitcast_convert_type(_flattened([rough, *vectors]), np.uint32)
    result = jax.ShapeDtypeStruct((*shape, 2), np.uint32)
    found = jax.pure_callback(on_the_host, result, bits, vmap_method="sequential")
    return lax.bitcast_convert_type(found, float)


def _rule(
    solver: "_Solver", axes: _Axes, primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    found = _derivative(solver, axes, *primals)
    changes = [(k, x) for k, x in enumerate(tangents[1:]) if not isinstance(x, SymbolicZero)]
    parts = [_derivative(solver, (*axes, k), *primals) @ x for k, x in changes]
    return found, functools.reduce(jnp.add, parts or [jnp.zeros(found.shape)])


_derivative.defjvp(_rule, symbolic_zeros=True)


class _Solver:
    """A function of two vectors: the arguments that move with θ, and the others."""

    def __init__(self, named: _Named) -> None:
        self.program, self.marks = named.program, named.marks
        self.size, self._lock = sum(x.size for x in self.program.out_avals), threading.Lock()
        self._shapes = self._parted(self.program.in_avals)
        self._at = functools.lru_cache(_KEPT_POINTS)(self._solved)
        self._lowered = self._in_its_mode()

    def __call__(self, rough: Array, arguments: Sequence[Array]) -> list[Array]:
        found = _derivative(self, (), rough, *map(_flattened, self._parted(arguments)))
        return _unflattened(found, self.program.out_avals)

    def _parted(self, things: Sequence[T]) -> list[list[T]]:
        pairs = list(zip(things, self.marks, strict=True))
        return [[x for x, moves in pairs if moves == side] for side in (True, False)]

    def _in_its_mode(self) -> jax.stages.Lowered:
        def twice(*vectors: Array) -> tuple[Array, Array]:
            moving, others = map(iter, map(_unflattened, vectors, self._shapes))
            arguments = (next(moving if moves else others) for moves in self.marks)
            return (_flattened(programs.evaluate(self.program, *arguments)),) * 2

        def lowered(jacobian: Callable[..., Callable[..., object]]) -> jax.stages.Lowered:
            place = jax.sharding.make_single_device_sharding(runtime.inline_cpu("solvers")[0])
            both = jax.jit(one_at_a_time(jacobian(twice, has_aux=True)), in_shardings=place)
            return both.lower(*(np.zeros(sum(x.size for x in side)) for side in self._shapes))

        with contextlib.suppress(TypeError):  # as JAX raises for a custom_vjp
            return lowered(jax.jacfwd)
        return lowered(jax.jacrev)

    @functools.cached_property
    def _executable(self) -> jax.stages.Compiled:
        return self._lowered.compile()

    def _solved(self, *vectors: bytes) -> tuple[np.ndarray, np.ndarray]:
        given = [*map(np.frombuffer, vectors)]
        with self._lock, own_settings():
            executable = self._executable
        with own_settings(), _failing_quietly():
            if np.isfinite(given[0]).all():
                slopes, values = map(np.asarray, executable(*given))
                return values, slopes
        return np.full(self.size, np.nan), np.full((self.size, len(given[0])), np.nan)

    @np.errstate(all="ignore")
    def derivative(self, axes: _Axes, at: Sequence[np.ndarray]) -> np.ndarray:
        values, slopes = self._at(*(x.tobytes() for x in at))
        if axes in ((), (0,)):
            return slopes if axes else values
        if not np.isfinite(values).all():
            return np.full((self.size, *(len(at[k]) for k in axes)), np.nan)
        which, sizes = axes[-1], np.abs(at[axes[-1]])
        if which == 0:
            doubling = np.linalg.norm(values) / np.linalg.norm(slopes, axis=0)
            sizes = np.fmin(np.maximum(sizes, 1), np.fmax(doubling, _STEP * sizes))
        steps = _STEP * np.where(sizes > 0, sizes, 1.0)
        moved = lambda move: [x + move if k == which else x for k, x in enumerate(at)]
        lower = lambda move: self.derivative(axes[:-1], moved(move))

        def difference(move: np.ndarray) -> np.ndarray:
            """One-sided, where the solver fails on the other side."""
            above, below = lower(move), lower(-move)
            if np.isfinite(above).all() and np.isfinite(below).all():
                return (above - below) / 2
            return above - lower(0 * move) if np.isfinite(above).all() else lower(0 * move) - below

        return np.stack([*map(difference, np.diag(steps))], axis=-1) / steps


_solver_for = functools.lru_cache(_KEPT_SOLVERS)(_Solver)
