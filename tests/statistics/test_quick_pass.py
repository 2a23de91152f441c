"""What the quick pass calls certain is the careful pass's answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import LINEAR, META, counting, member, random_studies, without_the_quick_pass

import hola
from benchmarks import routes
from hola._core import problem
from hola._execution import engine
from hola._execution.compile import Plan, Program
from hola._execution.runner import Runner
from hola._statistics.quick import asking
from hola.models import logistic_regression, meta_regression

pytestmark = pytest.mark.filterwarnings("ignore::hola.HolaWarning")  # any large batch has a few

# Both stop within 1e-9 standard errors. Near the estimate r* divides that by r², down to 0.02².
CLOSE = {"abs": 1e-5, "nan_ok": True}


def hard_studies(rng, count):
    """Variances up to 1,000-fold apart, outliers, and any unit: a tenth have two peaks."""
    v = 10 ** (rng.uniform(0, 3, (count, 1)) * rng.random((count, 8)))
    wild = np.where(rng.random(v.shape) < 0.1, rng.uniform(3, 10, v.shape), 1.0)
    unit = 10 ** rng.uniform(-3, 3, (count, 1))
    return {"y": unit * rng.normal(0, wild * v**0.5), "v": unit**2 * v}, {}


def regressions(rng, count):
    X = np.c_[np.ones(7), rng.normal(size=7)]
    return {"y": rng.normal(3, 2, (count, 7)) * 10 ** rng.uniform(-1, 2, (count, 1))}, {"X": X}


def binary(rng, count):
    """A fifth are separated, and have no finite estimate."""
    X = np.c_[np.ones(9), rng.normal(size=9)]
    return {"y": 1.0 * (rng.logistic(size=(count, 9)) < 1.5 * X[:, 1])}, {"X": X}


def heavy_tails(rng, count):
    return {"y": rng.standard_cauchy((count, 5))}, {}


CAUCHY_MEAN = hola.Model({"m": hola.real()}, distribution=lambda p, d: hola.StudentT(1, p["m"]))
# The model, its data, the interest, and the least share of the answers that must be certain.
CASES = {
    "little heterogeneity": (META, lambda _, n: (random_studies(1, n, 8, 0.03), {}), "beta", 0.9),
    "hard studies": (META, hard_studies, "beta", 0.8),
    "a variance on its bound": (META, hard_studies, "tau2", 0.3),
    "no start": (LINEAR, regressions, "beta[1]", 0.9),
    "an open bound": (LINEAR, regressions, "var", 0.8),
    "separation": (logistic_regression.model, binary, "beta[1]", 0.6),
    "several peaks": (CAUCHY_MEAN, heavy_tails, "m", 0.3),
}


def recording(monkeypatch):
    """Whether each answer of the quick pass is certain."""
    seen, asked = [], asking._asked

    def noted(*arguments, **more):
        seen.append(found := asked(*arguments, **more))
        return found

    monkeypatch.setattr(asking, "_asked", noted)
    return seen


def answers(name, count, estimator="ml", method=None):
    model, draw, interest, _ = CASES[name]
    varying, shared = draw(np.random.default_rng(7), count)
    fits = model.fit_many(varying | shared, list(varying), estimator)
    ends = fits.confint(interest, method=method)
    scale = np.nan_to_num(fits.se[interest.partition("[")[0]].reshape(count, -1)[:, -1], posinf=1)
    value = np.clip(np.nan_to_num(ends.estimate, posinf=1, neginf=1) + 0.7 * scale, None, 1e30)
    tests = [fits.test(interest, value, x) for x in ([method] if method else ["r", "rstar"])]
    numbers = fits.loglik, *(x.statistic for x in tests), ends.lower / scale, ends.upper / scale
    return np.array(numbers), np.array([x.status for x in (fits, *tests, ends)])


def check_both_passes(monkeypatch, name, count, *how):
    seen = recording(monkeypatch)
    numbers, statuses = answers(name, count, *how)
    assert seen[0].certain.mean() > CASES[name][3]
    certain = seen[0].certain.reshape(count, 2).all(axis=1)  # the other intervals are scanned
    with without_the_quick_pass():
        careful, careful_statuses = answers(name, count, *how)
    # The guard stops within 1e-4 of its least height, so an end that it sets may differ by more.
    guarded = (careful_statuses[-1] & hola.Status.GUARDED) != 0
    plain, guarded = certain & ~guarded, certain & guarded
    assert numbers[0] == pytest.approx(careful[0], rel=1e-9, nan_ok=True)
    assert numbers[:, plain] == pytest.approx(careful[:, plain], rel=1e-6, **CLOSE)
    assert numbers[:, guarded] == pytest.approx(careful[:, guarded], abs=5e-3, nan_ok=True)
    unmarked = (x[:, certain] & ~int(hola.Status.GUARDED) for x in (statuses, careful_statuses))
    assert np.array_equal(*unmarked)
    # Unless the scan met a higher peak, the tests agree whether or not the interval was certain.
    same = (statuses[-1] | careful_statuses[-1]) & hola.Status.LOCAL_MAXIMUM == 0
    assert numbers[:-2, same] == pytest.approx(careful[:-2, same], rel=1e-6, **CLOSE)


@pytest.mark.parametrize("name", CASES)
def test_both_passes_agree(name, monkeypatch):
    check_both_passes(monkeypatch, name, 300)


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [
        ("little heterogeneity",),
        ("hard studies",),
        ("no start", "ml", "rstar"),
        ("hard studies", "median", "r"),
    ],
    ids=str,
)
def test_both_passes_agree_in_the_lanes(case, monkeypatch, afresh):
    tiles = counting(monkeypatch, Program, "_tiles")
    check_both_passes(monkeypatch, case[0], problem.VERY_MANY, *case[1:])
    assert len(tiles) == 3  # the fit, the test and the ends: none fell back on a loop


@pytest.mark.long
def test_a_member_does_not_depend_on_its_tile():
    data = hard_studies(np.random.default_rng(0), problem.VERY_MANY)[0]
    order = np.random.default_rng(1).permutation(problem.VERY_MANY)
    z = lambda data: META.fit_many(data, ["y", "v"]).test("beta").statistic
    assert np.array_equal(z(data)[order], z(member(data, order)), equal_nan=True)


@pytest.mark.long
def test_a_long_profile_equals_a_short_one():
    fit, grid = META.fit(member(random_studies(2, 1, 8, 0.02), 0)), np.linspace(-1, 1.5, 1000)
    for every in 2, 10:  # the three routes: the lanes, the quick pass's loop and the careful pass
        short = fit.profile("beta", grid[::every]).rstar
        assert fit.profile("beta", grid).rstar[::every] == pytest.approx(short, **CLOSE)


def counts(size):
    rng = np.random.default_rng(2)
    X = np.c_[np.ones(16), 0.5 * rng.normal(size=(16, size - 1))]
    rates = lambda p, d: hola.Poisson(jnp.exp(d["X"] @ p["b"]))
    y = rng.poisson(10 ** rng.uniform(0.3, 3, (problem.VERY_MANY, 1)), (problem.VERY_MANY, 16))
    return hola.Model({"b": hola.real(size)}, distribution=rates), {"y": y, "X": X}


def groups():
    rng, g = np.random.default_rng(2), np.arange(6).repeat(3)
    y = rng.normal(size=(problem.VERY_MANY, 6))[:, g] + rng.normal(size=(problem.VERY_MANY, 18))
    fit = hola.regress("y ~ x + (1 | g)", {"y": y[0], "x": rng.normal(size=18), "g": g})
    return fit.model, fit.data | {"y": y}


def studies():
    return META, random_studies(1, problem.VERY_MANY, 8, 0.3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "interest", "value"),
    [
        (lambda: counts(9), "b[1]", 0.0),
        (lambda: counts(3), lambda p: p["b"][1] / p["b"][0], 0.02),
        (lambda: counts(3), lambda p: p["b"][1] * p["b"][2], 0.001),  # a level has two branches
        (studies, lambda p: p["beta"] / jnp.sqrt(p["tau2"] + 0.1), 0.3),
        (groups, "beta[1]", 0.0),
    ],
    ids=["nine coefficients", "a ratio", "a product", "a function beside a bound", "mixed"],
)
def test_a_large_batch_gives_what_a_small_one_does(case, interest, value):
    model, data = case()
    over = [name for name, x in data.items() if len(x) == problem.VERY_MANY]
    few = data | {name: data[name][:100] for name in over}
    large, small = (model.fit_many(x, over).test(interest, value, "rstar") for x in (data, few))
    plain = (small.status & hola.Status.GUARDED) == 0  # the guard stops within 1e-4
    assert large.statistic[:100][plain] == pytest.approx(small.statistic[plain], **CLOSE)
    assert large.statistic[:100] == pytest.approx(small.statistic, abs=1e-3, nan_ok=True)


@pytest.mark.long
def test_the_interval_of_a_function_in_a_batch():
    model, data = counts(3)
    ratio = lambda p: p["b"][1] / p["b"][0]
    ends = lambda n: np.array([*model.fit_many(data | {"y": data["y"][:n]}).confint(ratio)])
    assert ends(256)[:, :20] == pytest.approx(ends(20), **CLOSE)


@pytest.mark.long
@pytest.mark.parametrize("name", routes.CASES)
def test_a_hard_data_set_has_one_fit(name):
    assert routes.differing(name, 40, sizes=(300,)).tolist() == [0]


def test_the_unguarded_statistic_and_its_flag(monkeypatch):
    fits = META.fit_many(hard_studies(np.random.default_rng(3), 600)[0], ["y", "v"])
    seen, found = recording(monkeypatch), fits.test("beta", 0.0, "rstar_unguarded")
    with without_the_quick_pass():
        careful = fits.test("beta", 0.0, "rstar_unguarded")
    assert seen[0].certain.mean() > 0.9 and (careful.status & hola.Status.ERRATIC).any()
    for name in "statistic", "status", "nuisance_adjustment", "information_adjustment":
        assert getattr(found, name) == pytest.approx(getattr(careful, name), **CLOSE)


def test_a_frozen_fit_equals_a_plain_one_and_a_summary_makes_few_calls(monkeypatch):
    data, frozen, counts = random_studies(0, 9, 10, 0.1), META.frozen(), []
    calls = counting(monkeypatch, Runner, "_executed")
    for one in (member(data, k) for k in range(9)):
        fit = META.fit(one)
        plain = [*fit.confint("beta"), fit.test("beta").statistic]
        quick = [*frozen.fit(one).confint("beta"), frozen.fit(one).test("beta").statistic]
        calls.clear()
        row = fit.summary().records[0]
        counts.append(len(calls))
        assert quick == pytest.approx(plain, **CLOSE)
        assert [row["lower"], row["upper"], row["statistic"]] == pytest.approx(plain, **CLOSE)
    assert np.median(counts) == 3


def test_invalid_data_get_their_status_and_stop_nothing():
    data = random_studies(0, 300)
    data["y"][3, 0], data["v"][5, 1] = np.nan, -1.0
    fits = META.fit_many(data, ["y", "v"])
    for found in fits.test("beta"), fits.confint("beta"):
        assert np.flatnonzero(found.status & hola.Status.INVALID_DATA).tolist() == [3, 5]
    assert np.flatnonzero(np.isnan(found.lower)).tolist() == [3, 5]


@pytest.mark.long
@pytest.mark.parametrize("vectorise", [False, True])
def test_a_vmap_of_pure_equals_fit_many(vectorise):
    data = hard_studies(np.random.default_rng(5), 1000)[0]
    data["y"][4, 0] = np.nan
    expected = META.fit_many(data, ["y", "v"]).test("beta")
    with jax.enable_x64(True), hola.options(vectorise=vectorise):
        found = jax.vmap(lambda one: hola.pure.test(META, one, "beta"))(data)
    assert np.asarray(found.statistic) == pytest.approx(expected.statistic, **CLOSE)
    assert np.array_equal(found.status, expected.status)


@pytest.mark.long
def test_a_vmap_of_pure_fits_and_intervals_equals_fit_many():
    y = np.random.default_rng(0).exponential(size=(1000, 5))
    model = hola.Model({"k": hola.positive()}, distribution=lambda p, d: hola.Exponential(p["k"]))
    both = lambda y: (hola.pure.fit(model, {"y": y}), hola.pure.confint(model, {"y": y}, "k"))
    with jax.enable_x64(True):
        fit, ends = jax.tree.map(np.asarray, jax.vmap(both)(y))
    assert fit.params["k"] == pytest.approx(1 / y.mean(axis=1), rel=1e-8)
    expected = model.fit_many({"y": y}).confint("k")
    assert np.r_[ends.lower, ends.upper] == pytest.approx(np.r_[tuple(expected)], rel=1e-7)


@pytest.mark.long
def test_each_quick_program_lowers_for_cuda(monkeypatch):
    exported, run = {}, engine.run

    def also_export(kernel, *arguments, effort=None, **static):
        call = engine._call(kernel, arguments, effort, static)[2]
        if kernel.__name__ in ("answer", "maximise_quickly"):
            plan = Plan(tuple(jax.devices()[:1]), 1024, True)
            with jax.enable_x64(True):
                program = Program(functools.partial(kernel, **static), call.inputs, plan)
                rows = jax.ShapeDtypeStruct((1024, program.width), float)
                export = jax.export.export(program.over_rows(), platforms=["cuda"])
                text = export(rows, *call.inputs.shared_shapes())
            exported[kernel.__name__, static.get("ends")] = text.mlir_module()
        return run(kernel, *arguments, **static, **({"effort": effort} if effort else {}))

    monkeypatch.setattr(engine, "run", also_export)
    data = random_studies(0, problem.VERY_MANY, 8, 3.0) | {"X": np.c_[np.ones(8), np.arange(8)]}
    with hola.options(vectorise=True):
        fits = meta_regression.model.fit_many(data, ["y", "v"])
        found = fits.test("beta[1]"), fits.confint("beta[1]", method="r")
    assert exported.keys() == {("maximise_quickly", None), ("answer", False), ("answer", True)}
    assert not any("custom_call" in text or "callback" in text for text in exported.values())
    with without_the_quick_pass():
        assert found[0].statistic == pytest.approx(fits.test("beta[1]").statistic, **CLOSE)
