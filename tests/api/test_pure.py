"""`hola.pure` gives the friendly answers under every transformation, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import META, REGRESSION, bcg, python, random_studies, simulated, studies

import hola
from hola import Status, pure
from hola.models import logistic_regression

AGREE = {"rel": 1e-7, "abs": 1e-7, "nan_ok": True}
DIURETICS = studies("diuretics")
ON_THE_BOUND = {"y": 0.2 * DIURETICS["y"], "v": DIURETICS["v"]}
RATE = hola.Model(
    {"rate": hola.positive()}, distribution=lambda p, d: hola.Poisson(p["rate"] * d["t"])
)
COUNTS = {"y": np.array([2.0, 0, 5]), "t": np.array([1.0, 0.5, 2.0])}
slow = lambda *values: pytest.param(*values, marks=pytest.mark.long)


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def check_gradient(function, *point, step=1e-5):
    """Central differences, in a random direction for each argument, are good to about step²."""
    gradients = jax.grad(function, range(len(point)))(*point)
    for k, (x, gradient) in enumerate(zip(point, gradients, strict=True)):
        way = np.random.default_rng(k).normal(size=np.shape(x))
        at = lambda t: function(*point[:k], x + t * way, *point[k + 1 :])  # noqa: B023
        assert float(np.sum(gradient * way)) == pytest.approx(
            float(at(step) - at(-step)) / (2 * step), rel=1e-4, abs=1e-7
        )


@pytest.mark.filterwarnings("ignore::hola.HolaWarning")
@pytest.mark.parametrize("vectorise", [None, slow(True)])
def test_rstar_under_vmap_over_data_and_values(vectorise):
    """Among these are fits on the bound, values in the gap at the estimate, and a missing value."""
    data = random_studies(0, 300, k=9)
    data["y"][7, 2] = np.nan
    fit = META.fit_many(data, ["y", "v"])
    values = np.where(np.arange(300) % 9, 0.0, np.nan_to_num(fit.params["beta"]) + 1e-4)
    with hola.options(vectorise=vectorise):
        found = jax.jit(jax.vmap(lambda d, x: pure.test(META, d, "beta", x)))(data, values)
    expected = fit.test("beta", values)
    assert np.asarray(found.statistic) == pytest.approx(expected.statistic, **AGREE)
    assert np.asarray(found.pvalue) == pytest.approx(expected.pvalue, **AGREE)
    assert np.array_equal(found.status, expected.status) and found.status[7] == Status.INVALID_DATA


@pytest.mark.long
@pytest.mark.long
def test_derivatives_of_rstar_inside_and_on_the_bound():
    z = lambda y, v, value: pure.test(META, {"y": y, "v": v}, "beta", value).statistic
    for data in DIURETICS, ON_THE_BOUND:
        check_gradient(z, data["y"], data["v"], np.float64(0.1), step=1e-6)
    assert META.fit(ON_THE_BOUND).status == Status.BOUNDARY


@pytest.mark.long
@pytest.mark.long
def test_derivatives_of_rstar_where_the_guard_looks_at_the_estimate():
    """Central differences of step 1e-5 carry the fits' rounding, 1e-10, as an error of 1e-5."""
    v, rng = DIURETICS["v"], np.random.default_rng(0)
    y, way = 0.4 + rng.normal(size=(300, 9)) * np.sqrt(v + 0.1), rng.normal(size=9)
    z = lambda y: pure.test(META, {"y": y, "v": v}, "beta").statistic
    both = jax.jit(jax.vmap(jax.value_and_grad(z)))
    expected = (both(y + 1e-5 * way)[0] - both(y - 1e-5 * way)[0]) / 2e-5
    assert np.asarray(both(y)[1] @ way) == pytest.approx(np.asarray(expected), rel=1e-4, abs=2e-5)


@pytest.mark.long
def test_the_slope_of_r_through_the_estimate():
    """With 7 events in 3.5 units of time it is (3.5 - 7 / rate) / r, and -3.5 / √7 at 2."""
    r = lambda value: pure.test(RATE, COUNTS, "rate", value, "r").statistic
    slopes = jax.vmap(jax.grad(r))(2 + np.array([0, 5e-5, 1e-4]))  # |r| = 1e-4 is at 7.6e-5
    assert np.asarray(slopes) == pytest.approx(-3.5 / np.sqrt(7), rel=1e-4)


