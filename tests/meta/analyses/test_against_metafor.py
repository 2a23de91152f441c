"""`hola.meta` against metafor's pinned values, and its formulas, groups and plots."""

import dataclasses
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from common import META, PINNED, SAME, studies

import hola
from hola.meta import analyse

BCG = hola.datasets.load("bcg")
CASES = {
    "diuretics": ("example:diuretics", None),
    "bcg": (BCG, "y ~ year + latitude"),
    "bcg_six": (BCG[:6], "y ~ latitude"),
}
R = {"rel": 1e-6, "abs": 1e-9}  # metafor's iterations stop near here


@pytest.mark.parametrize("measure", PINNED["effects"])
def test_effect_sizes_equal_metafors(measure):
    pinned = PINNED["effects"][measure]
    found = hola.meta.studies(pinned["data"], measure=measure)
    assert [*found.y, *found.v] == pytest.approx(
        pinned["result"]["y"] + pinned["result"]["v"], rel=1e-11
    )


@pytest.mark.parametrize("name", CASES)
def test_classical_methods_and_the_fitted_model_equal_metafors(name):
    pinned = PINNED["classical"][name]
    result = analyse(*CASES[name], methods=[*pinned["methods"], "permutation"])
    for key, row in pinned["methods"].items():
        assert {field: getattr(result.methods[key], field) for field in row} == pytest.approx(
            row, **R
        ), key
    spread = result.heterogeneity
    found = [
        spread.Q,
        spread.pvalue,
        spread.I2,
        *spread.tau2_intervals["q_profile"][1:3],
        result.loglik,
    ]
    assert found == pytest.approx(
        [pinned["Q"], pinned["Q_pvalue"], pinned["I2"], *pinned["q_profile"], pinned["loglik"]], **R
    )
    assert list(result.coefficients.values()) == pytest.approx(pinned["coefficients"], **R)
    for field in ("covariance", "fitted", "residuals", "weights"):
        assert np.ravel(getattr(result, field)) == pytest.approx(np.ravel(pinned[field]), **R), (
            field
        )
    if pinned["permutation"]:
        assert result.methods["permutation"].pvalue == pytest.approx(pinned["permutation"])
    if pinned["prediction"]:
        assert list(result.predict().loc[0, ["lower", "upper"]]) == pytest.approx(
            pinned["prediction"], **R
        )


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_every_interval_ends_where_its_test_rejects(alternative):
    asked = {"formula": "y ~ latitude", "alternative": alternative, "level": 0.9, "replicates": 499}
    for key, row in analyse(BCG, **asked).methods.items():
        end, other = (row.upper, row.lower) if alternative == "less" else (row.lower, row.upper)
        assert np.isinf(other) == (alternative != "two-sided")
        # A resampled p-value moves in steps of 1/500 or 2/500.
        step = 0.009 if key in ("bootstrap", "permutation", "resampling") else 1e-7
        assert analyse(BCG, null=end, methods=key, **asked).methods[key].pvalue == pytest.approx(
            0.1, abs=step
        ), key


def test_double_resampling_equals_two_rounds_of_draws():
    v, rng = studies("diuretics")["v"], np.random.default_rng(0)
    row = analyse("example:diuretics", methods="double_resampling", replicates=20_000).methods[
        "double_resampling"
    ]
    first, w = rng.normal(size=(200_000, 9)) * np.sqrt(v + row.tau2), 1 / v
    q = (first - (first @ w / w.sum())[:, None]) ** 2 @ w
    total = v + np.maximum((q - 8) / (w.sum() - w @ w / w.sum()), 0)[:, None]
    second = row.estimate + np.average(rng.normal(size=total.shape) * np.sqrt(total), 1, 1 / total)
    assert [row.lower, row.upper] == pytest.approx(
        np.quantile(second, [0.025, 0.975]), abs=0.006
    )  # 3 errors


def test_residual_resampling_holds_its_size():
    data = {"v": np.linspace(0.02, 0.5, 6), "X": np.c_[np.ones(6), np.arange(6)]}
    truth = {"beta": [1, 0.4], "tau2": 0.1}
    study = hola.study(
        hola.models.meta_regression.model,
        truth,
        data,
        "beta[1]",
        methods="resampling",
        estimators=[],
    )
    assert study.records[0]["value"] == pytest.approx(0.05, abs=0.025)  # 3.6 MC errors


def slope(data, formula, **more):
    return analyse(data, formula, methods="dl", **more).methods["dl"].estimate


