"""Bias reduction and Bartlett's correction, against R and exact results."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    LINEAR,
    META,
    PINNED,
    REGRESSION,
    SAME,
    bcg,
    linear_data,
    member,
    printed,
    random_studies,
    simulated,
    studies,
)

import hola
from hola._core.bias import adjustment
from hola._expectation.forms import expectation
from hola._inference.posing import pose
from hola._search.maximise import Penalty, criterion
from hola.models import logistic_regression, poisson_regression

TABLE = PINNED["endometrial"]["data"]
ENDOMETRIAL = {"y": TABLE["HG"], "X": np.c_[np.ones(79), TABLE["NV"], TABLE["PI"], TABLE["EH"]]}
BREAKS = {name: PINNED["warpbreaks"][name] for name in "yX"}
PROBIT = hola.Model(
    logistic_regression.model.params,
    distribution=lambda p, d: hola.Binomial(1, probs=jax.scipy.special.ndtr(d["X"] @ p["beta"])),
)
Y = np.array([0.3, 1.9, 0.6, 2.4, 0.8, 1.1])
SAMPLE = hola.Model(
    {"mu": hola.real(), "var": hola.positive()},
    distribution=lambda p, d: hola.Normal(p["mu"], var=p["var"]),
)


@pytest.mark.parametrize("estimator", ["mean", "median"])
@pytest.mark.parametrize(
    ("model", "data", "pinned"),
    [
        (logistic_regression.model, ENDOMETRIAL, PINNED["endometrial"]["logit"]),
        (PROBIT, ENDOMETRIAL, PINNED["endometrial"]["probit"]),
        (poisson_regression.model, BREAKS, PINNED["warpbreaks"]),
    ],
    ids=["logit", "probit", "poisson"],
)
def test_estimates_equal_brglm2s(model, data, pinned, estimator):
    fit = model.fit(data, estimator)
    assert fit.status == hola.Status.OK
    assert fit.params["beta"] == pytest.approx(pinned[estimator]["beta"], **SAME)
    assert fit.se["beta"] == pytest.approx(pinned[estimator]["se"], **SAME)


def test_endometrial_figures():
    figures = {
        "mean": "3.774560 2.929273 -0.034752 -2.604164",
        "median": "3.969360 3.869207 -0.038678 -2.707934",
    }
    for estimator, text in figures.items():
        found = logistic_regression.model.fit(ENDOMETRIAL, estimator).params["beta"]
        assert list(found) == [printed(figure) for figure in text.split()]


@pytest.mark.parametrize(
    ("model", "data", "theta"),
    [
        (META, studies("diuretics"), [0.1, 0.4]),
        (REGRESSION, bcg(), [0.2, -0.01, 0.3]),
        (logistic_regression.model, ENDOMETRIAL, [1.0, 0.5, -0.02, -1.0]),
        (poisson_regression.model, BREAKS, [3.0, 0.1, -0.2, 0.3]),
    ],
)
def test_declared_penalties_have_the_generic_adjustments_as_gradients(model, data, theta):
    def gradients(data, theta, *, likelihood):
        expected, pairs = expectation(likelihood, data, theta, None, 0), []
        for k, name in enumerate(model.penalties):
            total = criterion(
                likelihood, data, Penalty(np.eye(2)[k], theta, None, None), likelihood.penalties, 0
            )
            declared = jax.grad(total)(theta) - jax.grad(likelihood.loglik)(theta, data)
            pairs.append(jnp.stack([declared, adjustment(expected, theta, name == "median")[0]]))
        return jnp.stack(pairs, axis=1)

    declared, generic = pose(model, data).run(gradients, np.array([theta]))[0]
    assert declared == pytest.approx(generic, rel=1e-8, abs=1e-9)  # rounding alone


@pytest.mark.parametrize(("rows", "signal"), [(300, 0.3), (25, 5.0)], ids=["plain", "separated"])
def test_a_penalty_with_many_parameters_finds_the_root_of_the_adjusted_score(rows, signal):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 10))
    y = 1.0 * (rng.logistic(size=rows) < signal * X.sum(axis=1))
    fit = logistic_regression.model.fit({"y": y, "X": X}, "mean")
    chance = 1 / (1 + np.exp(-X @ fit.params["beta"]))
    weighted = X * np.sqrt(chance * (1 - chance))[:, None]
    leverage = np.sum(np.linalg.qr(weighted)[0] ** 2, axis=1)
    assert fit.status == hola.Status.OK
    # Firth's (1993) equations; the search stops within 1e-9 standard errors of their root.
    assert X.T @ (y - chance + leverage * (0.5 - chance)) == pytest.approx(0, abs=1e-7)


def test_a_normal_sample_divides_by_n_minus_1_and_n_minus_five_thirds():
    squares = np.sum((Y - Y.mean()) ** 2)
    assert SAMPLE.fit({"y": Y}, "mean").params["var"] == pytest.approx(squares / 5, **SAME)
    assert SAMPLE.fit({"y": Y}, "median").params["var"] == pytest.approx(
        squares / (6 - 5 / 3), **SAME
    )


def test_the_adjusted_score_test_and_interval():
    fit, squares = SAMPLE.fit({"y": Y}, "mean"), np.sum((Y - Y.mean()) ** 2)
    test = fit.test("var", 0.4)
    assert test.method == "score"
    assert test.statistic == pytest.approx((squares / 0.4 - 5) / np.sqrt(12), **SAME)
    assert fit.confint("var").lower == pytest.approx(
        squares / (5 + 1.959964 * np.sqrt(12)), rel=1e-6
    )
    assert fit.test(lambda p: jnp.log(p["var"]), np.log(0.4)).statistic == pytest.approx(
        test.statistic, **SAME
    )
    with pytest.raises(hola.HolaError, match="no mean penalty"):
        fit.test("var", 0.4, "r")


def test_bias_reduction_by_simulation():
    fit = simulated(SAMPLE).fit({"y": Y}, "mean", draws=8000)
    # The error is itself estimated from seven fits, hence 4 and not 3.
    assert fit.params["var"] == pytest.approx(Y.var(ddof=1), abs=4 * fit.mc_error * fit.se["var"])
    assert 0 < fit.mc_error < 0.03


def test_median_estimates_are_equivariant():
    data = studies("diuretics")
    by_tau = hola.Model(
        {"beta": hola.real(), "tau": hola.nonnegative()},
        distribution=lambda p, d: hola.Normal(p["beta"], var=d["v"] + p["tau"] ** 2),
    )
    expected = META.fit(data, "median").params["tau2"]
    assert by_tau.fit(data, "median").params["tau"] ** 2 == pytest.approx(expected, **SAME)


def test_the_generic_solver_respects_bounds_in_a_batch():
    batch = random_studies(0, 200, tau2=0.01)
    generic = dataclasses.replace(META, penalties=None).fit_many(batch, ["y", "v"], "mean")
    declared = META.fit_many(batch, ["y", "v"], "mean")
    assert 20 < np.sum(generic.params["tau2"] == 0) < 180
    # Where there are two roots, only the penalty can say which is the higher.
    assert np.mean(np.abs(generic.params["tau2"] - declared.params["tau2"]) < 1e-8) > 0.95
    assert META.fit(member(batch, 3), "mean").params["tau2"] == pytest.approx(
        declared.params["tau2"][3], **SAME
    )


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_bartlett_in_the_normal_linear_model(unit):
    data = linear_data()
    fit = LINEAR.fit({"y": unit * data["y"], "X": data["X"]})
    r, corrected = (fit.test("beta[1]", method=method).statistic for method in ("r", "bartlett"))
    assert (r / corrected) ** 2 == pytest.approx(1 + 3.5 / 12, **SAME)


def test_bartlett_by_simulation():
    model = hola.Model(
        {"rate": hola.positive()}, distribution=lambda p, d: hola.Exponential(p["rate"])
    )
    r = model.fit({"y": Y}).test("rate", 2, "r").statistic
    test = simulated(model).fit({"y": Y}).test("rate", 2, "bartlett")
    assert test.statistic == pytest.approx(
        r / np.sqrt(1 + 1 / 36), abs=4 * test.mc_error
    )  # 10 repeats


def test_a_penalised_joint_test():
    fit = REGRESSION.fit(bcg(), "median")
    y, v = bcg()["y"], bcg()["v"]
    w = 1 / (v + np.linspace(0.01, 3, 30_000)[:, None])
    gram = np.einsum("nk,ki,kj->nij", w, bcg()["X"], bcg()["X"])
    null = np.sum(np.log(w / (2 * np.pi)) - w * y**2, axis=1) / 2 - np.linalg.slogdet(gram)[1] / 2
    null -= np.log(np.sum(w**2, axis=1) / 2) / 6
    top = fit.profile("tau2", fit.params["tau2"]).loglik[0]
    assert fit.test(["beta"]).statistic == pytest.approx(
        2 * (top - null.max()), rel=1e-6
    )  # the grid's step


def test_too_many_parameters_are_refused():
    fit = LINEAR.fit(linear_data(n=80, p=55))  # also large enough for L-BFGS
    data = linear_data(n=80, p=55)
    assert fit.params["beta"] == pytest.approx(np.linalg.lstsq(data["X"], data["y"])[0], **SAME)
    with pytest.raises(hola.HolaError, match="at most 50"):
        fit.test("beta[1]", method="bartlett")
    with pytest.raises(hola.HolaError, match="at most 200"):
        LINEAR.fit(linear_data(n=300, p=201), "median")
