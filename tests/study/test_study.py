"""Studies whose answers are known exactly. Tolerances are four Monte Carlo errors."""

import jax
import numpy as np
import pytest
from common import META
from scipy import stats

import hola

V = np.full(6, 0.1)


def cell(study, quantity, method, parameter="beta", scenario=0):
    frame = study.to_frame().set_index(["quantity", "method", "parameter", "scenario"])
    row = frame.loc[quantity, method, parameter, scenario]
    return pytest.approx(row.value, abs=4 * row.mc_error)


def test_size_power_coverage_and_bias():
    truths = [{"beta": beta, "tau2": 2.0} for beta in (0, 1)]
    methods, estimators = ["hk", "fe", "median", "permutation"], ["ml", "mean", "dl"]
    study = hola.study(META, truths, {"v": V}, "beta", 0, methods, estimators, replicates=2000)
    # With equal variances Hartung–Knapp is Student's t test.
    cut, shift = stats.t.ppf(0.975, 5), np.sqrt(6 / 2.1)
    assert cell(study, "size", "hk") == 0.05
    assert cell(study, "power", "hk", scenario=1) == stats.nct.sf(cut, 5, shift) + stats.nct.cdf(
        -cut, 5, shift
    )
    assert cell(study, "coverage", "hk", scenario=1) == 0.95
    assert cell(study, "size", "fe") == 2 * stats.norm.sf(1.96 * np.sqrt(0.1 / 2.1))
    assert cell(study, "size", "permutation") == 2 / 64
    assert cell(study, "bias", "ml", "tau2") == -2.1 / 6
    assert cell(study, "bias", "dl", "tau2") == 0
    assert cell(study, "underestimation", "mean", "tau2") == stats.chi2.cdf(5, 5)
    assert study.scenarios == ({"beta": 0}, {"beta": 1})
    assert len(study.plot().get_legend().get_texts()) == 4


def test_other_generators_and_counts_of_statuses():
    def wider(key, p, d):
        y = p["beta"] + 2 * jax.numpy.sqrt(d["v"]) * jax.random.normal(key, d["y"].shape)
        return {
            "y": jax.numpy.where(jax.random.uniform(jax.random.fold_in(key, 1)) < 0.1, np.nan, y)
        }

    asked = {"methods": "fe", "replicates": 2000}
    with pytest.warns(hola.HolaWarning, match="not sound"):
        study = hola.study(
            META, {"beta": 0, "tau2": 0}, [{"v": V}, {"v": V[:4]}], generator=wider, **asked
        )
    frame = study.to_frame()
    assert cell(study, "size", "fe") == 2 * stats.norm.sf(0.98)
    assert np.all(frame["invalid data"] + frame.used == 2000)
    assert frame["invalid data"][0] == pytest.approx(200, abs=54)
    assert set(frame.n) == {4, 6}
    other = hola.Model(
        {"beta": hola.real()}, distribution=lambda p, d: hola.Normal(p["beta"], var=4 * d["v"])
    )
    study = hola.study(META, {"beta": 1}, {"y": V, "v": V}, generator=other, **asked)
    assert cell(study, "size", "fe") == 2 * stats.norm.sf(0.98)


def test_a_progress_bar(capsys):
    hola.study(META, {"beta": 0, "tau2": 0}, {"v": V}, methods="dl", replicates=10, progress=True)
    assert "10/10" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"truth": {"beta": 0}}, "no value for 'tau2'"),
        ({"truth": {"beta": 0, "tau2": -1}}, "outside the range"),
        ({"methods": ["wls"]}, "control_rate"),
        ({"methods": ["dl"], "interest": "tau2"}, "only a coefficient"),
        ({"replicates": 0}, "whole number"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(hola.HolaError, match=message):
        hola.study(**{"model": META, "truth": {"beta": 0, "tau2": 0}, "data": {"v": V}, **changes})