@pytest.mark.parametrize(
    ("model", "data", "interest", "value", "method", "estimator"),
    [
        slow(RATE, COUNTS, "rate", 1.0, "wald", "ml"),
        slow(RATE, COUNTS, "rate", 1.0, "bartlett", "ml"),
        slow(RATE, COUNTS, "rate", 1.0, "score", "median"),
        slow(META, DIURETICS, "beta", 0.1, "score", "ml"),
        slow(META, DIURETICS, "beta", 0.1, "bartlett", "ml"),
        slow(META, DIURETICS, "tau2", 0.1, "r", "median"),
        slow(META, DIURETICS, lambda p: p["beta"] / jnp.sqrt(p["tau2"] + 1), 0.1, "rstar", "ml"),
        slow(META, DIURETICS, lambda p: p["beta"] + p["tau2"] ** 2, 0.1, "bartlett", "ml"),
        slow(REGRESSION, bcg(), ["beta[0]", "beta[1]"], 0.0, "rstar", "ml"),
        slow(simulated(META), DIURETICS, "beta", 0.1, "rstar", "ml"),
    ],
)
def test_each_method_and_its_derivative(model, data, interest, value, method, estimator):
    name = "t" if model is RATE else "y"
    how = {"estimator": estimator, "key": jax.random.key(5), "draws": 400}
    test = lambda x, at: pure.test(model, data | {name: x}, interest, at, method, **how)
    expected = model.fit(data, estimator, seed=5, draws=400).test(interest, value, method)
    found = test(data[name], np.float64(value))
    assert np.array(found[:2]) == pytest.approx((expected.statistic, expected.pvalue), **AGREE)
    check_gradient(lambda x, at: test(x, at).statistic, data[name], np.float64(value))


@pytest.mark.long
@pytest.mark.parametrize("method", ["wald", "r", "rstar"])
def test_interval_ends_and_their_derivatives(method):
    ends = lambda t, level: pure.confint(RATE, COUNTS | {"t": t}, "rate", level, method)
    expected = RATE.fit(COUNTS).confint("rate", 0.9, method)
    assert np.array(ends(COUNTS["t"], jnp.float64(0.9))[:2]) == pytest.approx(
        tuple(expected), **AGREE
    )
    check_gradient(lambda t, level: ends(t, level).upper, COUNTS["t"], jnp.float64(0.9))


@pytest.mark.long
def test_a_fit_under_scan_and_jvp_and_twice_differentiated():
    rate = lambda t: pure.fit(RATE, COUNTS | {"t": t * COUNTS["t"]}).params["rate"]  # 2 / t
    assert np.asarray(
        jax.lax.scan(lambda _, t: (0, rate(t)), 0, jnp.arange(1.0, 4))[1]
    ) == pytest.approx([2, 1, 2 / 3])
    assert float(jax.jvp(rate, (2.0,), (1.0,))[1]) == pytest.approx(-0.5)
    assert float(jax.grad(jax.grad(rate))(2.0)) == pytest.approx(0.5)


@pytest.mark.long
def test_firths_fit_and_a_separated_one():
    data = {"y": np.array([0.0, 0, 0, 1, 1, 1]), "X": np.c_[np.ones(6), np.arange(6.0)]}
    model = logistic_regression.model
    assert pure.fit(model, data).status == Status.INFINITE_ESTIMATE
    found = pure.test(model, data, "beta[1]", 5.0, "r", estimator="mean")
    assert float(found.statistic) == pytest.approx(
        model.fit(data, "mean").test("beta[1]", 5).statistic, **AGREE
    )
    check_gradient(lambda X: pure.fit(model, data | {"X": X}, "mean").params["beta"][1], data["X"])


@pytest.mark.long
@pytest.mark.long
def test_sharding_with_lapack_in_the_model():
    code = """
import jax, numpy as np, hola
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
cov = np.eye(40) + 1
model = hola.Model({"m": hola.real(), "s": hola.positive()},
                   distribution=lambda p, d: hola.MultivariateNormal(p["m"], p["s"] * cov))
y = np.random.default_rng(0).normal(size=(8, 40))
rows = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), ("rows",)), jax.P("rows"))
found = jax.jit(jax.vmap(lambda y: hola.pure.fit(model, {"y": y})))(jax.device_put(y, rows))
print(np.abs(found.params["m"] - y.mean(axis=1)).max())
"""
    assert float(python(code)) < 1e-8


def test_bad_values_get_a_status_and_bad_settings_an_error():
    assert pure.fit(RATE, COUNTS | {"y": np.array([1.5, 0, 5])}).status == Status.INVALID_DATA
    assert pure.test(RATE, COUNTS, "rate", -1.0, "wald", draws=400).status == Status.OUT_OF_RANGE
    with pytest.raises(hola.HolaError, match="Unknown method"):
        pure.test(RATE, COUNTS, "rate", 1.0, "bootstrap")
    with jax.enable_x64(False), pytest.raises(hola.HolaError, match="jax_enable_x64"):
        pure.fit(RATE, COUNTS)
