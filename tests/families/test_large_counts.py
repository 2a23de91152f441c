"""Factorials and draws on both sides of the sizes at which their methods change."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import hola
from hola._families.functions import log_factorial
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
