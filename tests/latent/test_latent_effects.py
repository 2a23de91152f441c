"""Declared effects against R, against dense matrices, and against Laplace's method in NumPy."""

import functools
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import ROOT, SAME, printed
from scipy import optimize, special, stats

import hola
from hola import Status
from hola._latent import structure

SUBJECT, ITEM = np.indices((6, 8)).reshape(2, -1)
POISSON = hola.Model(
    {"beta": hola.real(2), "subjects": hola.nonnegative(), "items": hola.nonnegative()},
    latent=lambda p, d: {
        "u": hola.Normal(jnp.zeros(6), var=p["subjects"]),
        "w": hola.Normal(jnp.zeros(8), var=p["items"]),
    },
    distribution=lambda p, d: hola.Poisson(
        log_rate=d["X"] @ p["beta"] + p["u"][d["subject"]] + p["w"][d["item"]]
    ),
).frozen()


def counts(seed):
    rng, X = np.random.default_rng(seed), np.c_[np.ones(48), SUBJECT % 2]
    rate = np.exp(1 + rng.normal(0, 0.7, 6)[SUBJECT] + rng.normal(0, 0.5, 8)[ITEM])
    return {"y": 1.0 * rng.poisson(rate), "X": X, "subject": SUBJECT, "item": ITEM}


@functools.cache
def example(name):
    return runpy.run_path(str(ROOT / "examples" / "latent" / f"{name}.py"))


def fitted(name, *arguments, **options):
    with hola.options(threads=1):  # so that nothing is compiled ahead for an r* that is not asked
        return example(name)["model"].fit(example(name)["data"], *arguments, **options)


def by_laplace(data, beta, subjects, items):
    """With standardised effects and dense matrices: the likelihood, the modes and their errors."""
    sd = np.sqrt(np.repeat([subjects, items], [6, 8]))
    Z, z = np.c_[np.eye(6)[SUBJECT], np.eye(8)[ITEM]] * sd, np.zeros(14)
    for _ in range(30):
        rate = np.exp(data["X"] @ beta + Z @ z)
        H = np.eye(14) + Z.T * rate @ Z
        z += np.linalg.solve(H, Z.T @ (data["y"] - rate) - z)
    value = stats.poisson.logpmf(data["y"], rate).sum() - (z @ z + np.linalg.slogdet(H)[1]) / 2
    return value, sd * z, sd * np.diag(np.linalg.inv(H)) ** 0.5


def test_laplaces_method_against_numpy():
    data = counts(0)
    fit, height = POISSON.fit(data), lambda x: by_laplace(data, x[:2], *x[2:])[0]
    value, modes, errors = by_laplace(data, *fit.params.values())
    assert (fit.integration, fit.status) == ("laplace", Status.OK) and "Laplace" in str(fit)
    assert fit.loglik == pytest.approx(value, **SAME)
    assert np.r_[fit.effects["u"].mode, fit.effects["w"].mode] == pytest.approx(modes, **SAME)
    assert np.r_[fit.effects["u"].se, fit.effects["w"].se] == pytest.approx(errors, **SAME)
    theta = np.hstack(list(fit.params.values()))
    slope = lambda x: optimize.approx_fprime(x - 5e-6, height, 1e-5)
    assert slope(theta) == pytest.approx(np.zeros(4), abs=2e-3)  # the differences' own error
    bend = [(slope(theta + 1e-3 * e) - slope(theta - 1e-3 * e)) / 2e-3 for e in np.eye(4)]
    assert np.linalg.inv(fit.vcov()) == pytest.approx(-np.array(bend), rel=2e-3, abs=2e-2)


def test_a_variance_of_0_is_an_ordinary_answer():
    data = counts(0) | {"y": np.array([2.0, 9, 1, 5, 6, 3])[SUBJECT]}
    fit = POISSON.fit(data)
    assert (fit.params["items"], fit.status) == (0, Status.BOUNDARY)
    assert fit.loglik == pytest.approx(by_laplace(data, *fit.params.values())[0], **SAME)
    assert not fit.effects["w"].mode.any() and fit.test("beta[1]").status.sound


def test_every_question_can_be_asked():
    fit = POISSON.fit(counts(0))
    r, rstar, ends = fit.test("beta[1]", 1, "r"), fit.test("beta[1]", 1), fit.confint("beta[1]")
    resampled = fit.test("beta[1]", 1, "bootstrap", replicates=399)
    assert r.pvalue < rstar.pvalue == pytest.approx(resampled.pvalue, abs=3 * resampled.mc_error)
    at_the_ends = fit.profile("beta[1]", [*ends]).rstar
    assert at_the_ends == pytest.approx([1.96, -1.96], abs=0.04)  # each has an error under 0.01
    both = POISSON.fit_many(counts(0) | {"y": [counts(0)["y"], counts(1)["y"]]})
    assert both.loglik == pytest.approx([fit.loglik, POISSON.fit(counts(1)).loglik], **SAME)
    assert both.effects["u"].mode.shape == (2, 6)