def test_formulas():
    table = BCG.assign(era=np.where(BCG.year > 1965, "late", "early"), half=BCG.latitude / 200)
    plain = slope(table, "y ~ era")
    assert slope(pl.DataFrame(table.to_dict("list")), "~ era") == plain
    assert slope(table, "y ~ C(era, contr.sum)") == pytest.approx(-plain / 2)
    assert slope(
        table.assign(era=pd.Categorical(table.era, ["late", "none", "early"])), "y ~ era"
    ) == pytest.approx(-plain)
    assert slope(table, "y ~ latitude", offset="half") == pytest.approx(
        slope(table, "y ~ latitude") - 1 / 200
    )
    assert slope(table, "y ~ Latitude + offset(half)") == pytest.approx(
        slope(table, "y ~ latitude") - 1 / 200
    )
    assert slope(table, "y ~ log(year)", subset="era == 'late'") == slope(
        table[table.era == "late"], "y ~ log(year)"
    )
    result = analyse(table, "y ~ center(latitude) * era", term="era", methods="dl")
    assert result.term == "era[T.late]"
    assert result.predict(table[3:5]).estimate.tolist() == pytest.approx(
        result.predict().estimate[3:5].tolist()
    )
    with pytest.raises(hola.HolaError, match="altitude"):
        slope(table, "y ~ altitude")
    with pytest.raises(hola.HolaError, match="Row 8.*not finite"):
        slope(table.assign(x=np.arange(13) != 7), "y ~ log(x)")


def test_variances_standard_errors_and_weights():
    y, v = studies("diuretics").values()
    found = [
        slope({"d": y, "s": s}, None, effect="d", **{role: "s"})
        for role, s in (("variance", v), ("se", v**0.5), ("weight", 1 / v))
    ]
    assert found == pytest.approx([slope({"d": y}, "d ~ 1", variance=v)] * 3)


def test_the_verdict():
    assert "disagree" in analyse("example:diuretics", methods="dl,rstar").verdict
    assert analyse("example:diuretics", methods="dl,rstar", level=0.9).verdict.startswith("Every")
    result = analyse(BCG, "y ~ latitude", methods="dl")
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_groups_equal_their_separate_analyses():
    table = pd.concat(
        [
            BCG.assign(g="all"),
            BCG[:4].assign(g="four"),
            BCG[:1].assign(g="one"),
            BCG[4:].assign(g="rest"),
        ]
    )
    found = hola.meta.analyse_groups(
        table.sort_values("year"), "g", "y ~ latitude", methods="eb,hk,rstar,median"
    )
    assert "cannot be estimated" in found.groups["one"].cause
    for name in ("all", "four", "rest"):
        alone = analyse(table[table.g == name], "y ~ latitude", methods="eb,hk,rstar,median")
        for key, row in alone.methods.items():
            numbers = [dataclasses.astuple(x)[:-2] for x in (found.groups[name].methods[key], row)]
            assert numbers[0] == pytest.approx(numbers[1], **SAME)


def test_notes_on_a_null_on_the_log_scale_and_on_tiny_groups():
    said = lambda result: " ".join(result.notes)
    assert "scale of the log odds ratio" in said(analyse(BCG, null=1, methods="dl"))
    assert "scale of" not in said(analyse(BCG, methods="dl"))
    groups = hola.meta.analyse_groups(BCG.assign(g=[*"aa", *"b" * 11]), "g", methods="dl")
    assert "little about tau2: 'a'." in said(groups)


def test_plots_show_the_results_and_keep_labels_as_text():
    y, v = studies("anaesthesia").values()
    result = analyse(
        {"study": ["$a_1$", r"\frac{", "x" * 200, "_b", "5% $"], "y": y, "v": v},
        methods="dl,rstar,permutation",
    )
    ax = result.forest_plot()
    ax.figure.canvas.draw()
    assert {r"\$a_1\$", "Skovgaard's r*"} <= {text.get_text() for text in ax.texts}
    assert "(−3.49, 0.803)" in result.profile_plot().get_legend().get_texts()[0].get_text()
    regression, own = analyse(BCG, "y ~ latitude", methods="r"), plt.subplots()[1]
    assert regression.bubble_plot(ax=own) is own
    assert np.polyfit(*own.lines[0].get_data(), 1)[::-1] == pytest.approx(
        list(regression.coefficients.values())
    )
    assert "4/123" in [text.get_text() for text in regression.forest_plot().texts]
    overlay = META.plot_profiles({"y": y, "v": v}, "tau2")
    assert [
        line.get_xdata()[np.argmin(line.get_ydata())] for line in overlay.lines[:3]
    ] == pytest.approx([2.3, 2.9, 3.5], abs=0.15)
    plt.close("all")
