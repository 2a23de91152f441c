"""Factorials and draws on both sides of the sizes at which their methods change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import hola
from hola._families.functions import log_factorial, log_gamma
from hola._internals.rarely import without_rare_steps


def test_log_factorial_and_its_slope_against_scipy():
    y = np.r_[np.arange(25.0), 0.5, -0.5, 9.999, 1e3, 1e9, 1e40]
    with jax.enable_x64(True):
        found, slope = jax.vmap(jax.value_and_grad(log_factorial))(y)
        assert np.isposinf(log_factorial(np.array([-1.0, -4.0]))).all()
    assert found == pytest.approx(special.gammaln(y + 1), rel=1e-14, abs=1e-14)  # rounding
    assert slope == pytest.approx(special.digamma(y + 1), rel=1e-12)


@pytest.mark.parametrize("rate", [0.0, 3.0, 80.0, 83.0, 900.0, 1e4])
def test_a_poisson_draw_is_the_quantile_of_its_uniform_number(rate):
    with jax.enable_x64(True):
        key = jax.random.key(1)
        drawn, right = without_rare_steps(lambda: hola.Poisson(rate).sample(key, (500,)))
        uniform = np.asarray(jax.random.uniform(key, (500,)))
    assert right and np.array_equal(
        drawn, stats.poisson.ppf(uniform, rate) if rate else 0 * uniform
    )


def test_counts_too_large_for_the_usual_kernel_are_drawn_by_the_full_one():
    """With a known K the answer is exact, and by draws it has an error of 0.01."""
    mean = lambda p, d: p["rate"] * d["t"] ** p["power"]
    params, data = (
        {"rate": hola.positive(), "power": hola.real()},
        {"y": [3, 160, 21000], "t": [1, 10, 200]},
    )
    exact = hola.Model(params, distribution=lambda p, d: hola.Poisson(mean(p, d)))
    drawn = hola.Model(
        params,
        loglik=lambda p, d: hola.Poisson(mean(p, d)).log_prob(d["y"]),
        simulate=lambda key, p, d: {"y": hola.Poisson(mean(p, d)).sample(key)},
    )
    expected, found = (x.fit(data).test("power", 1.6) for x in (exact, drawn))
    assert found.status.sound and found.statistic == pytest.approx(expected.statistic, abs=0.03)


def test_a_negative_binomials_information_is_right_or_else_nan():
    law = lambda p, d: hola.NegativeBinomial(jnp.exp(p["log"]), dispersion=p["dispersion"])
    model = hola.Model({"log": hola.real(), "dispersion": hola.positive()}, distribution=law)
    information = lambda mean: model.likelihood({"y": [1, 2]}).expected_information(
        [np.log(mean), 1.0]
    )
    # So large a count is exponential, whose shape has the information π²/6 − 1.
    assert information(9e9) / 2 == pytest.approx(np.diag([1, np.pi**2 / 6 - 1]), abs=0.003)
    assert np.isnan(information(1.1e10)).any()


@pytest.mark.long
def test_a_few_small_counts_have_both_ends():
    """Their profile is so flat that the search for an end goes out to such means."""
    data = {"y": [3, 1, 2, 0, 0, 0, 2, 0], "x": np.arange(8) // 4}
    fit = hola.regress("y ~ x", data, "negative_binomial")
    ends = fit.confint("x")
    assert ends.status.sound
    assert [fit.test("x", end).pvalue for end in ends] == pytest.approx([0.05] * 2, abs=1e-6)


@pytest.mark.parametrize("order", range(5))
def test_log_gamma_and_its_derivatives_keep_their_digits(order):
    x = np.geomspace(1e-8, 1e12, 200)
    function = lambda x: log_gamma(0, x)
    for _ in range(order):
        function = jax.grad(function)
    with jax.enable_x64(True):
        found = np.asarray(jax.vmap(function)(x))
    right = special.polygamma(order - 1, x) if order else special.gammaln(x)
    assert found == pytest.approx(right, rel=1e-14, abs=1e-14 * (order < 2))  # those two have roots
