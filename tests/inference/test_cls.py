"""CLs limits against the exact sums for one count, and the exact formula for a normal mean."""

import numpy as np
import pytest
from scipy import optimize, stats

import hola

SIGNAL = {"s": hola.nonnegative()}
COUNT = hola.Model(SIGNAL, distribution=lambda p, d: hola.Poisson(d["b"] + p["s"]))
QUANTILES = stats.norm.cdf(np.arange(-2, 3))


def exact(count, b):
    excess = lambda s: stats.poisson.cdf(count, b + s) / stats.poisson.cdf(count, b) - 0.05
    return optimize.brentq(excess, 0, 200)


@pytest.mark.parametrize(("count", "b"), [(0, 0.0), (2, 5.5), (0, 9.0), (20, 2.0), (5, 0.0)])
def test_the_limits_for_one_count(count, b):
    found = COUNT.fit({"y": [count], "b": b}).confint("s", alternative="less", method="cls")
    # The search stops within 0.3%, and 80,000 replicates leave about as much.
    assert (found.lower, found.upper) == pytest.approx((0, exact(count, b)), rel=0.01)
    expected = [exact(k, b) for k in stats.poisson.ppf(QUANTILES, b)]
    assert found.expected == pytest.approx(expected, rel=0.01) and found.upper_status.sound


def test_the_limits_for_a_normal_mean_in_a_batch():
    model = hola.Model(SIGNAL, distribution=lambda p, d: hola.Normal(p["s"], var=1.0))
    y = np.array([-1.0, 2.0])
    found = model.fit_many({"y": y[:, None]}).confint("s", alternative="less", method="cls")
    limit = lambda y: y - stats.norm.ppf(0.05 * stats.norm.cdf(y))
    assert found.upper == pytest.approx(limit(y), rel=0.03)  # from 4,000 replicates
    assert found.expected[0] == pytest.approx(limit(np.arange(-2.0, 3)), rel=0.06)


def test_the_p_value_is_cls():
    found = COUNT.fit({"y": [2], "b": 5.5}).test("s", 3.0, "cls", "less")
    right = stats.poisson.cdf(2, 8.5) / stats.poisson.cdf(2, 5.5)
    assert 0 < found.mc_error < 0.01 * right and abs(found.pvalue - right) < 4 * found.mc_error


def test_it_needs_one_side_and_a_lower_bound():
    with pytest.raises(hola.HolaError, match='alternative="less"'):
        COUNT.fit({"y": [2], "b": 1.0}).confint("s", method="cls")
    free = hola.Model({"s": hola.real()}, distribution=lambda p, d: hola.Normal(p["s"], var=1.0))
    with pytest.raises(hola.HolaError, match="nonnegative"):
        free.fit({"y": [2]}).confint("s", alternative="less", method="cls")
