"""A user's own model is never served stale, never hangs, and never fits what it cannot read."""

import multiprocessing
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from common import META, ROOT, SAME, python, simulated, studies

import hola
from benchmarks.separation import highest, penalised, separated, short_ends

Y = {"y": [1.0, 3.0]}


class Base:
    shift = 0.0


class Inherited(Base):
    pass


class Computed:
    shift = property(lambda self: Base.shift)


def location(mean):
    return hola.Model(
        {"m": hola.real()}, distribution=lambda p, d: hola.Normal(mean(p["m"]), var=1)
    )


@pytest.mark.parametrize("holder", [Inherited(), Computed()])
def test_whatever_a_function_reads_is_read_afresh(holder, monkeypatch):
    model = location(lambda m: m + holder.shift)
    frozen = model.frozen()
    assert [m.fit(Y).params["m"] for m in (model, frozen)] == pytest.approx([2, 2])
    monkeypatch.setattr(Base, "shift", 0.5)
    assert [m.fit(Y).params["m"] for m in (model, frozen)] == pytest.approx([1.5, 2])


def test_a_fit_keeps_the_model_as_it_was():
    shift = np.zeros(2)
    model = location(lambda m: m + shift)
    old = model.fit(Y)
    shift += 5
    assert model.fit(Y).params["m"] == pytest.approx(-3)
    assert old.test("m").statistic == pytest.approx(2 * np.sqrt(2))
    found = [old.test(lambda p: p["m"] + k, method="wald").estimate for k in (0, 1)]  # noqa: B023
    assert found == pytest.approx([2, 3])


def test_derivative_rules_penalties_and_subclasses_are_part_of_the_trace(monkeypatch):
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda tangent, *_: tangent * (1 + Base.shift))

    class Shifted(hola.Normal):
        def _draw(self, key, shape):
            return jnp.full(shape, Base.shift)

    ruled = location(same)
    other = hola.Model(
        ruled.params,
        distribution=lambda p, d: Shifted(p["m"], var=1),
        penalties={"mean": lambda p, d: Base.shift * p["m"]},
    )
    for shift in (0.0, 1.0):
        monkeypatch.setattr(Base, "shift", shift)
        assert ruled.fit(Y).se["m"] == pytest.approx(0.5**0.5 / (1 + shift))
        assert other.fit(Y, "mean").params["m"] == pytest.approx(2 + shift / 2)
        assert other.fit(Y).simulate()["y"] == pytest.approx([shift, shift])


@pytest.mark.slow
@pytest.mark.parametrize(
    "patch",
    [
        "n = hola.Normal; hola.Normal = lambda mean, var: n(mean + 1, var=var)",
        "f = hola.Normal.log_prob; hola.Normal.log_prob = lambda self, y: f(self, y - 1)",
    ],
)
def test_a_patched_process_cannot_poison_the_disk_cache(patch):
    data = {"y": [0.9, 0.1, 0.6, 1.4], "v": [0.1, 0.2, 0.1, 0.3]}
    code = f"import hola; {patch}; from common import *; print(META.fit({data}).params['beta'])"
    assert float(python(code)) == pytest.approx(-0.288, abs=5e-4)
    assert float(python(code.replace(patch, "pass"))) == pytest.approx(0.712, abs=5e-4)


