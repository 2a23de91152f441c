"""Chunks, threads, devices, workers and caches change no result."""

import functools
import multiprocessing
import os
import queue
import signal
import threading
import time
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from common import META, REGRESSION, SAME, bcg, member, python, random_studies, studies

import hola
from hola._execution import engine, memory
from hola._execution.compile import Plan, Program
from hola._execution.runner import Runner
from hola._execution.tasks import together

DATA = random_studies(0, 700)
STUDY = functools.partial(
    hola.study, META, {"beta": 0.3, "tau2": 0.05}, {"v": DATA["v"][0]}, methods=["rstar", "hk"]
)


def rstar(**options):
    with hola.options(**options):
        return META.fit_many(DATA, ["y", "v"]).test("beta").statistic


def test_chunks_threads_and_vmap():
    assert np.array_equal(rstar(threads=1), rstar(threads=3, chunk=7))
    assert rstar(vectorise=True, chunk=64) == pytest.approx(
        rstar(), abs=1e-6
    )  # sums in another order


@pytest.mark.long
def test_sharding_over_forced_devices():
    code = """
import jax, numpy as np, hola
from common import META, random_studies
jax.config.update("jax_num_cpu_devices", 3)
fit = lambda: META.fit_many(random_studies(0, 2000), ["y", "v"])
sharded = fit()
print(*(len(key.where.devices) for key in hola._execution.engine._runners))
with hola.options(devices=jax.devices()[1:2]):
    print(np.array_equal(sharded.params["tau2"], fit().params["tau2"]))
"""
    assert python(code).split() == ["3", "True"]


@pytest.mark.long
def test_the_kernels_lower_for_cuda(monkeypatch, afresh):
    exported, compile_ = {}, engine._compiled

    def also_export(call):
        kernel, static, inputs = call.kernel, dict(call.static), call.inputs
        program = Program(
            functools.partial(kernel, **static),
            inputs,
            Plan(tuple(jax.devices()[:1]), 1024, True),
        )
        rows = jax.ShapeDtypeStruct((1024, program.width), float)
        exported[kernel.__name__] = jax.export.export(program.over_rows(), platforms=["cuda"])(
            rows
        ).mlir_module()
        return compile_(call)

    monkeypatch.setattr(engine, "_compiled", also_export)
    model = hola.Model(
        REGRESSION.params, distribution=REGRESSION.distribution, start=REGRESSION.start
    )
    fit = model.fit(bcg())
    (
        fit.test("beta[1]"),
        fit.test("beta[1]", method="bartlett"),
        fit.simulate(),
        model.fit(bcg(), "median"),
    )
    assert exported.keys() >= {
        "maximise",
        "_in_closed_form",
        "lawley",
        "simulate",
        "solve_adjusted_score",
    }
    assert not any("callback" in text or "lapack" in text for text in exported.values())


def test_this_jax_takes_the_fast_path(monkeypatch, afresh):
    """The fallback gives the same numbers, so only this test tells that an upgrade lost speed."""
    fused, lower = [], Program.lower

    def recorded(self, *arguments):
        lowered, text = lower(self, *arguments)
        fused.append("xla_cpu_small_call" in text)  # a refusal lowers again, without the mark
        return lowered, text

    monkeypatch.setattr(Program, "lower", recorded)
    with hola.options(cache=False):
        hola.Model(REGRESSION.params, distribution=REGRESSION.distribution).fit(bcg()).test(
            "tau2", 1, "rstar"
        )
    assert fused == [True, True]


def test_one_compilation_serves_new_data_coordinates_batches_and_equal_models(afresh):
    model = lambda: hola.Model(
        META.params, distribution=lambda p, d: hola.Normal(p["beta"], var=d["v"] + p["tau2"])
    )
    model().fit(member(DATA, 0)).test("beta")
    compiled = set(engine._runners)
    model().fit(member(DATA, 1)).test("tau2", 0.5)
    model().fit_many({name: x[:3] for name, x in DATA.items()}, ["y", "v"]).test("beta", 5.0)
    assert set(engine._runners) == compiled


