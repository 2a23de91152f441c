"""Maxima on an edge, rough quadratures and hidden gaps, against SciPy and dense grids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import ROOT
from scipy import optimize, special, stats

import hola
from benchmarks import large_variances
from hola import Status

DOSE = np.arange(4.0)


def highest(loglik, grid):
    return optimize.minimize_scalar(lambda x: -loglik(x), bounds=grid, options={"xatol": 1e-10})


def test_a_fitted_probability_of_1():
    ill = np.array([2, 5, 7, 10])
    data = {"ill": ill, "well": 10 - ill, "dose": DOSE}
    fit = hola.regress("cbind(ill, well) ~ dose", data, "binomial", link="log")
    loglik = lambda a, b: stats.binom.logpmf(ill, 10, np.exp(a + b * DOSE)).sum()
    profile = lambda b: -highest(lambda a: loglik(a, b), (-5, -3 * b)).fun
    assert fit.status == Status.BOUNDARY
    assert fit.loglik == pytest.approx(
        -highest(profile, (0, 1)).fun, abs=1e-5
    )  # it stops 1e-6 short
    ends, default = fit.confint("dose", method="r"), fit.test("dose")
    assert default.method == "bootstrap" and default.status.sound and ends.status.sound
    assert [2 * (fit.loglik - profile(b)) for b in ends] == pytest.approx([3.8415] * 2, abs=1e-3)


@pytest.mark.long
def test_a_fitted_mean_of_0_in_a_model_of_ones_own():
    law, y = lambda p, d: hola.Poisson(p["b"][0] + p["b"][1] * DOSE), np.array([0, 0, 3, 9])
    fit = hola.Model({"b": hola.real(2)}, distribution=law).fit({"y": y})
    assert fit.status == Status.BOUNDARY and fit.theta == pytest.approx([0, 12 / 6], abs=1e-5)


@pytest.mark.long
def test_one_data_set_on_an_edge_leaves_the_others_answers_alone():
    """The second has a dispersion of 0, which is a bound but no edge, so r* serves."""
    dose = DOSE.repeat(2)
    mean = lambda p: p["b"][0] + p["b"][1] * dose
    law = lambda p, d: hola.NegativeBinomial(mean(p), dispersion=p["dispersion"])
    model = hola.Model({"b": hola.real(2), "dispersion": hola.nonnegative()}, distribution=law)
    y = np.array([[0, 0, 0, 1, 3, 4, 9, 8], [9, 10, 12, 11, 15, 14, 18, 17]])
    fits, alone = model.fit_many({"y": y}), model.fit({"y": y[1]}).test("b[1]", 0, "rstar")
    with hola.toolkit.collect_warnings():
        found = fits.test("b[1]", 0, "rstar")
    assert fits.theta[0, 0] == pytest.approx(0, abs=1e-5)
    assert found.status[0] & Status.NO_ADJUSTMENT and found.status[1] == alone.status
    assert found.statistic[1] == pytest.approx(alone.statistic, abs=1e-6)  # the searches' precision


@pytest.mark.long
def test_a_negative_binomial_mean_that_runs_to_0_is_on_no_edge():
    """The log mean at x = −30 passes −236, where the cube of the mean underflows."""
    data = {"x": [-30, 0.9, 1, 1, 1], "y": [0, 0, 2, 3, 4]}
    with hola.toolkit.collect_warnings():
        fit = hola.regress("y ~ x", data, "negative_binomial")
    assert fit.theta[:2].tolist() == [-np.inf, np.inf]
    assert fit.loglik == pytest.approx(stats.poisson.logpmf([2, 3, 4], 3).sum(), abs=1e-6)


@pytest.mark.parametrize(("nodes", "error"), [(11, 1e-4), (21, 1e-6)])  # five times those seen
def test_more_nodes_do_better_at_a_correlation_of_minus_1(nodes, error):
    """The pair of effects then lies on a line, along which a grid integrates."""
    y, n, line = np.array([21, 14]), np.array([39, 14]), np.array([0.7, -3.4])
    z, centre = np.linspace(-8, 8, 4001), np.array([1.2, 2.6])
    chances = stats.binom.pmf(y, n, special.expit(centre + z[:, None] * line)).prod(axis=1)
    log_f = lambda u: hola.Binomial(n, logits=centre + u).log_prob(y)
    with jax.enable_x64(True):
        found = jax.jit(lambda T: hola.integrate(log_f, cov=T, nodes=nodes))(np.outer(line, line))
    exact = np.log(chances @ stats.norm.pdf(z) * (z[1] - z[0]))
    assert float(found) == pytest.approx(exact, abs=error)


@pytest.mark.long
def test_a_diagnostic_analysis_at_that_correlation_has_every_end():
    found = hola.meta.diagnostic(ROOT / "benchmarks" / "data" / "accuracy.csv", methods="r")
    assert "nan" not in str(found) and "(!)" not in str(found)


@pytest.mark.long
def test_a_large_variance_takes_more_nodes():
    ones = np.array([6, 0, 1, 6, 6, 6, 5, 0, 0, 0, 6, 0])
    data = {"k": ones, "rest": 6 - ones, "g": np.arange(12)}
    fit = hola.regress("cbind(k, rest) ~ (1 | g)", data, "binomial")
    z = np.linspace(-7, 7, 8001)

    def loglik(mean, var):
        chances = stats.binom.pmf(ones[:, None], 6, special.expit(mean + var**0.5 * z))
        return np.log(chances @ stats.norm.pdf(z) * (z[1] - z[0])).sum()

    assert fit.loglik == pytest.approx(loglik(*fit.theta), abs=1e-3)  # the check's own tolerance
    ends = fit.confint("var(g)", method="r")
    falls = [fit.loglik + highest(lambda m, v=v: loglik(m, v), (-20, 20)).fun for v in ends]
    assert ends.status == Status.OK and falls == pytest.approx([1.9207] * 2, abs=3e-3)


ERROR_OF_0_AT_THE_END = (
    "001111 000000 000010 111111 101111 111111 101111 011111 000000 000001 111111 111111"
)
A_TAIL_BEYOND_THE_CURVATURE = (
    "111111 000000 000000 101111 000000 000000 000000 000000 111111 000000 000000 000000"
)


@pytest.mark.long
@pytest.mark.parametrize("groups", [ERROR_OF_0_AT_THE_END, A_TAIL_BEYOND_THE_CURVATURE])
def test_the_ends_of_a_large_variance_against_a_grid(groups):
    y = np.array([[*map(float, group)] for group in groups.split()])
    assert large_variances.verdict(y) == "right"


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_an_interval_is_what_its_test_accepts(seed):
    """Two decays that are hard to tell apart: either size may be huge, but neither is near 0."""
    x = np.linspace(0.5, 12, 24)
    y = 4 * np.exp(-x / 2) - 6 * np.exp(-x / 7) + np.random.default_rng(seed).normal(0, 0.12, 24)
    curve = lambda p, d: hola.Normal(jnp.exp(-x[:, None] / p["t"]) @ p["a"], var=p["var"])
    params = {"a": hola.real(2), "t": hola.positive(2), "var": hola.positive()}
    fit = hola.Model(params, distribution=curve).fit({"y": y}, start={"a": [4, -6], "t": [2, 7]})
    grid = np.linspace(0, 12, 25)
    with hola.toolkit.collect_warnings():
        pieces = np.array(fit.confint("a[0]", method="r").pieces)
        r = fit.profile("a[0]", grid, method="r").r
    inside = np.any((pieces[:, :1] <= grid) & (grid <= pieces[:, 1:]), axis=0)
    assert not inside[0] and np.array_equal(inside, np.abs(r) <= 1.959964)


def test_two_starts_on_one_peak_do_not_show_that_it_is_the_highest():
    y = np.r_[np.zeros(4), np.full(5, 8.0)] + np.linspace(-0.2, 0.2, 9)
    cauchy = lambda p, d: -jnp.log1p((d["y"] - p["m"]) ** 2)
    model = hola.Model({"m": hola.real()}, loglik=cauchy, start=lambda d: [{"m": -4.0}, {"m": 3.0}])
    assert model.fit({"y": y}).params["m"] > 7


@pytest.mark.long
def test_a_limit_that_is_higher_than_every_peak_is_the_fit():
    """One decay above a constant, which a second decay can only be with an infinite time."""
    x = np.linspace(0, 350, 60)
    y = 5.6 * np.exp(-x / 38) + 0.1 + 1e-4 * x + np.random.default_rng(0).normal(0, 0.05, 60)
    curve = lambda p, d: hola.Normal(jnp.exp(-d["x"][:, None] / p["t"]) @ p["a"], var=p["var"])
    params = {"a": hola.real(2), "t": hola.positive(2), "var": hola.positive()}
    with pytest.warns(hola.HolaWarning, match="infinite"):
        fit = hola.Model(params, distribution=curve).fit({"x": x, "y": y})
    limit = optimize.least_squares(lambda b: y - b[0] - b[1] * np.exp(-x / b[2]), [0, 5, 40])
    assert fit.params["var"] == pytest.approx(np.mean(limit.fun**2), rel=1e-6)  # as SciPy stops