def test_a_worker_runs_the_callers_model_or_refuses(tmp_path, monkeypatch):
    (tmp_path / "shifted.py").write_text(
        "import hola\nshift = 0.0\n"
        "def normal(p, d): return hola.Normal(p['m'] + shift, var=1)\n"
        "model = hola.Model({'m': hola.real()}, distribution=normal)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("HOLA_CACHE", "off")  # or it may find the caller's kernel, and be right
    import shifted

    data = {"y": [[1.0, 3.0]] * 2}
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert shifted.model.fit_many(data, executor=pool).params["m"] == pytest.approx(2)
        shifted.shift = 0.5
        with pytest.raises(hola.HolaError, match="computes something else"):
            shifted.model.fit_many(data, executor=pool)
    stored = pickle.dumps(shifted.model.fit(Y))
    shifted.shift = 0.25
    assert pickle.loads(stored).params["m"] == pytest.approx(1.5)
    del sys.modules["shifted"]


@pytest.mark.slow
def test_lapack_in_a_users_function_from_several_threads():
    code = """
import hola, jax.numpy as jnp, numpy as np
from concurrent.futures import ThreadPoolExecutor
def loglik(p, d):
    cov = p["var"] * d["A"]
    solved = jnp.linalg.solve(cov, (d["y"] - p["m"])[..., None])[..., 0]
    return -(jnp.sum((d["y"] - p["m"]) * solved, 1) + jnp.log(jnp.linalg.eigvalsh(cov)).sum(1)) / 2
model = hola.Model({"m": hola.real(), "var": hola.positive()}, loglik=loglik)
scales = np.linspace(1, 2, 40)
y = np.random.default_rng(0).normal(size=(8, 24, 40))
fit = lambda y: model.fit({"y": y, "A": np.tile(np.diag(scales), (24, 1, 1))}).params["m"]
with ThreadPoolExecutor(4) as pool:
    print(np.abs(list(pool.map(fit, y)) - np.average(y.mean(1), 1, 1 / scales)).max())
"""
    assert float(python(code, timeout=200)) < 1e-9


def test_import_from_the_root_of_a_checkout():
    """With the editable installation's finder gone, as after a plain `pip install .`."""
    code = """
import sys
sys.meta_path[:] = [f for f in sys.meta_path if "editable" not in str(f).lower()]
import hola
print(hola.models.proportions.__file__, len(hola.meta.METHODS) > 0)
"""
    root = ROOT
    assert python(code, cwd=root).split() == [str(root / "models" / "proportions.py"), "True"]


def test_jaxs_debugging_settings_change_nothing(afresh):
    def answers():
        data = studies("anaesthesia")
        with pytest.raises(hola.HolaError, match="not a whole number"):
            hola.Model({"r": hola.positive()}, distribution=lambda p, d: hola.Poisson(p["r"])).fit(
                {"y": [1.5]}
            )
        batch = META.fit_many({"y": np.tile(data["y"], (50, 1)), "v": data["v"]})
        by_draws = simulated(META).fit(data, draws=200).test(lambda p: p["beta"] ** 3, 1)
        return batch.confint("beta").lower[-1], by_draws.statistic

    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.disable_jit(),
        jax.transfer_guard("disallow"),
    ):
        strict = answers()
    assert strict == pytest.approx(answers(), **SAME)


@pytest.mark.parametrize(
    ("y", "cause"),
    [([1, 2.5, 3], "not a whole number, in row 2"), ([1, 2, -3], "support, in row 3")],
)
def test_a_foreign_distribution_of_counts_refuses_other_values(y, cause):
    model = hola.Model({"r": hola.positive()}, distribution=lambda p, d: numpyro.Poisson(p["r"]))
    with pytest.raises(hola.HolaError, match=cause):
        model.fit({"y": y})


def test_whole_numbers_in_the_data_do_not_truncate_the_draws():
    model = hola.Model(
        {"rate": hola.positive()},
        loglik=lambda p, d: hola.Exponential(p["rate"]).log_prob(d["t"]),
        simulate=lambda key, p, d: {"t": hola.Exponential(p["rate"]).sample(key, (4,))},
    )
    found = [
        model.fit({"t": t}).test("rate", 2, "bootstrap", replicates=99).pvalue
        for t in ([1, 1, 2, 1], [1.0, 1, 2, 1])
    ]
    assert found[0] == found[1]


LOOKUPS = {
    "brackets": lambda a, g: a[g],
    "take": jnp.take,
    "in vmap and jit": lambda a, g: jax.vmap(jax.jit(lambda k: a[k]))(g),
    "in a scan": lambda a, g: jax.lax.map(lambda k: a[k], g),
    "sums by group": lambda a, g: jnp.repeat(a + 0 * jax.ops.segment_sum(1.0 * g, g, 3), 2),
}


def grouped(lookup):
    means = lambda p, d: hola.Normal(lookup(p["a"], d["g"]), var=1)
    return hola.Model({"a": hola.real(3)}, distribution=means)


@pytest.mark.parametrize("lookup", LOOKUPS.values(), ids=LOOKUPS)
def test_an_index_out_of_range_is_named(lookup):
    y, g = np.arange(6.0), np.repeat([0, 1, 2], 2)
    assert grouped(lookup).fit({"y": y, "g": g}).params["a"] == pytest.approx([0.5, 2.5, 4.5])
    with pytest.raises(hola.HolaError, match="index 3, which comes from 'g', .* length 3"):
        grouped(lookup).fit({"y": y, "g": g + 1})