@pytest.mark.long
def test_under_vmap_a_chunk_fits_the_memory_budget(afresh, monkeypatch):
    """Each fit holds several matrices of 200 × 200, so a chunk of 1,024 takes over a gibibyte."""
    monkeypatch.setattr("hola._execution.compile._TILES", (1024, 16384))
    model, gibibyte = (
        hola.Model(
            {"s": hola.positive()},
            distribution=lambda p, d: hola.MultivariateNormal(0.0, p["s"] * np.eye(200)),
            start=lambda d: {"s": (d["y"] ** 2).mean()},
        ),
        2**30,
    )
    y = np.random.default_rng(0).normal(size=(65, 200))
    with hola.options(vectorise=True, memory=gibibyte):
        found = model.fit_many({"y": y}).params["s"]
    runners = {key: r for key, r in engine._runners.items() if key.where.vectorise}
    assert all(memory.needed(runner._executable) <= gibibyte for runner in runners.values())
    assert any(runner.plan.rows < key.where.rows for key, runner in runners.items())
    assert found == pytest.approx((y**2).mean(axis=1), **SAME)


@pytest.mark.long
def test_a_chunk_is_halved_when_the_device_runs_out(monkeypatch, afresh):
    chunk, sizes = Runner._chunk, []

    def small_device(self, *arguments):
        sizes.append(self.plan.rows)
        if self.plan.rows > 20:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return chunk(self, *arguments)

    few = {name: x[:30] for name, x in DATA.items()}
    expected = META.fit_many(few, ["y", "v"]).params["tau2"]
    monkeypatch.setattr(Runner, "_chunk", small_device)
    with hola.options(vectorise=True):
        assert META.fit_many(few, ["y", "v"]).params["tau2"] == pytest.approx(expected, **SAME)
    assert sizes == [64, 32, 16, 16]


def test_a_mask_is_refused_where_units_are_not_independent():
    centred = hola.Model(
        {"b": hola.real()},
        distribution=lambda p, d: hola.Normal(p["b"] * (d["v"] - d["v"].mean()), var=1),
    )
    with pytest.raises(hola.HolaError, match="independent units"):
        centred.fit_many(DATA, ["y", "v"], mask=np.tile(np.arange(8) < 5, (700, 1)))


def test_the_disk_cache_may_be_missing_corrupt_unwritable_or_off(tmp_path, afresh):
    def mean(folder):
        afresh()
        model = hola.Model(
            {"mu": hola.real()}, distribution=lambda p, d: hola.Normal(p["mu"], var=1)
        )
        with hola.options(cache=folder):
            return model.fit({"y": [1.0, 2.0]}).params["mu"]

    folder = tmp_path / "not" / "yet"
    assert mean(folder) == pytest.approx(1.5)
    (stored,) = folder.iterdir()
    whole = stored.read_bytes()
    for damaged in (whole, b"", whole[:-100], whole[:500] + b"x" + whole[501:]):
        stored.write_bytes(damaged)
        assert mean(folder) == pytest.approx(1.5)
    assert mean(stored / "under a file") == mean(False) == pytest.approx(1.5)


def test_a_stored_kernel_that_cannot_run_is_compiled_again(tmp_path, afresh, monkeypatch):
    model = hola.Model({"mu": hola.real()}, distribution=lambda p, d: hola.Normal(p["mu"], var=1))
    executed, failures = Runner._executed, []

    def failing_from_disk(runner, *arguments):
        if runner.loaded_from:
            failures.append(runner)
            raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")
        return executed(runner, *arguments)

    monkeypatch.setattr(Runner, "_executed", failing_from_disk)
    monkeypatch.setattr("hola._execution.cache._distrusted", set())
    for _ in range(2):
        afresh()
        with hola.options(cache=tmp_path):
            assert model.fit({"y": [1.0, 2.0]}).params["mu"] == pytest.approx(1.5)
    assert len(failures) == len(list(tmp_path.iterdir())) == 1


@pytest.mark.long
def test_what_jaxs_own_cache_gave_is_not_stored_again(tmp_path):
    code = "from common import *; print(META.fit(studies('bcg')).params['beta'])"
    jaxs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    jaxs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    found = {python(code, HOLA_CACHE_DIR=str(tmp_path / name), **jaxs) for name in "abb"}
    assert len(found) == 1
    assert list(tmp_path.glob("a/*.kernel")) and not list(tmp_path.glob("b/*.kernel"))


@pytest.mark.long
def test_jaxs_own_choice_of_devices_is_followed():
    code = """
import jax, hola
from common import META, random_studies
jax.config.update("jax_num_cpu_devices", 3)
runners = hola._execution.engine._runners
mesh = jax.make_mesh((2,), ("x",), devices=jax.devices()[1:])
for setting in lambda: jax.default_device(jax.devices()[2]), lambda: jax.set_mesh(mesh):
    runners.clear()
    with setting():
        total = META.fit_many(random_studies(0, 700), ["y", "v"]).loglik.sum()
    print(total, *max([d.id for d in key.where.devices] for key in runners))
"""
    (first, *one), (second, *two) = map(str.split, python(code).splitlines())
    assert (one, two) == (["2"], ["1", "2"])
    expected = META.fit_many(DATA, ["y", "v"]).loglik.sum()
    assert [float(first), float(second)] == pytest.approx([expected] * 2, **SAME)