def test_draws_have_the_declared_moments():
    fit = POISSON.fit(counts(0))
    y, (beta, subjects, items) = fit.simulate(20_000)["y"], fit.params.values()
    mean = np.exp(beta[0] + (subjects + items) / 2)
    assert y[:, 0].mean() == pytest.approx(mean, rel=0.03)  # about four standard errors
    shared = [np.mean(y[:, 0] * y[:, k]) / mean**2 for k in (1, 16, 17)]  # a subject, an item, none
    assert shared == pytest.approx(np.exp([subjects, items, 0]), rel=0.08)


def as_one_normal(model, covariance, mean):
    whole = lambda p, d: hola.MultivariateNormal(mean(p, d), covariance(p, d))
    return hola.Model(model.params, distribution=whole)


def same(codes):
    return codes[:, None] == codes


@pytest.mark.long
def test_a_split_plot_against_nlme_and_a_dense_covariance():
    def covariance(p, d):
        block, plot = same(d["Block"]), same(3 * d["Block"] + d["Variety"])
        return p["tau2"][0] * block + p["tau2"][1] * plot + p["var"] * np.eye(72)

    model, data = (example("split_plot")[name] for name in ("model", "data"))
    dense = as_one_normal(model, covariance, lambda p, d: d["X"] @ p["beta"]).fit(data)
    fit, reml = fitted("split_plot"), fitted("split_plot", "reml")
    assert (fit.integration, fit.loglik) == ("exact", printed("-300.55387"))
    for interest, value in ("beta[3]", 0), ("tau2[1]", 200):
        found, right = (x.test(interest, value) for x in (fit, dense))
        assert (found.statistic, found.mc_error) == (pytest.approx(right.statistic, **SAME), 0)
    found = [*reml.params["tau2"], reml.params["var"]]
    assert found == pytest.approx([214.477, 108.944, 165.558], abs=2e-3)  # nlme's last digit


@pytest.mark.long
def test_loadings_that_move_with_the_parameters():
    curve = lambda p, d: 1 / (1 + jnp.exp((p["middle"] - d["age"]) / p["scale"]))
    shared = lambda p, d: jnp.outer(curve(p, d), curve(p, d)) * same(d["tree"])
    fit = fitted("orange_trees")
    dense = as_one_normal(
        example("orange_trees")["model"],
        lambda p, d: p["tau2"] * shared(p, d) + p["var"] * np.eye(35),
        lambda p, d: p["top"] * curve(p, d),
    ).fit(example("orange_trees")["data"], start=fit.params)
    assert fit.loglik == pytest.approx(-131.57188, abs=1e-4)
    assert tuple(fit.confint("top", method="r")) == (printed("156.66"), printed("228.87"))
    found, right = (x.test("scale", 400).statistic for x in (fit, dense))
    assert found == pytest.approx(right, **SAME)


def test_crossed_effects_against_lme4():
    fit = fitted("penicillin")
    plate, sample = fit.effects.values()
    assert fit.loglik == printed("-166.09417")
    found = [plate.mode[0], plate.se[0], sample.mode[0], sample.se[0]]
    assert found == pytest.approx([0.804404, 0.270765, 2.185660, 0.201286], abs=1e-5)  # its search
    assert list(plate.to_frame().effect[:2]) == ["plate[0]", "plate[1]"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "integration", "loglik"),
    [
        ("pastes", "exact", -123.99723),
        ("schools", "exact", -7421.48200),
        ("ticks", "laplace", -890.27133),
        ("item_response", "laplace", -4075.69986),
        ("salamanders", "laplace", -838.89621),
        ("seizures", "laplace", -686.25295),
        ("discoveries", "laplace", -203.97733),
    ],
)
def test_the_gallery_against_lme4_and_glmmtmb(name, integration, loglik):
    fit = fitted(name)
    assert (fit.integration, fit.loglik) == (integration, pytest.approx(loglik, abs=1e-4))


@pytest.mark.slow
def test_quadrature_against_a_dense_grid():
    fit, z = fitted("theophylline"), np.linspace(-6, 6, 401)
    k, mu, tau2, var = fit.params.values()
    a, c = (np.exp(mu[j] + tau2[j] ** 0.5 * x)[..., None] for j, x in enumerate(np.meshgrid(z, z)))
    weights, total = np.outer(*[stats.norm.pdf(z) * (z[1] - z[0])] * 2), 0
    for _, rows in example("theophylline")["data"].groupby("Subject"):
        t, dose, y = (rows[name].to_numpy() for name in ("Time", "Dose", "y"))
        mean = dose * k * a / c / (a - k) * (np.exp(-k * t) - np.exp(-a * t))
        total += special.logsumexp(stats.norm.logpdf(y, mean, var**0.5).sum(axis=2), b=weights)
    assert fit.integration == "quadrature"
    assert fit.loglik == pytest.approx(total, abs=3e-4)  # 11 nodes a side, for each of 12 subjects