def test_indices_in_a_batch_fixed_in_the_code_or_clipped_on_purpose():
    y, g = np.arange(6.0), np.repeat([0, 1, 2], 2)
    with pytest.warns(hola.HolaWarning, match="invalid data"):
        batch = grouped(LOOKUPS["brackets"]).fit_many({"y": y, "g": [g - 3, g - 4, g + 1]}, "g")
    assert batch.status.tolist() == [0, hola.Status.INVALID_DATA, hola.Status.INVALID_DATA]
    with pytest.raises(hola.HolaError, match="index 3 is out of range"):
        grouped(lambda a, g: a[g] + a[3]).fit({"y": y, "g": g})
    clipped = grouped(lambda a, g: a.at[g].get(mode="clip")).fit({"y": y, "g": g + 5 * (g == 2)})
    assert clipped.params["a"] == pytest.approx([0.5, 2.5, 4.5])


def test_a_firth_interval_is_not_misled_by_rounding_far_out():
    """Some starts lead to coefficients of 10¹², where the derivatives are only rounding error."""
    X, y = (x[2] for x in separated(np.random.default_rng(0), 100, rows=10, size=3))
    fit = hola.models.logistic_regression.model.fit({"y": y, "X": X}, "mean")
    cut = penalised(X, y, fit.theta[None])[0][0] - 3.841459 / 2
    for end in fit.confint("beta[1]"):  # the search in NumPy stops within 1e-5 of its peak
        assert highest(X, y, 1, end, np.random.default_rng(0)) == pytest.approx(cut, abs=1e-4)


@pytest.mark.slow
def test_no_firth_interval_ends_short_on_separated_designs():
    assert short_ends(seed=7, count=5, rows=15, size=4) == (20, 0, 0)


@pytest.mark.slow
def test_a_second_peak_is_found_where_w_meets_walds_statistic_by_chance():
    """The search in NumPy stops after 60 steps of scoring, within 1e-5 of its peak."""
    X, y = (x[6] for x in separated(np.random.default_rng(3), 100, rows=20, size=6))
    fit = hola.models.logistic_regression.model.fit({"y": y, "X": X}, "mean")
    top = penalised(X, y, fit.params["beta"][None])[0][0]
    expected = 2 * (top - highest(X, y, 5, 3.8, np.random.default_rng(0)))
    assert fit.test("beta[5]", 3.8).statistic ** 2 == pytest.approx(expected, abs=1e-4)


def estimate_of(mean):
    model = hola.Model({"a": hola.real()}, distribution=lambda p, d: hola.Normal(mean(p, d), var=1))
    return model.fit({"y": [1.0, 2, 6], "g": [0, 1, 2]}).params["a"]


def test_a_changed_variable_is_seen_in_a_step_that_jax_remembers():
    step = lambda total, x: (kept * total + x,) * 2
    for kept in 0.5, 0.9:
        x = np.array([1, 1 + kept, 1 + kept + kept**2])
        found = estimate_of(lambda p, d: jax.lax.scan(step, 0.0, p["a"] * jnp.ones(3))[1])
        assert found == pytest.approx(x @ [1, 2, 6] / (x @ x), rel=1e-9)


def test_indices_that_are_dropped_on_purpose_are_accepted():
    dropping = lambda p, d: jnp.zeros(2).at[d["g"]].add(p["a"], mode="drop").sum()
    counting = lambda p, d: p["a"] * jnp.bincount(d["g"], length=2).sum()
    assert [estimate_of(dropping), estimate_of(counting)] == pytest.approx([1.5, 1.5], rel=1e-9)
    with pytest.raises(hola.HolaError, match="out of range"):
        estimate_of(lambda p, d: jnp.zeros(2).at[d["g"]].add(p["a"]).sum())


def test_a_corner_is_called_that_and_no_start_is_asked_for():
    model = hola.Model({"m": hola.real()}, loglik=lambda p, d: -jnp.abs(d["y"] - p["m"]))
    with pytest.warns(hola.HolaWarning, match="not smooth in 'm'") as said:
        model.fit({"y": [1, 2, 4, 7, 9.0]}, start={"m": 3.0})
    assert "start" not in str(said[0].message)


def test_a_start_that_fails_does_not_overrule_the_users():
    """Far from the data this likelihood overflows into rubbish, as a copula's does near 0."""
    loglik = lambda p, d: jnp.where(p["m"] < 5, 10 - jnp.abs(p["m"]), -((d["y"] - p["m"]) ** 2))
    fit = hola.Model({"m": hola.real()}, loglik=loglik).fit({"y": [8.0, 10]}, start={"m": 8.0})
    assert fit.params["m"] == pytest.approx(9)
