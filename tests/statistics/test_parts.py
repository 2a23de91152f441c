"""The open parts against formulas derived by hand, and statistics and estimators made of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import LINEAR, META, SAME, linear_data, member, random_studies, simulated, studies
from scipy import stats

import hola
from hola.models import logistic_regression, proportions

A, B = np.array([0.4, 0.3]), np.array([0.1, 0.5])
STUDIES = member(random_studies(1, 1), 0)


def signed_root(likelihood, estimate, constrained, index):
    drop = likelihood.loglik(estimate) - likelihood.loglik(constrained)
    return jnp.sign(estimate[index] - constrained[index]) * jnp.sqrt(2 * drop)


def skovgaard(likelihood, estimate, constrained, index):
    r = signed_root(likelihood, estimate, constrained, index)
    (S, q), det = likelihood.skovgaard(estimate, constrained), jnp.linalg.det
    j_hat, j_tilde = map(likelihood.observed_information, (estimate, constrained))
    nuisance = jnp.delete(jnp.delete(j_tilde, index, 0), index, 1)
    u = jnp.linalg.solve(S, q)[index] * det(S) / det(likelihood.expected_information(estimate))
    return r + jnp.log(u * jnp.sqrt(det(j_hat) / det(nuisance)) / r) / r


def gradient(likelihood, estimate, constrained, index):
    gap = estimate - constrained
    return jnp.sign(gap[index]) * jnp.sqrt(likelihood.score(constrained) @ gap)


def normal_by_hand():
    """S, q, i at A, and the third cumulants of tau2, in a meta-analysis (Guolo, 2012)."""
    wa, wb, gap = 1 / (STUDIES["v"] + A[1]), 1 / (STUDIES["v"] + B[1]), A[0] - B[0]
    S = [[wb.sum(), gap * wb @ wb], [0, wb @ wb / 2]]
    q = [gap * wb.sum(), (wb - wa).sum() / 2]
    return np.array(S), np.array(q), np.diag([wa.sum(), wa @ wa / 2]), np.sum(wa**3)


def test_a_normal_model_by_hand():
    likelihood, (S, q, i, cubes) = META.likelihood(STUDIES), normal_by_hand()
    w, e = 1 / (STUDIES["v"] + A[1]), STUDIES["y"] - A[0]
    assert likelihood.labels == ("beta", "tau2") and likelihood.score(A).dtype == np.float64
    assert likelihood.loglik(A) == pytest.approx(stats.norm.logpdf(e, 0, w**-0.5).sum(), **SAME)
    assert likelihood.score(A) == pytest.approx([w @ e, (w**2 @ e**2 - w.sum()) / 2], **SAME)
    j = [[w.sum(), w**2 @ e], [w**2 @ e, w**3 @ e**2 - w @ w / 2]]
    found = likelihood.observed_information(A), *likelihood.skovgaard(A, B)
    for ours, right in zip([*found, likelihood.expected_information(A)], [j, S, q, i], strict=True):
        assert ours == pytest.approx(np.array(right), **SAME)
    kappa, P, Q = likelihood.cumulants(A)
    assert [x[1, 1, 1] for x in (kappa, P, Q)] == pytest.approx([2 * cubes, cubes, -cubes], **SAME)
    assert [Q[0, 1, 0], Q[0, 0, 1], P[0, 0, 1]] == pytest.approx([-w @ w, 0, w @ w], **SAME)
    with jax.enable_x64(True):
        of_a_dict = lambda p: likelihood.expected_information(likelihood.pack(p))[0, 0]
        slopes = jax.jit(jax.grad(of_a_dict))(likelihood.unpack(A))
        assert float(slopes["tau2"]) == pytest.approx(-w @ w, **SAME)
        assert jax.vmap(likelihood.score)(np.array([A, B]))[1] == pytest.approx(likelihood.score(B))
    with pytest.raises(hola.HolaError, match="needs float64"):
        jax.grad(likelihood.loglik)(A)
    with pytest.raises(hola.HolaError, match=r"shape \(2,\)"):
        likelihood.loglik([1, 2, 3])


def logistic_data():
    data = linear_data(30, 2)
    return {**data, "y": data["y"] > 1}


def test_an_exponential_family_by_hand():
    data = logistic_data()
    likelihood, X = logistic_regression.model.likelihood(data), data["X"]
    chance = 1 / (1 + np.exp(-X @ A))
    i = X.T * (chance * (1 - chance)) @ X
    third = np.einsum("n,nr,ns,nt->rst", chance * (1 - chance) * (1 - 2 * chance), X, X, X)
    (S, q), (kappa, P, Q) = likelihood.skovgaard(A, B), likelihood.cumulants(A)
    assert np.c_[S, q] == pytest.approx(np.c_[i, i @ (A - B)], **SAME)
    assert np.array([kappa, P, Q]) == pytest.approx(np.array([-third, third, 0 * third]), **SAME)


def test_a_simulated_model_by_hand():
    likelihood, (S, q, i, cubes) = simulated(META).likelihood(STUDIES), normal_by_hand()
    found, w = likelihood.skovgaard(A, B), 1 / (STUDIES["v"] + A[1])
    # With 10,000 draws of 8 units, a covariance is good to about 1.5%, and a third moment to 5%.
    assert np.c_[found] == pytest.approx(np.c_[S, q], abs=0.04 * S[0, 0])
    assert likelihood.cumulants(A).Q[1, 1, 1] == pytest.approx(-cubes, rel=0.15)
    with jax.enable_x64(True):
        entry = jax.value_and_grad(lambda x: likelihood.expected_information(x)[0, 0])
        value, slope = jax.jit(entry)(A)
    assert [float(value), float(slope[1])] == pytest.approx([i[0, 0], -w @ w], rel=0.08)


@pytest.mark.slow
def test_a_sum_over_outcomes_has_derivatives():
    likelihood = proportions.model.likelihood({"y": [1, 4, 2], "n": [5, 6, 9]})
    entry = lambda x: likelihood.expected_information(x)[0, 0]
    with jax.enable_x64(True):
        slope = float(jax.jit(jax.grad(entry))(A)[0])
    assert slope == pytest.approx((entry(A + [1e-4, 0]) - entry(A - [1e-4, 0])) / 2e-4, rel=1e-5)


def test_rstar_from_its_parts_is_the_built_in_one():
    data = studies("diuretics")
    fit, close = META.fit(data), {"abs": 1e-8}
    null, right = fit.constrained("beta"), fit.test("beta").statistic
    assert fit.test("beta", 0, skovgaard).statistic == pytest.approx(right, **close)
    with jax.enable_x64(True):
        plainly = float(skovgaard(META.likelihood(data), fit.theta, null.theta, 0))
    assert plainly == pytest.approx(right, **close) and null.labels == ("tau2",)
    ends = fit.confint("beta", method=skovgaard)
    assert tuple(ends) == pytest.approx(tuple(fit.confint("beta")), **close)
    assert "skovgaard interval" in str(ends)
    grid = [-1.0, fit.params["beta"], 0.2]  # at the estimate it is 0/0
    along = fit.profile("beta", grid, method=skovgaard)
    assert along.statistic == pytest.approx(fit.profile("beta", grid).rstar, abs=1e-6)
    assert along.plot().get_legend().get_texts()[0].get_text().startswith("skovgaard: (")


def test_with_a_simulated_k_it_has_the_same_draws_and_error():
    fit = simulated(META).fit(studies("diuretics"), draws=2000)
    ours, right = fit.test("beta", 0, skovgaard), fit.test("beta")
    assert [ours.statistic, ours.mc_error] == pytest.approx([right.statistic, right.mc_error], 1e-6)


def test_terrells_statistic_in_a_batch_and_a_study():
    """For a normal linear model it is n t² / (t² + df)."""
    data, y = linear_data(), np.random.default_rng(0).normal(size=(4, 12))
    fits = LINEAR.fit_many({**data, "y": y})
    t = fits.test("beta[1]", 0, "wald").statistic * (9 / 12) ** 0.5
    found = fits.test("beta[1]", 0, gradient).statistic
    assert found == pytest.approx(t * np.sqrt(12 / (t**2 + 9)), abs=1e-5)  # a line, close to 0
    truth = {"beta": [1, 0, 0], "var": 1}
    study = hola.study(LINEAR, truth, data, "beta[1]", methods=["r", signed_root], replicates=200)
    assert study.pvalues["signed_root"] == pytest.approx(study.pvalues["r"], **SAME)


@pytest.mark.slow
def test_own_functions_under_a_trace():
    data, ridge = linear_data(), lambda likelihood, theta: -theta[:3] @ theta[:3] / 2
    with jax.enable_x64(True):
        found = hola.pure.test(LINEAR, data, "beta[1]", 0.1, gradient).statistic
        beta = hola.pure.fit(LINEAR, data, ridge, fixed={"var": 1.0}).params["beta"]
    assert found == pytest.approx(LINEAR.fit(data).test("beta[1]", 0.1, gradient).statistic, **SAME)
    X, y = data["X"], data["y"]
    assert np.array(beta) == pytest.approx(np.linalg.solve(X.T @ X + np.eye(3), X.T @ y), **SAME)


def test_a_changed_function_is_seen_and_a_bad_one_is_named():
    fit, factor = META.fit(studies("diuretics")), [1.0]
    scaled = lambda _, estimate, constrained, k: factor[0] * (estimate - constrained)[k]
    once, factor[0] = fit.test("beta", 0, scaled).statistic, 2.0
    assert fit.test("beta", 0, scaled).statistic == pytest.approx(2 * once)
    factor[0] = np.nan
    with pytest.warns(hola.HolaWarning, match="gave no finite number"):
        assert np.isnan(fit.test("beta", 0, scaled).pvalue)
    with pytest.warns(hola.HolaWarning):
        assert np.isnan(tuple(fit.confint("beta", method=scaled))).all()
    for interest, method, message in [
        ("beta", lambda parts, a, b, k: a - b, r"one number, and not an array of shape \(2,\)"),
        ("beta", lambda parts, a, b, k: None, "must return an array"),
        ("beta", lambda parts, a, b, k: np.sqrt(a[k]), "calls NumPy"),
        (lambda p: p["beta"], signed_root, "one entry of θ"),
    ]:
        with pytest.raises(hola.HolaError, match=message):
            fit.test(interest, 0, method)
    with pytest.raises(hola.HolaError, match="one number, as a penalty, or"):
        META.fit(STUDIES, lambda parts, theta: parts.observed_information(theta))


def jeffreys(likelihood, theta):
    return jnp.linalg.slogdet(likelihood.expected_information(theta))[1] / 2


def firth(likelihood, theta):
    _, P, Q = likelihood.cumulants(theta)
    return (
        jnp.einsum("rs,rst->t", jnp.linalg.inv(likelihood.expected_information(theta)), P + Q) / 2
    )


def test_a_penalty_and_an_adjustment_give_estimators():
    model, data = logistic_regression.model, logistic_data()
    assert model.fit(data, jeffreys).theta == pytest.approx(model.fit(data, "mean").theta, **SAME)
    truth, data = {"beta": [1, 0, 0], "var": 1}, linear_data()
    study = hola.study(LINEAR, truth, data, methods=[], estimators=["ml", firth], replicates=2000)
    ml, ours = (study.estimates[name][0][:, 3] for name in ("ml", "firth"))
    assert ours == pytest.approx(ml * 12 / 9, **SAME)
    bias = study.to_frame().query("quantity == 'bias' and parameter == 'var'").set_index("method")
    assert list(bias.value) == pytest.approx([-0.25, 0], abs=0.035)  # three standard errors


def test_a_fit_under_a_constraint_on_a_function():
    fit = LINEAR.fit(linear_data())
    by_name, by_function = fit.constrained("beta[1]", 1), fit.constrained(lambda p: p["beta"][1], 1)
    assert by_function.theta == pytest.approx(by_name.theta, **SAME)
    assert by_function.se["beta"] == pytest.approx(by_name.se["beta"], abs=1e-7)
    assert by_function.aic == pytest.approx(by_name.aic, **SAME)
    with pytest.raises(hola.HolaError, match="has no tests or intervals"):
        by_function.test("var", 1)


def test_the_modified_profile_of_a_normal_variance_is_reml():
    data = linear_data()
    fit, squares = LINEAR.fit(data), np.linalg.lstsq(data["X"], data["y"])[1][0]
    found, ends = (
        fit.test("var", 2, "modified_profile"),
        fit.confint("var", method="modified_profile"),
    )
    root = lambda var: np.sqrt(squares / var - 9 - 9 * np.log(squares / 9 / var))
    assert found.estimate == ends.estimate == pytest.approx(squares / 9, rel=1e-5)  # its search
    assert [-found.statistic, *root(np.array([*ends]))] == pytest.approx(
        [root(2), 1.959964, 1.959964]
    )
    for data in studies("diuretics"), {"y": [0.1, 0.2, 0.0, 0.1], "v": [0.1, 0.2, 0.1, 0.01]}:
        ours, reml = META.fit(data).test("tau2", 0.5, "modified_profile"), META.fit(data, "reml")
        assert ours.estimate == pytest.approx(reml.params["tau2"], rel=1e-5)
        assert ours.statistic == pytest.approx(reml.test("tau2", 0.5, "r").statistic, abs=1e-6)
