"""K by simulation: against the closed form and exact answers, and the honesty of its error."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from common import CONTROL, META, REGRESSION, bcg, hypertension, simulated, studies
from scipy import stats

import hola

Y = np.array([0.3, 1.9, 0.6, 2.4, 0.8])
RATE = hola.Model({"rate": hola.positive()}, distribution=lambda p, d: hola.Exponential(p["rate"]))
VARIANCE = hola.Model(
    {"var": hola.positive()}, distribution=lambda p, d: hola.Normal(0, var=p["var"])
)
SIMULATED_META = simulated(META)


@pytest.mark.parametrize(
    ("model", "twin", "data", "interest", "value"),
    [
        (META, SIMULATED_META, studies("anaesthesia"), "beta", 0),
        (REGRESSION, simulated(REGRESSION), bcg(), "beta[1]", 0),
        (CONTROL, simulated(CONTROL), hypertension(), "beta1", 1),
    ],
)
def test_simulation_agrees_with_the_closed_form(model, twin, data, interest, value):
    test = twin.fit(data).test(interest, value)
    assert 0 < test.mc_error <= 0.01
    assert test.statistic == pytest.approx(
        model.fit(data).test(interest, value).statistic, abs=3 * test.mc_error
    )


def test_the_reported_error_is_the_real_spread():
    data = studies("diuretics")
    tests = [SIMULATED_META.fit(data, seed=seed, draws=1000).test("beta") for seed in range(100)]
    ratio = np.mean([t.mc_error for t in tests]) / np.std([t.statistic for t in tests])
    assert 1 / 1.5 < ratio < 1.5


def test_draws_are_seeded_and_fixed_along_a_profile():
    fit = SIMULATED_META.fit(studies("diuretics"), draws=1000)
    profile = fit.profile("beta", np.linspace(-0.3, 0.1, 21))
    assert profile.rstar[15] == pytest.approx(
        fit.test("beta", profile.values[15]).statistic, abs=1e-9
    )
    assert np.abs(np.diff(profile.rstar, 3)).max() < 1e-3  # fresh draws would give about 0.02


def test_the_cap_on_draws_is_reported(monkeypatch):
    monkeypatch.setattr("hola._inference.draws.TARGET_ERROR", 1e-5)
    monkeypatch.setattr("hola._inference.draws.MAX_ROUNDS", 3)
    with pytest.warns(hola.HolaWarning, match="cap"):
        assert (
            SIMULATED_META.fit(studies("diuretics")).test("beta").status
            == hola.Status.MONTE_CARLO_CAP
        )


@pytest.mark.parametrize(
    "route", [lambda model: model, simulated], ids=["closed form", "simulated"]
)
def test_exact_pvalues_at_five_observations(route):
    rate, variance = route(RATE).fit({"y": Y}), route(VARIANCE).fit({"y": Y})
    for value in (0.2, 0.5, 0.85, 1.5, 3.0, 8.0):
        exact = stats.gamma.cdf(value * Y.sum(), 5), stats.chi2.sf(Y @ Y / value, 5)
        found = [
            f.test(name, value, alternative="greater").pvalue
            for f, name in ((rate, "rate"), (variance, "var"))
        ]
        assert found == pytest.approx(exact, abs=0.002)


FAMILIES = {
    "gamma": (
        lambda p, d: hola.Gamma(p["a"], p["b"]),
        lambda p, d: numpyro.Gamma(p["a"], p["b"]),
        Y,
    ),
    "beta": (
        lambda p, d: hola.Beta(p["a"], p["b"]),
        lambda p, d: numpyro.Beta(p["a"], p["b"]),
        Y / 3,
    ),
    "poisson": (
        lambda p, d: hola.Poisson(p["a"] * p["b"] ** np.arange(5.0)),
        lambda p, d: numpyro.Poisson(p["a"] * p["b"] ** np.arange(5.0)),
        [2, 1, 4, 6, 5],
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_numpyro_distributions_agree_with_the_families(name):
    *functions, y = FAMILIES[name]
    params = {"a": hola.positive(), "b": hola.positive()}
    ours, theirs = (hola.Model(params, distribution=f).fit({"y": y}, draws=200) for f in functions)
    # In a full exponential family the Monte Carlo errors cancel exactly.
    assert theirs.loglik == pytest.approx(ours.loglik, rel=1e-7)
    assert theirs.test("a", 0.7).statistic == pytest.approx(ours.test("a", 0.7).statistic, abs=1e-5)


def _normal(p, d):
    return stats_normal(d["y"], p["mu"], p["var"])


def stats_normal(y, mean, var):
    return -0.5 * (jnp.log(var) + (y - mean) ** 2 / var)


PARAMS = {"mu": hola.real(), "var": hola.positive()}


def test_check_names_the_parameter_that_is_off_and_rstar_warns():
    slip = lambda key, p, d: {"y": p["mu"] + p["var"] * jax.random.normal(key, d["y"].shape)}
    wrong, data = hola.Model(PARAMS, loglik=_normal, simulate=slip), {"y": 3 * Y}
    assert wrong.check(data).suspects[0] == "var"
    assert "disagree" in str(wrong.check(data))
    with pytest.warns(hola.HolaWarning, match="disagree"):
        assert not wrong.fit(data, draws=1000).test("mu").status.sound
    assert SIMULATED_META.check(studies("diuretics")).ok


def test_check_sees_terms_that_are_not_independent():
    def simulate(key, p, d):
        step = lambda last, noise: (p["phi"] * last + noise,) * 2
        return {"y": jax.lax.scan(step, 0.0, jax.random.normal(key, d["y"].shape))[1]}

    terms = lambda p, d: stats_normal(d["y"], p["phi"] * jnp.r_[0.0, d["y"][:-1]], 1.0)
    model, data = (
        hola.Model({"phi": hola.real()}, loglik=terms, simulate=simulate),
        {"y": np.ones(20)},
    )
    assert "not independent" in str(model.check(data, {"phi": 0.5}))
    assert dataclasses.replace(model, loglik=lambda p, d: terms(p, d).sum()).check(
        data, {"phi": 0.5}
    )


def test_a_loglik_with_a_distribution_must_agree_with_it():
    family = lambda p, d: hola.Normal(p["mu"], var=p["var"])
    both = hola.Model(PARAMS, loglik=_normal, distribution=family).fit({"y": Y}).test("mu")
    assert both.mc_error == 0
    with pytest.raises(hola.HolaError, match="disagree.*'var'"):
        hola.Model(
            PARAMS,
            loglik=_normal,
            distribution=lambda p, d: hola.Normal(p["mu"], var=p["var"] ** 2),
        ).fit({"y": Y})


def test_a_loglik_alone_gives_wald_and_r_and_says_what_to_add():
    fit = hola.Model(PARAMS, loglik=_normal).fit({"y": Y})
    assert fit.test("mu", method="r").statistic ** 2 == pytest.approx(
        5 * np.log(np.mean(Y**2) / Y.var())
    )
    assert fit.test("mu", method="wald").statistic == pytest.approx(Y.mean() / Y.std() * 5**0.5)
    assert "by r." in fit.summary()
    with pytest.raises(hola.HolaError, match="simulate="):
        fit.test("mu", method="rstar")


def test_bootstrap_is_exact_for_a_pivot():
    fit = RATE.fit({"y": Y})
    test = fit.test("rate", 1.8, "bootstrap", "less", replicates=9999)
    assert test.pvalue == pytest.approx(stats.gamma.sf(1.8 * Y.sum(), 5), abs=3 * test.mc_error)
    exact = stats.gamma.ppf([0.025, 0.975], 5) / Y.sum()
    # 3 errors of a 2.5% quantile from 9,999 draws.
    assert tuple(fit.confint("rate", method="bootstrap", replicates=9999)) == pytest.approx(
        exact, rel=0.05
    )


def test_failed_bootstrap_replicates_are_counted():
    def simulate(key, p, d):
        y = jax.random.exponential(key, d["y"].shape) / p["rate"]
        return {"y": jnp.where(y[0] * p["rate"] > 3, jnp.nan, y)}

    model = hola.Model(
        RATE.params, loglik=lambda p, d: jnp.log(p["rate"]) - p["rate"] * d["y"], simulate=simulate
    )
    with pytest.warns(hola.HolaWarning, match="replicates failed"):
        test = model.fit({"y": Y}).test("rate", 1.0, "bootstrap")
    assert test.failed == pytest.approx(1999 * np.exp(-3), abs=30)  # 3 binomial errors
