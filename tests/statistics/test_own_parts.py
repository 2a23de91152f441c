"""Units' terms and scores, and statistics of one's own for several parameters or a function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SAME
from scipy import stats

import hola

HOURS = np.array([3.0, 5, 7, 18, 43, 85, 91, 98, 100, 130, 230])  # eleven, so that they are padded
GAMMA = hola.Model(
    {"mean": hola.positive(), "shape": hola.positive()},
    distribution=lambda p, d: hola.Gamma(p["shape"], p["shape"] / p["mean"]),
)
RATE = hola.Model({"rate": hola.positive()}, distribution=lambda p, d: hola.Exponential(p["rate"]))


def twice_the_drop(likelihood, hat, tilde, _):
    return 2 * (likelihood.loglik(hat) - likelihood.loglik(tilde))


def test_each_unit_has_a_term_and_a_score():
    likelihood = RATE.likelihood({"y": HOURS})
    assert likelihood.terms([0.01]) == pytest.approx(stats.expon(scale=100).logpdf(HOURS), **SAME)
    assert likelihood.scores([0.01])[:, 0] == pytest.approx(100 - HOURS, **SAME)
    assert np.array_equal(likelihood.data["y"], HOURS)


def test_a_statistic_sees_the_data_and_no_padding():
    def student(likelihood, hat, tilde, k):
        y = likelihood.data["y"]
        return (1 / tilde[k] - y.mean()) * np.sqrt(len(y)) / y.std(ddof=1)

    found = RATE.fit({"y": HOURS}).test("rate", 0.05, student).statistic
    assert found == pytest.approx(-stats.ttest_1samp(HOURS, 20).statistic, **SAME)


@pytest.mark.long
def test_a_statistic_tests_several_parameters_or_a_function():
    def root(likelihood, hat, tilde, function):
        size = jnp.sqrt(twice_the_drop(likelihood, hat, tilde, function))
        return jnp.sign(jax.grad(function)(hat) @ (hat - tilde)) * size

    fit, both = GAMMA.fit({"y": HOURS}), (["mean", "shape"], [100.0, 2.0])
    own, plain = fit.test(*both, twice_the_drop), fit.test(*both, "r")
    assert (own.df, own.pvalue) == (2, pytest.approx(plain.pvalue, **SAME))
    rate = lambda p: p["shape"] / p["mean"]
    own, plain = (fit.test(rate, 0.025, method).statistic for method in (root, "r"))
    assert own == pytest.approx(plain, **SAME)


@pytest.mark.long
def test_a_study_gives_lengths_and_keeps_namesakes_apart():
    def scaled(factor):
        def wald(likelihood, hat, tilde, k):
            return factor * (hat[k] - tilde[k]) / hat[k] * np.sqrt(11)

        return wald

    methods, truth = [scaled(2), scaled(4)], {"rate": 1.0}
    found = hola.study(RATE, truth, {"y": HOURS}, "rate", 1.0, methods, [], lengths=True)
    rows = found.to_frame().query("quantity == 'median length'").set_index("method")
    median = 11 / stats.gamma(11).median()  # of the estimate
    for name, factor in {"wald": 2, "wald (2)": 4}.items():
        exact = 2 * stats.norm.ppf(0.975) * median / np.sqrt(11) / factor
        assert abs(rows.value[name] - exact) < 4 * rows.mc_error[name] < 0.1 * exact


def test_only_a_declared_auxiliary_count_may_have_a_fraction():
    def model(marked):
        law = lambda p, d: hola.Poisson(p["rate"], auxiliary=marked)
        return hola.Model({"rate": hola.positive()}, distribution=law)

    assert model([0, 1]).fit({"y": [4, 2.5]}).params["rate"] == pytest.approx(3.25, **SAME)
    with pytest.raises(hola.HolaError, match="auxiliary="):
        model([0, 1]).fit({"y": [2.5, 4]})
