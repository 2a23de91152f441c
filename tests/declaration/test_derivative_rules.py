"""Models whose derivatives are not simply those of their arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hola

BINDING = {  # R's Puromycin, rescaled
    "L": np.repeat([20.0, 60, 110, 220, 560, 1100], 2),
    "y": np.array([76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200]) / 5,
}


def binding(root):
    def distribution(p, d):
        held = lambda free: p["R"] * free / (p["K"] + free)
        return hola.Normal(held(root(lambda x: x + held(x) - d["L"], d["L"])), var=p["var"])

    params = dict.fromkeys(("R", "K", "var"), hola.positive())
    return hola.Model(params, distribution=distribution, start=lambda d: {"R": 40.0, "K": 50.0})


def bisection(f, top):
    def halve(_, ends):
        low = f(middle := (ends[0] + ends[1]) / 2) < 0
        return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

    return lax.fori_loop(0, 60, halve, (0 * top, top))[0]


def test_a_false_gradient_is_refused_and_the_cure_works():
    for _ in range(2):  # a refusal is not remembered as a pass
        with pytest.raises(hola.HolaError, match="gradient in 'K'.*custom_root"):
            binding(bisection).fit(BINDING)
    cured = lambda f, top: lax.custom_root(f, top, bisection, lambda g, y: y / g(jnp.ones_like(y)))
    # From the root of the quadratic, in closed form.
    assert binding(cured).fit(BINDING).params["K"] == pytest.approx(42.757, abs=5e-4)


def test_a_changed_rule_inside_another_is_seen():
    def loglik_with(factor):
        slope, mean = (jax.custom_jvp(lambda z: jnp.exp(z)) for _ in range(2))
        slope.defjvps(lambda change, value, z: factor * value * change)
        mean.defjvps(lambda change, value, z: slope(z) * change)
        return lambda p, d: d["y"] * p["a"] - mean(p["a"])

    for factor in 1.5, 1.0:
        fit = hola.Model({"a": hola.real()}, loglik=loglik_with(factor)).fit({"y": [1, 3, 2, 5, 4]})
        assert fit.se["a"] == pytest.approx((15 * factor) ** -0.5, rel=1e-5)  # the search's own


def test_a_window_past_the_end_is_refused():
    def distribution(p, d):
        return hola.Normal(lax.dynamic_slice(p["a"] * np.arange(3.0), (d["at"][0],), (2,)), var=1)

    model = hola.Model({"a": hola.real()}, distribution=distribution)
    assert model.fit({"y": [2.0, 4.0], "at": [1, 1]}).params["a"] == pytest.approx(2)
    with pytest.raises(hola.HolaError, match="index 3, which comes from 'at'"):
        model.fit({"y": [2.0, 4.0], "at": [2, 2]})