@pytest.mark.long
def test_two_processes_share_a_cache_and_a_third_compiles_nothing(tmp_path):
    code = "from common import *; print(META.fit(studies('{}')).params['beta'])"
    run = functools.partial(python, HOLA_CACHE_DIR=str(tmp_path))
    with ThreadPoolExecutor(2) as pool:
        assert len(set(pool.map(run, [code.format("diuretics")] * 2))) == 1
    no_tracing = "import hola._execution.engine as e; e.Program = None; "
    assert float(run(no_tracing + code.format("bcg"))) == pytest.approx(
        META.fit(studies("bcg")).params["beta"], **SAME
    )


def test_calls_from_several_threads():
    model = hola.Model(META.params, distribution=META.distribution, start=META.start)
    with ThreadPoolExecutor(6) as pool:
        found = list(
            pool.map(lambda k: model.fit(member(DATA, k)).test("beta").statistic, range(30))
        )
    assert found == pytest.approx(rstar()[:30], abs=1e-6)


def test_tasks_stop_when_their_caller_is_interrupted():
    started, interrupted, outcome = threading.Event(), threading.Event(), queue.Queue()

    def interrupt():
        started.wait()
        raise KeyboardInterrupt

    def batch():
        started.set()
        interrupted.wait()
        try:
            outcome.put(META.fit_many(DATA, ["y", "v"]))
        except CancelledError as error:
            outcome.put(error)

    with pytest.raises(KeyboardInterrupt):
        together([interrupt, batch])
    interrupted.set()
    assert isinstance(outcome.get(timeout=300), CancelledError)


def test_ctrl_c_stops_a_batch_before_its_end():
    code = """
import os, signal, hola
from common import META, random_studies
from hola._execution.runner import Runner
data, chunk, calls = random_studies(0, 4000), Runner._chunk, []
def counted(self, *arguments):
    calls.append(1)
    if len(calls) == 5:
        os.kill(os.getpid(), signal.SIGINT)
    return chunk(self, *arguments)
Runner._chunk = counted
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with hola.options(chunk=1, threads=2):
        META.fit_many(data, ["y", "v"])
except KeyboardInterrupt:
    print(len(calls))
"""
    assert int(python(code)) < 1000


def test_a_replicate_depends_on_its_index_alone():
    long = STUDY(replicates=300)
    with ThreadPoolExecutor(2) as pool, hola.options(chunk=13):
        short = STUDY(replicates=100, executor=pool)
    assert np.array_equal(long.pvalues["rstar"][:, :100], short.pvalues["rstar"])
    assert not np.array_equal(
        STUDY(replicates=100, seed=1).pvalues["rstar"], short.pvalues["rstar"]
    )


def test_options_reach_the_workers(tmp_path):
    pool = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn"))
    with pool, hola.options(cache=tmp_path, devices="cpu"):
        META.fit_many(member(DATA, slice(9)), ["y", "v"], executor=pool)
    assert list(tmp_path.glob("*.kernel"))  # this process compiled nothing


def test_processes():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        fit = META.fit_many(DATA, ["y", "v"], executor=pool)
    assert np.array_equal(fit.test("beta").statistic, rstar())
    with pytest.raises(hola.HolaError, match="spawn"):
        STUDY(executor=ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")))


@pytest.mark.long
def test_dask_with_a_worker_killed_midway():
    from distributed import Client, LocalCluster

    expected, killed = STUDY(replicates=2000), []
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def kill():
            while not killed:
                states = [task.state for task in list(cluster.scheduler.tasks.values())]
                if "memory" in states and "processing" in states:
                    os.kill(victim, signal.SIGKILL)
                    killed.append(victim)
                time.sleep(0.001)

        threading.Thread(target=kill, daemon=True).start()
        found = STUDY(replicates=2000, executor=client)
        was_killed = bool(killed)
        killed.append(None)
    assert was_killed
    assert found.to_frame().equals(expected.to_frame())
    assert np.array_equal(found.pvalues["rstar"], expected.pvalues["rstar"])