def binary_pairs():
    y = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [34, 18, 9, 39], axis=0)
    model = hola.Model(
        {"beta": hola.real(2), "tau2": hola.nonnegative()},
        latent=lambda p, d: {"u": hola.Normal(jnp.zeros((100, 1)), var=p["tau2"])},
        loglik=lambda p, d: hola.Binomial(1, logits=p["beta"] + p["u"]).log_prob(d["y"]),
    )
    return functools.partial(model.fit, {"y": y})


@pytest.mark.long
def test_binary_pairs_raise_the_flag_and_its_advice_works():
    with pytest.warns(hola.HolaWarning, match='integration="quadrature"'):
        rough = binary_pairs()(integration="laplace")
    exact = binary_pairs()(integration="quadrature")
    assert rough.status == Status.LAPLACE_ERROR and exact.status.sound
    assert exact.params["beta"] @ [-1, 1] == pytest.approx(np.log(2), abs=1e-3)  # McNemar's ratio
    moved = (exact.params["tau2"] - rough.params["tau2"]) / rough.se["tau2"]
    assert 0.4 * moved < rough.laplace_error < 1.5 * moved  # it is a first-order estimate


@pytest.mark.slow
def test_fixed_values_studies_and_pure_functions():
    model, data = (example("penicillin")[name] for name in ("model", "data"))
    fit, held = model.fit(data), model.fit(data, fixed={"mean": 21.0})
    r = fit.test("mean", 21, "r").statistic
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(r**2, **SAME)
    found = hola.study(
        model, dict(fit.params), data, "mean", methods=["r", "rstar"], replicates=400
    )
    size = {name: np.mean(p <= 0.05) for name, p in found.pvalues.items()}
    assert size["r"] > size["rstar"] == pytest.approx(0.05, abs=0.033)  # three standard errors
    with jax.enable_x64(True):
        mean = lambda y: hola.pure.fit(model, data | {"y": y}).params["mean"]
        pull = jax.jvp(mean, (np.asarray(data["y"], float),), (np.ones(144),))
    assert np.array(pull) == pytest.approx([fit.params["mean"], 1], **SAME)


def two_factors(first, second, **changes):
    model = {
        "params": {"mean": hola.real(), "tau2": hola.nonnegative()},
        "latent": lambda p, d: {
            "a": hola.Normal(jnp.zeros(first), var=p["tau2"]),
            "b": hola.Normal(jnp.zeros(second), var=p["tau2"]),
        },
        "distribution": lambda p, d: hola.Poisson(
            log_rate=p["mean"] + p["a"][d["a"]] + p["b"][d["b"]]
        ),
    }
    rows = np.arange(2 * first)
    data = {"y": rows % 3, "a": rows // 2, "b": rows % second}
    return hola.Model(**model | changes), data


def test_the_dense_part_on_both_sides_of_its_limit():
    from hola._inference.posing import pose

    found = pose(*two_factors(4000, structure.MOST_DENSE)).likelihood.structure
    assert [x.effect.name for x in (*found.main, *found.rest)] == ["a", "b"]
    with pytest.raises(hola.HolaError, match="'b' have 1,501 entries .* the limit is 1,500"):
        pose(*two_factors(4000, structure.MOST_DENSE + 1))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"latent": lambda p, d: {"a": hola.Gamma(1, 1)}}, {}, "must be a hola.Normal"),
        ({"latent": lambda p, d: {"mean": hola.Normal(0, var=1)}}, {}, "no parameter has"),
        ({"distribution": lambda p, d: hola.Poisson(log_rate=p["a"][d["a"]])}, {}, "never uses"),
        ({}, {"integration": "exact"}, "whose mean is linear"),
        ({}, {"integration": "quadrature"}, "groups of one or two"),
        ({}, {"estimator": "reml"}, "is for a model whose distribution= is normal"),
    ],
)
def test_a_bad_declaration_names_its_cause(changes, options, message):
    model, data = two_factors(6, 4, **changes)
    with pytest.raises(hola.HolaError, match=message):
        model.fit(data, **options)


def test_a_code_of_minus_one_picks_no_effect():
    def model(place):
        return hola.Model(
            {"mean": hola.real(), "var": hola.positive()},
            latent=lambda p, d: {"lab": hola.Normal(np.zeros(4), var=1.0)},
            distribution=lambda p, d: hola.Normal(p["mean"] + p["lab"][place(d)], var=p["var"]),
        )

    data = {"y": [1, 2, 4, 6, 0, 1, 3, 2], "lab": np.array([0, 0, 1, -1, 2, 2, 3, 3])}
    with pytest.raises(hola.HolaError, match="index -1, which comes from 'lab'.*group missing"):
        model(lambda d: d["lab"]).fit(data)
    # An index that the model works out itself may count from the end.
    assert not model(lambda d: d["lab"] - 1).fit(data).status
