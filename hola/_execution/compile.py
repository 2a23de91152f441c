"""A kernel of one data set, compiled to run over the rows of a chunk."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.effort import Effort
from hola._base.types import Array
from hola._execution import memory
from hola._execution.options import Options, in_force
from hola._execution.packing import Packing, pack_row
from hola._internals import fusion, lanes, lapack, recursions, reuse, runtime, scatters
from hola._internals.lanes import LANES
from hola._internals.programs import replacing

_CHUNK_VALUES = 12_000  # under 100 kB, above which JAX copies a chunk in another thread
_TILED_VALUES = 2**16  # in a chunk of tiles
_TILE_VALUES = 2**18  # in a tile's largest array, which should stay in the processor's caches
_SHORT = 36  # values. LLVM's last level doubles the lanes' speed on such arrays, and on no longer
_WIDE_VALUES = 2**25  # in a chunk under `vmap`
# Rows under `vmap`. Each size is a compilation, so they are few.
_TILES = 64, 256, 2048, 16384, 2**17, 2**20
_WORTH_SENDING = 2**14  # values. Each turn of a loop on an accelerator waits for the host
_MOST_COMPUTED = 1.3  # rows for each one that is wanted, where a smaller tile can keep to that
_FUSED_VALUES = 2**12  # larger data sets gain more from XLA's threads and matrix routines
LARGE_DATA_SET = 2**20  # values. XLA's own threads share those, and more would multiply the memory
_one_client = threading.Lock()  # two threads with a client each would each compile every kernel


class Plan(NamedTuple):
    devices: tuple[jax.Device, ...]
    rows: int  # on each device
    vectorise: bool
    memory: int | None = None  # bytes for a chunk on each device, under vmap
    tiled: bool = False  # a CPU's loop takes a tile of rows at a time

    @property
    def loops(self) -> bool:
        return not (self.vectorise or self.tiled)


@functools.cache
def _local_devices() -> tuple[jax.Device, ...]:
    return tuple(jax.local_devices())


def plan(width: int, count: int, tiled: bool = False) -> Plan:
    """A CPU loops over a chunk, so that no data set waits for a slower one; a GPU takes it whole.

    A loop stops at the last row in use, so one program serves one data set and a million.
    """
    return _plan(width, count, tiled, in_force())


@functools.lru_cache(256)
def _plan(width: int, count: int, tiled: bool, options: Options) -> Plan:
    devices = options.devices or _local_devices()
    little = count * width < _WORTH_SENDING and devices[0].platform != "cpu" and not options.devices
    if little or count < 16 * len(devices) or len(devices) == 1:
        inline = little or not options.devices and devices[0].platform == "cpu"
        with _one_client:
            devices = runtime.inline_cpu() if inline else devices[:1]
    vectorise = devices[0].platform != "cpu" if options.vectorise is None else options.vectorise
    if not vectorise and tiled and len(devices) == 1:
        return Plan(devices, LANES * (_TILED_VALUES // (LANES * width) | 1), False, tiled=True)
    if not vectorise:
        return Plan(devices, min(max(_CHUNK_VALUES // width, 1), 512), False)
    each = -(-count // len(devices))
    tiles = _TILES[:3] if devices[0].platform == "cpu" else _TILES  # more overflow its caches
    snug = [rows for rows in tiles if -(-each // rows) * rows <= _MOST_COMPUTED * each]
    wanted = 1 if each == 1 else max(snug, default=_TILES[0])
    rows = min(wanted, options.chunk or max(_WIDE_VALUES // width, 1))
    return Plan(devices, rows, True, options.memory or memory.budget(devices[0]))


class Program:
    """A traced kernel. `over_rows` is the function that the device runs."""

    def __init__(self, kernel: Callable[..., Any], inputs: Packing, plan: Plan) -> None:
        def one(row: Array, *shared: Array) -> Array:
            results, self.outputs = pack_row(kernel(*inputs.unpack_row(row, *shared)))
            return results

        self.plan, self.width, self._one = (
            plan,
            inputs.edges()[-1],
            jax.jit(lapack.one_at_a_time(one)),
        )
        self._shared, self._short = inputs.shared_shapes(), np.diff(inputs.edges()).max() <= _SHORT
        traced = self._one.trace(jax.ShapeDtypeStruct((self.width,), float), *self._shared)
        self._traced = traced.jaxpr
        self._results, self._fusable = traced.out_info.size, fusion.may_fuse(traced.jaxpr)
        self.is_fused = False  # as it was last lowered

    def _loop(self, rows: Array) -> Array:
        def row(k: Array) -> Array:
            return lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            k, results = state
            return k + 1, lax.dynamic_update_index_in_dim(results, self._one(row(k)), k, 0)

        def in_use(state: tuple[Array, Array]) -> Array:
            return (state[0] < len(rows)) & (row(state[0])[0] > 0)

        begin: tuple[Array, Array] = np.array(0), jnp.zeros((len(rows), self._results))
        return lax.while_loop(in_use, step, begin)[1]

    def _tiles(self, columns: Array, *shared: Array) -> Array:
        """As `_loop`, with a column for each data set. A tile's idle ones repeat a real one."""
        in_lanes = lanes.suits(self._traced, by_group=True)
        fitting = max(_TILE_VALUES // fusion.widest_array(self._traced), 1)
        size = LANES if in_lanes else min(LANES, 2 ** int(np.log2(fitting)))
        tile = lambda first: lax.dynamic_slice_in_dim(columns, first, size, axis=1)

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            first, results = state
            if in_lanes:
                (found,) = lanes.in_lanes(self._traced, tile(first), *shared)
            else:
                found = self._mapped(tile(first).T, *shared).T
            return first + size, lax.dynamic_update_slice_in_dim(results, found, first, axis=1)

        count = columns.shape[1]
        in_use = lambda state: (state[0] < count) & (tile(state[0])[0, 0] > 0)
        begin: tuple[Array, Array] = np.array(0), jnp.zeros((self._results, count))
        return lax.while_loop(in_use, step, begin)[1]

    def _mapped(self, rows: Array, *shared: Array) -> Array:
        return jax.vmap(lambda row: self._one(row, *shared))(rows)

    def over_rows(self, fused: bool = False, tuned: bool = True) -> Any:
        devices = self.plan.devices
        function: Any = self._tiles if self.plan.tiled else self._loop
        function = fusion.fused(function) if fused else function
        if tuned and not fused and devices[0].platform == "cpu":
            steered = lambda x: recursions.as_one_loop(reuse.as_marked(scatters.as_a_loop(x)))
            function = replacing(steered, function)
        function = self._mapped if self.plan.vectorise else function
        if len(devices) == 1:
            return jax.jit(
                function, in_shardings=jax.sharding.make_single_device_sharding(devices[0])
            )
        mesh, rows = jax.sharding.Mesh(np.array(devices), ("rows",)), jax.P("rows")
        specs = rows, *[jax.P()] * len(self._shared)
        sharded = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False
        )
        return jax.jit(sharded, in_shardings=tuple(jax.NamedSharding(mesh, x) for x in specs))

    @property
    def _arguments(self) -> list[jax.ShapeDtypeStruct]:
        shape = self.plan.rows * len(self.plan.devices), self.width
        chunk = jax.ShapeDtypeStruct(shape[::-1] if self.plan.tiled else shape, float)
        return [chunk, *self._shared]

    def lower(self, fused: bool = True) -> tuple[jax.stages.Lowered, str]:
        """The lowered program and its text; fused if asked and if XLA can."""
        on_a_cpu = self.plan.devices[0].platform == "cpu"
        if self.plan.tiled:
            self.is_fused = lanes.suits(self._traced)
            lowered = self.over_rows(self.is_fused).lower(*self._arguments)
            return lowered, lowered.as_text()
        if fused and self._fusable and on_a_cpu and self.width < _FUSED_VALUES:
            with contextlib.suppress(Exception):  # it leans on JAX's internals, for speed alone
                lowered = self.over_rows(fused).lower(*self._arguments)
                if fusion.can_fuse(text := lowered.as_text()):
                    self.is_fused = True
                    return lowered, text
        lowered = self.over_rows().lower(*self._arguments)
        return lowered, lowered.as_text()

    def compile(self, lowered: jax.stages.Lowered, effort: Effort) -> jax.stages.Compiled:
        if self.plan.devices[0].platform == "cpu":
            options = fusion.compiler_options(self.plan.devices[0]).copy()
            most = (
                Effort.MOST
                if self.is_fused and (self._short or not self.plan.tiled)
                else Effort.SOME
            )
            options["xla_backend_optimization_level"] = int(min(effort, most))
            if mapped := self.plan.tiled and not self.is_fused:
                options |= {k: v for k, v in fusion.FOR_PRODUCTS.items() if k in options}
            if (mapped or effort == Effort.SHARED) and self.width <= LARGE_DATA_SET:
                options |= fusion.IN_ONE_THREAD
            options |= fusion.FOR_LANES if self.plan.tiled else {}
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA may refuse what it is given
                return lowered.compile(options)
            lowered = self.over_rows(tuned=False).lower(*self._arguments)
        return lowered.compile()
