"""Errors that name their cause, and results that behave as values."""

import dataclasses
import math
import pickle

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
from common import CONTROL, META, REGRESSION, SAME, bcg, hypertension, studies

import hola
from hola.models import logistic_regression

DATA = studies("anaesthesia")
Y, V = DATA.values()
OWN = hola.Model(
    params={"beta": hola.real(), "tau2": hola.nonnegative()},
    distribution=lambda p, d: hola.Normal(p["beta"], var=d["v"] + p["tau2"]),
)


@pytest.mark.parametrize("model", [META, OWN], ids=["bundled", "own"])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"y": Y}, "entry 'v'"),
        ({"v": V}, "entry 'y'"),
        ({"y": Y, "v": V[:4]}, r"\(4,\)"),
        ({"y": Y[:, None], "v": V}, r"\(5, 1\)"),
        ({"y": np.r_[Y[:4], np.nan], "v": V}, "NaN.*row 5"),
        ({"y": Y, "v": np.r_[V[:2], -0.01, V[3:]]}, "positive.*row 3"),
        ({"y": Y, "v": np.r_[0, V[1:]]}, "positive.*row 1"),
        ({"y": list("abcde"), "v": V}, "'y' is not an array of numbers"),
        ({"y": [], "v": []}, "empty"),
        ({"y": [0.5], "v": [0.1]}, "cannot be estimated"),
        ([Y, V], "dict or a data frame"),
    ],
)
def test_bad_data(model, data, message):
    with pytest.raises(hola.HolaError, match=message):
        model.fit(data)


def test_data_that_do_not_suit_the_family():
    data = hypertension()
    data["gamma"][3, 0, 0] = -0.001
    with pytest.raises(hola.HolaError, match="positive definite.*row 4"):
        CONTROL.fit(data)
    with pytest.raises(hola.HolaError, match="from 0 to n.*row 2"):
        logistic_regression.model.fit({"y": [0, 2, 1, 0], "X": np.c_[np.ones(4), range(4)]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.test("bta"), "Did you mean 'beta'"),
        (lambda fit: fit.test("tau2", -1), "outside the range of 'tau2'"),
        (lambda fit: fit.test("beta", np.nan), "finite"),
        (lambda fit: fit.test("beta", [0, 1]), "use profile"),
        (lambda fit: fit.test("beta", method="fisher"), "Unknown method"),
        (lambda fit: fit.test("beta", method="exact"), "normal linear model"),
        (lambda fit: fit.test("beta", alternative="up"), "Unknown alternative"),
        (lambda fit: fit.test(lambda p: p["mu"]), "Unknown parameter 'mu'"),
        (lambda fit: fit.test(lambda p: jnp.ones((2, 2))), "a number or a vector"),
        (lambda fit: fit.test(["beta", "tau2"], 1, alternative="less"), "one-sided"),
        (lambda fit: fit.confint("beta", 95), "between 0 and 1"),
        (lambda fit: fit.confint("beta", method="bootstrap", replicates=19), "replicates"),
        (lambda fit: fit.profile("tau2", [-1, 1]), "outside the range"),
        (lambda fit: META.fit(DATA, "mode"), "Unknown estimator"),
        (lambda fit: META.fit(DATA, "mean").test("beta", method="rstar"), "adjusts an ML fit"),
        (lambda fit: META.fit_many(DATA), "one row per unit"),
        (lambda fit: hola.Model({"a": 1}, loglik=sum), r"hola.real\(\)"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(hola.HolaError, match=message):
        call(META.fit(DATA))


@pytest.mark.parametrize(
    ("loglik", "advice"),
    [
        (lambda p, d: -np.exp(p["a"]), "jax.numpy"),
        (lambda p, d: -p["a"] if p["a"] > 0 else p["a"], "jnp.where"),
        (lambda p, d: math.log(p["a"]), "jnp.log"),
    ],
)
def test_code_that_jax_cannot_trace_gets_advice(loglik, advice):
    with pytest.raises(hola.HolaError, match=f"{advice}.*test_interface.py"):
        hola.Model({"a": hola.real()}, loglik=loglik).fit({"y": Y})


def test_float32_is_warned_of():
    with pytest.warns(hola.HolaWarning, match="float32"):
        META.fit({"y": jnp.asarray(Y), "v": V})
    captured = jnp.asarray(V)
    with pytest.warns(hola.HolaWarning, match="float32"):
        dataclasses.replace(
            OWN, distribution=lambda p, d: hola.Normal(p["beta"], var=captured + p["tau2"])
        ).fit({"y": Y})


def test_parameters_that_are_not_identified_are_reported():
    with pytest.warns(hola.HolaWarning, match="singular"):
        fit = REGRESSION.fit({**DATA, "X": np.ones((5, 2))})
    assert np.isnan(fit.se["beta"]).all()


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_with_other_columns(frame):
    data = frame({"name": list("abcde"), "unused": [np.nan] * 5, **DATA})
    assert OWN.fit(data).params == pytest.approx(dict(META.fit(DATA).params), **SAME)


def test_labels_are_interests_and_stay_text():
    data = bcg()
    fit = REGRESSION.fit({**data, "X": pd.DataFrame(data["X"], columns=["one", "<b>lat</b>"])})
    assert fit.test("<b>lat</b>").statistic == fit.test("beta[1]").statistic
    for result in (
        fit,
        fit.summary(),
        fit.test("beta[1]"),
        fit.confint("beta[1]"),
        fit.profile("beta[1]"),
    ):
        assert "<b>lat</b>" in repr(result)
        assert "<b>" not in result._repr_html_()


def test_results_are_immutable_and_picklable():
    fit = OWN.fit(DATA)
    results = (
        fit,
        fit.test("beta"),
        fit.confint("beta"),
        fit.profile("beta"),
        OWN.fit_many({"y": [Y, -Y], "v": V}),
    )
    copies = pickle.loads(pickle.dumps(results))
    assert [repr(copy) for copy in copies] == [repr(result) for result in results]
    assert copies[0].test("beta", 1).pvalue == fit.test("beta", 1).pvalue
    with pytest.raises(dataclasses.FrozenInstanceError):
        results[1].pvalue = 0
    with pytest.raises(TypeError):
        fit.params["beta"] = 0
    for array in (fit.vcov(), results[3].r, copies[3].r, results[4].params["beta"]):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_a_fit_keeps_its_own_copy_of_the_data():
    y = Y.copy()
    fit = OWN.fit({"y": y, "v": V})
    y[:] = 0
    assert fit.test("beta").statistic == pytest.approx(
        META.fit(DATA).test("beta").statistic, **SAME
    )


def test_simulate():
    fit = META.fit(DATA)
    drawn = fit.simulate(20_000, seed=1)
    assert drawn["y"].var(axis=0) == pytest.approx(V + fit.params["tau2"], rel=0.04)  # 4 errors
    assert np.array_equal(fit.simulate(seed=1)["y"], drawn["y"][0])
    assert np.array_equal(drawn["v"], V)


def test_a_users_optimizer_and_the_rescue(monkeypatch, afresh):
    expected = pytest.approx(dict(META.fit(DATA).params), **SAME)
    assert OWN.fit(DATA, optimizer=optax.adam(0.05)).params == expected
    afresh()
    monkeypatch.setattr("hola._search.newton.MAX_EVALUATIONS", 3)  # Newton now stalls from afar
    far = dataclasses.replace(OWN, start=lambda d: {"beta": 30.0, "tau2": 0.01})
    assert far.fit(DATA).params == expected
