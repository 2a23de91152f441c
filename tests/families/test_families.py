"""The families against SciPy, near their limits too."""

import jax
import numpy as np
import pytest
from scipy import stats

import hola

# Each has its arguments, hola's family and SciPy's.
CASES = {
    "t": ((2.5, 1, 2), hola.StudentT, stats.t),
    "Cauchy": ((1, 0, 1), hola.StudentT, stats.t),
    "nearly normal t": ((1e7, 1, 2), hola.StudentT, stats.t),
    "GEV": ((1, 2, 0.3), hola.GEV, lambda a, b, c: stats.genextreme(-c, a, b)),
    "bounded GEV": ((1, 2, -0.4), hola.GEV, lambda a, b, c: stats.genextreme(-c, a, b)),
    "Gumbel": ((1, 2, 0.0), hola.GEV, lambda a, b, c: stats.gumbel_r(a, b)),
    "Weibull": ((1.7, 3), hola.Weibull, lambda a, b: stats.weibull_min(a, scale=b)),
    "gamma": ((0.2, 3), hola.Gamma, lambda a, b: stats.gamma(a, scale=1 / b)),
    "narrow gamma": ((900, 3), hola.Gamma, lambda a, b: stats.gamma(a, scale=1 / b)),
    "beta": ((0.4, 30), hola.Beta, stats.beta),
    "log-normal": (
        (1, 0.25),
        lambda a, b: hola.LogNormal(a, var=b),
        lambda a, b: stats.lognorm(b**0.5, scale=np.exp(a)),
    ),
    "Pareto": ((2, 0.3), hola.GeneralisedPareto, lambda a, b: stats.genpareto(b, scale=a)),
    "exponential Pareto": ((2, 0.0), hola.GeneralisedPareto, lambda a, b: stats.expon(scale=a)),
    "exponential": ((3,), hola.Exponential, lambda a: stats.expon(scale=1 / a)),
    "normal": ((1, 4), lambda a, b: hola.Normal(a, var=b), lambda a, b: stats.norm(a, b**0.5)),
    "negative binomial": (
        (40, 0.7),
        lambda a, b: hola.NegativeBinomial(a, size=b),
        lambda a, b: stats.nbinom(b, b / (a + b)),
    ),
    "beta-binomial": (
        (0.6, 3),
        lambda a, b: hola.BetaBinomial(20, a, b),
        lambda a, b: stats.betabinom(20, a, b),
    ),
    "categorical": (
        (0.2, 0.5),
        lambda a, b: hola.Categorical([a, b, 1 - a - b]),
        lambda a, b: stats.rv_discrete(values=(range(3), [a, b, 1 - a - b])),
    ),
}
CHANCES = np.array([1e-7, 0.01, 0.3, 0.5, 0.8, 1 - 1e-7])


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def density(law):
    return law.logpdf if hasattr(law, "logpdf") else law.logpmf


@pytest.mark.parametrize("name", CASES)
def test_densities_tails_and_draws(name):
    arguments, ours, theirs = CASES[name]
    law, continuous = theirs(*arguments), hasattr(ours(*arguments), "log_tails")
    y = law.ppf(CHANCES)

    @jax.jit
    def everything(arguments):
        family = ours(*arguments)
        return (
            family.log_prob(y),
            continuous and family.log_tails(y),
            family.sample(jax.random.key(0), (20_000,)),
        )

    logs, tails, drawn = jax.tree.map(np.asarray, everything(np.array(arguments, float)))
    assert logs == pytest.approx(density(law)(y), rel=1e-9, abs=1e-8)  # SciPy's own rounding
    if continuous:
        assert np.array(tails) == pytest.approx(
            np.array([law.logcdf(y), law.logsf(y)]), rel=1e-7, abs=1e-8
        )
    assert np.mean(drawn[:, None] <= y, axis=0) == pytest.approx(law.cdf(y), abs=0.014)  # 4 errors


