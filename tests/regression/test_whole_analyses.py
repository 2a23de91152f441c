"""An analysis reuses its fit's kernels and draws. Each short cut is held to the long way round."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from common import ROOT, SAME, carefully

import hola
from hola import Status
from hola._core import constrain
from hola._core.solve import Solver
from hola._execution import engine
from hola._inference import questions


def table(name):
    return pd.read_csv(ROOT / "benchmarks" / "data" / "analyses" / f"{name}.csv")


@pytest.fixture
def compiled(monkeypatch):
    """The names of the kernels that are first asked for from now on."""
    names, original = [], engine._compiled
    monkeypatch.setattr(
        engine, "_compiled", lambda call: names.append(call.kernel.__name__) or original(call)
    )
    return names


def test_a_smaller_model_compiles_nothing_and_equals_its_own_fit(compiled):
    data = table("Salaries").eval("high = salary % 3 == 0")
    fit = hola.regress("high ~ rank * discipline + sex", data, "binomial")
    fit.summary()
    compiled.clear()
    found = fit.anova().to_frame().set_index("term")
    assert not compiled
    expected = hola.regress("high ~ rank + discipline + sex", data, "binomial").anova().to_frame()
    for term in ("rank", "discipline"):
        statistic = expected.set_index("term").statistic[term]
        assert found.statistic[term] == pytest.approx(statistic, **SAME)


def test_predictions_by_the_fits_kernel_equal_those_by_a_lagrangian(compiled):
    data = table("wine")
    fit = hola.regress("rating ~ temp + contact", data, "ordinal")
    ends = lambda: np.r_[(band := fit.predict(data.iloc[[0, 9, 70]])).lower, band.upper]
    found = ends()
    assert "maximise_subject_to" not in compiled
    compiled.clear()
    many = fit.predict(data.iloc[:12])
    assert not compiled and many.lower[[0, 9]] == pytest.approx(found[:2], **SAME)
    with mock.patch.object(
        Solver, "subject_to", lambda *x, step=None: Solver._subject_to(*[*x, step][:6])
    ):
        assert ends() == pytest.approx(found, rel=1e-6)  # each meets its constraint to 10⁻⁹


def test_a_mean_that_reads_other_rows_is_not_taken_row_by_row():
    centred = lambda p, d: hola.Normal(p["a"] + p["b"] * (d["x"] - d["x"].mean()), var=1.0)
    model = hola.Model({"a": hola.real(), "b": hola.real()}, distribution=centred)
    fit = model.fit({"y": [0.0, 2.0, 4.0], "x": [1.0, 2.0, 3.0]})
    band = fit.predict({"x": [0.0, 4.0]}, method="wald")
    assert band.estimate == pytest.approx([-2, 6], **SAME)


@pytest.mark.long
def test_a_singular_fit_stays_on_its_face_and_loses_nothing():
    formula = "liking ~ product + told + (told | consumer) + (1 | consumer:product)"
    fit = hola.regress(formula, table("ham"))
    assert fit.loglik == pytest.approx(-1348.4477, abs=1e-4)  # lme4's, to the digits that it prints
    assert fit.status == Status.BOUNDARY
    names = "told", "var(told | consumer)", "cov(Intercept, told | consumer)"
    ends = lambda: [tuple(fit.confint(name, method="r")) for name in names]
    with mock.patch.object(constrain, "_searched", wraps=constrain._searched) as searches:
        fit.confint("told", method="r")
    assert not searches.called
    assert np.ravel(ends()) == pytest.approx(np.ravel(carefully(ends)), abs=1e-6)  # the barrier's


@pytest.mark.long
def test_pooled_draws_anchors_and_shared_draws_are_within_their_errors():
    formula, data = "ticks ~ year + height + (1 | location) + (1 | brood)", table("grouseticks")
    fit = hola.regress(formula, data, "poisson")
    assert fit._estimate.problem.round == 80
    with mock.patch.object(questions, "anchored", wraps=questions.anchored) as anchors:
        interval = fit.confint("var(brood)")
    assert anchors.called and 0 < interval.mc_error <= 0.01
    # The test and the end each have an error of 0.01, so 0.04 is three times their difference's.
    with mock.patch.object(questions, "anchored", lambda statistic, _: statistic):
        assert fit.test("var(brood)", interval.lower).statistic == pytest.approx(1.96, abs=0.04)
    assert fit.test("var(brood)", interval.upper).statistic == pytest.approx(-1.96, abs=0.04)

    shared = fit.means("year")
    with mock.patch("hola._regression.linear.keeps_scores", lambda _: False):
        apart = fit.means("year")
    assert shared.lower == pytest.approx(apart.lower, rel=1e-5)  # the draws are the same ones


@pytest.mark.long
def test_an_infinite_estimate_stays_where_it_is():
    rng, rows = np.random.default_rng(4), np.arange(1000)
    data = {"y": rng.integers(2, size=1000) * (rows != 0), "x": rng.uniform(size=1000)}
    data |= {"rare": 1 * (rows == 0), "group": rows // 50}
    with pytest.warns(hola.HolaWarning, match="infinite"):
        mixed = hola.regress("y ~ x + rare + (1 | group)", data, "binomial")
        with mock.patch.object(constrain, "_searched", wraps=constrain._searched) as searches:
            found = mixed.test("x", 0.3, "r").statistic
    assert not searches.called and mixed.params["var(group)"] == 0
    plain = hola.regress("y ~ x", {name: x[1:] for name, x in data.items()}, "binomial")
    assert found == pytest.approx(plain.test("x", 0.3, "r").statistic, abs=1e-6)