@pytest.mark.parametrize("name", ["t", "Cauchy", "Weibull", "negative binomial", "categorical"])
def test_the_expected_log_likelihood(name):
    arguments, ours, theirs = CASES[name]
    other = np.multiply(arguments, 1.3) + 0.02
    law, gain = (
        theirs(*arguments),
        lambda y: density(theirs(*other))(y) - density(theirs(*arguments))(y),
    )
    expected = (
        law.expect(gain)
        if hasattr(law, "pdf")
        else law.pmf(k := np.arange(law.ppf(1 - 1e-14) + 1)) @ gain(k)
    )
    K = jax.jit(lambda b: ours(*b).expected_log_prob(ours(*arguments)))
    assert float(K(other) - K(np.array(arguments, float))) == pytest.approx(expected, abs=1e-7)


def derivatives(function, at):
    slope = lambda f: lambda x: jax.jvp(f, (x,), (1.0,))[1]
    return np.array(
        jax.jit(lambda x: [function(x), slope(function)(x), slope(slope(function))(x)])(at)
    )


@pytest.mark.parametrize("dispersion", [0.0, 1e-12])
def test_a_negative_binomial_that_is_nearly_poisson(dispersion):
    y, mean, j = 7, 4.0, np.arange(7)
    found = derivatives(lambda a: hola.NegativeBinomial(mean, dispersion=a).log_prob(y), dispersion)
    second = -np.sum(j**2) + y * mean**2 - 2 * mean**3 / 3  # from the series in the dispersion
    assert found == pytest.approx(
        [stats.poisson.logpmf(y, mean), ((y - mean) ** 2 - y) / 2, second], rel=1e-9
    )


@pytest.mark.parametrize("shape", [0.0, 1e-9, 0.0249, 0.0251])  # the series ends at 0.025
def test_a_gev_near_gumbels(shape):
    step = 1e-3
    logs = stats.genextreme.logpdf(2.0, -(shape + step * np.arange(-2, 3)))
    expected = (
        logs[2],
        logs @ [1, -8, 0, 8, -1] / (12 * step),
        logs @ [-1, 16, -30, 16, -1] / (12 * step**2),
    )
    assert derivatives(lambda x: hola.GEV(0, 1, x).log_prob(2.0), shape) == pytest.approx(
        expected, abs=1e-7
    )


def test_a_poisson_by_its_log_rate():
    y, rate = np.array([0.0, 0.0, 3.0, 2.0]), np.array([0.0, 0.4, 2.5, 0.0])
    found = hola.Poisson(log_rate=jax.numpy.log(rate)).log_prob(y)
    np.testing.assert_allclose(found, stats.poisson.logpmf(y, rate), rtol=1e-13)  # rounding
    with pytest.raises(hola.HolaError, match="exactly one of rate= and log_rate="):
        hola.Poisson()


def test_each_family_knows_its_mean():
    for name, (arguments, ours, theirs) in CASES.items():
        if name != "Cauchy":
            assert float(ours(*arguments).average()) == pytest.approx(theirs(*arguments).mean())


def test_extra_zeros_against_a_sum_over_the_counts():
    make = lambda x: hola.ZeroInflated(hola.NegativeBinomial(x[0], size=x[1]), logits=x[2])
    y, a, b = np.arange(400.0), np.array([3, 2, -1.0]), np.array([4, 1.5, 0.3])
    extra = 1 / (1 + np.e)
    chances = (1 - extra) * stats.nbinom.pmf(y, 2, 0.4) + extra * (y == 0)
    assert np.exp(jax.jit(lambda x: make(x).log_prob(y))(a)) == pytest.approx(chances, abs=1e-12)
    summed = jax.jit(jax.grad(lambda x: chances @ make(x).log_prob(y)))(b)
    closed = jax.jit(jax.grad(lambda x: make(x).expected_log_prob(make(a))))(b)
    assert np.array(closed) == pytest.approx(np.array(summed), abs=1e-8)  # its quadrature's error
    drawn = jax.jit(lambda key: make(a).sample(key, (40_000,)))(jax.random.key(0))
    assert np.mean(drawn == 0) == pytest.approx(chances[0], abs=0.01)  # four standard errors


def test_an_interval_keeps_its_digits_in_both_tails():
    left, right = np.array([-31.0, -1, 30, 2]), np.array([-30.0, 1, 31, 2])
    found = jax.jit(hola.Censored(hola.Normal(0, var=1), within=(left, right)).log_prob)(right)
    far, middle = stats.norm.logsf(30), np.log(2 * stats.norm.cdf(1) - 1)
    assert np.array(found) == pytest.approx([far, middle, far, stats.norm.logpdf(2)], rel=1e-10)
