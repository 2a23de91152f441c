"""Grouped data from their files, against R (tests/peers/grouped.R), and their hard cases."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from common import ROOT, printed

import hola
from hola import meta
from studies.kenward_roger import kenward_roger

DATA = ROOT / "examples" / "data"
R = json.loads((ROOT / "tests" / "peers" / "grouped.json").read_text())
PEER = {"rel": 1e-5, "abs": 1e-5}  # R's optimisers stop at about this
long = pytest.mark.long


def read(name):
    return pd.read_csv(DATA / f"{name}.csv")


def check(result, expected, tolerance=PEER):
    figures = result.to_dict()
    for name, fit in figures["fits"].items():
        assert list(fit["coefficients"].values()) == pytest.approx(
            expected[name]["beta"], **tolerance
        )
        assert list(fit["se"].values()) == pytest.approx(expected[name]["se"], **tolerance)
        found = [x[name] for x in figures["components"].values()]
        assert found == pytest.approx(expected[name]["components"], rel=1e-4, abs=tolerance["abs"])
    if "cr2" in result.methods:
        row = result.methods["cr2"]
        assert [row.se, row.pvalue] == pytest.approx(expected["cr2"], **tolerance)


def test_three_levels_with_every_output(command, tmp_path):
    files = {
        flag: tmp_path / name
        for flag, name in {"--report": "r.html", "--output": "o.csv", "--plot": "p.svg"}.items()
    }
    flags = [x for pair in files.items() for x in pair]
    status, out, errors = command(
        "meta", DATA / "konstantopoulos2011.csv", "--cluster", "district", "--json", *flags
    )
    found = json.loads(out)
    assert (status, errors, found["format"], found["recommended"]) == (0, "", 1, "rstar")
    assert [found["methods"]["rstar"][end] for end in ("lower", "upper")] == [
        printed("-0.0037"),
        printed("0.3740"),
    ]
    limits = [x[end] for x in found["components"].values() for end in ("lower", "upper")]
    assert limits == pytest.approx(R["three_levels"]["limits"], **PEER)
    assert set(pd.read_csv(files["--output"]).part.dropna()) == {"coefficient", "component"}
    assert "Konstantopoulos (2011)" in files["--report"].read_text("utf-8")

    result = meta.clustered(read("konstantopoulos2011"), cluster="district", methods="cr2")
    check(result, R["three_levels"])
    assert pickle.loads(pickle.dumps(result)).headline == result.headline


@long
def test_correlated_errors_and_a_covariate():
    table = read("konstantopoulos2011")
    check(
        meta.clustered(table, "y ~ I(year - 1990)", cluster="district", rho=0.6, methods="cr2"),
        R["correlated"],
    )


@pytest.mark.parametrize(
    ("structure", "lacking"),
    [
        pytest.param("unstructured", [], marks=long),
        ("diagonal", [2, 9]),
        pytest.param("compound", [2], marks=long),
    ],
)
def test_several_outcomes(structure, lacking):
    table = read("berkey1998").drop(index=lacking)
    check(
        meta.clustered(
            table, cluster="trial", outcome="outcome", structure=structure, methods="cr2"
        ),
        R[structure],
    )


@pytest.mark.parametrize(
    ("name", "file", "formula", "family"),
    [
        ("slopes", "sleepstudy_unbalanced", "Reaction ~ Days + (Days | Subject)", "normal"),
        ("uncorrelated", "sleepstudy", "Reaction ~ Days + (Days || Subject)", "normal"),
        (
            "logistic",
            "cbpp",
            "cbind(incidence, size - incidence) ~ C(period) + (1|herd)",
            "binomial",
        ),
        ("poisson", "cbpp", "incidence ~ (1 | herd) + period + offset(log(size))", "poisson"),
    ],
)
@pytest.mark.long
def test_mixed_models(name, file, formula, family):
    result = meta.mixed(read(file), formula, family, methods="wald")
    check(result, R[name], PEER if family == "normal" else {"abs": 2e-4})  # glmer's inner search
    assert result.plot().get_ylabel().startswith(result.setup.columns["response"])


def test_the_yardstick_of_the_studies_is_kenward_and_rogers():
    Z = np.c_[np.ones(10), np.arange(10)]
    a, b = Z.T
    own = np.outer(a, a), np.outer(a, b) + np.outer(b, a), np.outer(b, b), np.eye(10)
    slopes = np.array([np.kron(np.eye(18), x) for x in own])
    V = np.tensordot([612.0897, 9.60433, 35.07166, 654.941], slopes, 1)
    se, df = kenward_roger(np.tile(Z, (18, 1)), V[None], slopes, 1)
    assert (se[0], df[0]) == (printed("1.54579"), printed("17.000"))  # pbkrtest's


def test_kenward_and_rogers_correction_on_unbalanced_data():
    """pbkrtest 0.5.2, at lmer's REML variances. Uncorrected, the standard error is 1.661683."""
    table = read("sleepstudy_unbalanced")
    X, subject = np.c_[np.ones(len(table)), table.Days], table.Subject.to_numpy()
    (a, b), same = X.T, subject[:, None] == subject
    own = np.outer(a, a), np.outer(b, b), np.outer(a, b) + np.outer(b, a), np.eye(len(X))
    slopes = same * np.array(own)
    V = np.tensordot([704.209625908, 41.530978072, -5.259992071, 429.488499685], slopes, 1)
    se, df = kenward_roger(X, V[None], slopes, 1)
    assert (se[0], df[0]) == (printed("1.663692"), printed("16.9178"))


@pytest.fixture(scope="module")
def smoking():
    return meta.network(DATA / "hasselblad1998.csv", term="ind_counseling")


def test_a_network_equals_metafor(smoking):
    fits = smoking.to_dict()["fits"]
    assert list(fits["ml"]["coefficients"].values()) == pytest.approx(
        [0.849542, 0.694636, 0.385553], **PEER
    )
    assert list(fits["reml"]["se"].values()) == pytest.approx(
        [0.372073, 0.195251, 0.328639], **PEER
    )
    assert smoking.components["variance tau2"][:2] == pytest.approx((0.376392, 0.450230), **PEER)
    assert smoking.inconsistency["q"][:2] == (printed("15.22"), 7)  # netmeta's published example
    assert len(smoking.plot().texts) == 4 + 6 and smoking.plot("forest").get_xscale() == "log"


def test_the_league_table_does_not_depend_on_the_reference(smoking):
    other = meta.network(DATA / "hasselblad1998.csv", reference="Self help", methods="restricted")
    row, turned = smoking.league["self_help", "grp_counseling"], other.terms["grp_counseling"]
    assert [row.lower, row.upper] == pytest.approx([-turned.upper, -turned.lower], abs=1e-7)


def test_a_sparse_network_leads_with_the_restricted_rstar():
    """Trials of two arms make a meta-regression, in which r* rejects 10% for 5%."""
    first, second = np.array([*"AAAAAABD"]), np.array([*"BBCDEFCE"])
    y, v = [0.9, -0.6, 0.2, 1.4, -0.3, 0.5, 1.2, 0.1], np.linspace(0.03, 0.2, 8)
    table = {"study": np.arange(8), "treat1": second, "treat2": first, "yi": y, "vi": v}
    result = meta.network(table, reference="A", term="D")
    X = 1.0 * (second[:, None] == [*"BCDEF"]) - (first[:, None] == [*"BCDEF"])
    fit = hola.models.meta_regression.model.fit({"y": y, "v": v, "X": X})
    assert result.recommended == result.league_method == "restricted"
    assert result.league["D", "A"].pvalue == pytest.approx(fit.test("beta[2]").pvalue, rel=1e-6)
    assert "by Restricted W*" in result.headline[-1]


def test_contrasts_and_wide_rows_give_the_answers_of_arms(smoking):
    arms = read("hasselblad1998")
    half = 0.5 * (arms.xi == 0).groupby(arms.study).transform("any")
    events, rest = arms.xi + half, arms.ni - arms.xi + half
    logits = arms[["study", "trt"]].assign(y=np.log(events / rest), v=1 / events + 1 / rest)
    pairs = logits.merge(logits, on="study").query("trt_x < trt_y")
    contrasts = {"studlab": pairs.study, "treat1": pairs.trt_x, "treat2": pairs.trt_y}
    contrasts |= {"TE": pairs.y_x - pairs.y_y, "seTE": np.sqrt(pairs.v_x + pairs.v_y)}
    wide = arms.assign(arm=arms.groupby("study").cumcount() + 1).pivot(
        index="study", columns="arm", values=["trt", "xi", "ni"]
    )
    wide.columns = [f"{name}{arm}" for name, arm in wide.columns]
    for table in contrasts, wide.reset_index():
        row = meta.network(table, term="ind_counseling", methods="reml").methods["reml"]
        assert row.pvalue == pytest.approx(smoking.methods["reml"].pvalue, rel=1e-7)
    with pytest.raises(hola.HolaError, match="needs every pair"):
        meta.network(pd.DataFrame(contrasts).drop(index=pairs.index[pairs.study == 2][0]))


@long
def test_exact_models_of_tables_from_their_files(command, tmp_path):
    found = json.loads(
        command("fit", "hypergeometric_normal", DATA / "nielweise2007.csv", "--json")[1]
    )
    row = found["methods"]["rstar"]
    assert [row["estimate"], row["tau2"]] == pytest.approx([-1.353158, 0.693459], abs=2e-4)
    status, out, errors = command(
        "diagnostic", DATA / "kearon1998.csv", "--plot", tmp_path / "roc.png"
    )
    assert (status, errors) == (0, "") and "sensitivity 0.490" in out and "specificity 0.971" in out


def test_variances_of_zero_are_an_answer():
    table = read("konstantopoulos2011").assign(yi=lambda t: t.yi / 50)
    result = meta.clustered(table, cluster="district")
    assert [x.reml for x in result.components.values()] == [0, 0]
    assert result.methods["reml"].se == pytest.approx(np.sum(1 / table.vi) ** -0.5)
    assert result.recommended == "rstar" and any("on its bound" in x for x in result.notes)


EFFECTS = {
    "y": [1, 2, 4, 3],
    "v": [1] * 4,
    "one": ["a"] * 4,
    "each": list("abcd"),
    "two": list("aabb"),
}
ARMS = {"study": [1, 1, 2, 2, 3, 3], "treatment": list("ABABCD"), "events": [1] * 6, "n": [9] * 6}
TESTS = {"tp": [8, 20, 5], "fn": [4, 2, 9], "tn": [50, 30, 7], "fp": [3, 9, 1]}
TRIALS = {"ai": [1, 0, 4], "n1i": [20, 15, 30], "ci": [4, 3, 5], "n2i": [20, 15, 30]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: meta.clustered(EFFECTS, cluster="one"), "Every row has the same 'one'"),
        (lambda: meta.clustered(EFFECTS, cluster="each"), "Each 'each' has one row"),
        (lambda: meta.clustered(EFFECTS, cluster="two", rho=1), "rho must be"),
        (lambda: meta.clustered(EFFECTS, cluster="each", outcome="two"), "No study has both"),
        (
            lambda: meta.clustered(
                read("berkey1998"), cluster="trial", outcome="outcome", covariances="v2i,v1i"
            ),
            "symmetric",
        ),
        (lambda: meta.network(ARMS), r"2 parts, \('A', 'B'\); \('C', 'D'\)"),
        (lambda: meta.network(ARMS | {"treatment": list("ABBCCD")}), "no comparison is made twice"),
        (lambda: meta.network(ARMS | {"events": [10] * 6}), "cannot exceed"),
        (lambda: meta.mixed(EFFECTS, "y ~ (1 | two) + (1 | each)"), "crossed and nested"),
        (lambda: meta.mixed(EFFECTS, "y ~ (1 | two/each)"), "crossed and nested"),
        (lambda: meta.mixed(EFFECTS, "y ~ (1 | each)"), "cannot be told from the residuals"),
        (lambda: meta.mixed(EFFECTS, "y ~ (1 | two)", "binomial"), "cannot exceed its total"),
        (lambda: meta.mixed(EFFECTS, "y ~ (v | two)", "poisson"), "intercept alone"),
        (lambda: meta.diagnostic(EFFECTS), "needs tp, fn, tn and fp"),
        (lambda: meta.diagnostic(TESTS | {"fp": [0] * 3}), "specificity is 100%"),
        (lambda: meta.diagnostic(TESTS | {"tp": [0] * 3}), "sensitivity is 0%"),
        (lambda: meta.hypergeometric(TRIALS | {"ai": [0] * 3}), "odds ratio is 0"),
        (lambda: meta.hypergeometric(TRIALS | {"ci": [0] * 3}), "odds ratio is infinite"),
        (lambda: meta.mixed(EFFECTS | {"y": [0] * 4}, "y ~ (1 | two)", "poisson"), "'y' is 0"),
        (lambda: meta.mixed(EFFECTS, "v ~ (1 | two)", "binomial"), "'v' is its total"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(hola.HolaError, match=message):
        call()


def test_a_flag_that_does_not_apply_is_refused(command):
    status, _, errors = command("meta", "example:bcg", "--rho", "0.5")
    assert status == 2 and "--rho does not apply without --cluster" in errors


def test_a_study_typed_in_wide_digits_is_the_same_study(smoking):
    table = read("hasselblad1998").astype({"study": str})
    table.loc[0, "study"] = "１"
    found = meta.network(table, term="ind_counseling", methods="reml")
    assert found.methods["reml"].estimate == smoking.methods["reml"].estimate
    assert "differ only in case or width" in " ".join(found.notes)


@pytest.mark.slow
def test_an_infinite_coefficient_has_no_z_test_and_is_told_by_r():
    counts = np.random.default_rng(0).poisson(3, 24) * np.tile([1, 1, 0, 0], 6)
    table = {"g": np.repeat(list("abcdef"), 4), "x": np.tile([0, 0, 1, 1], 6), "y": counts}
    with pytest.warns(hola.HolaWarning, match="infinite estimate"):
        found = meta.mixed(table, "y ~ x + (1 | g)", "poisson")
    assert np.isnan([found.methods["wald"].pvalue, found.methods["wald"].upper]).all()
    assert "by Likelihood ratio r" in found.headline[0]
    # With no variance between groups, the deviance of an even split is 2 log 2 for each event.
    assert found.terms["x"].statistic == pytest.approx(-np.sqrt(2 * np.log(2) * counts.sum()))


@long
def test_a_random_slope_on_years_is_the_same_model_as_on_days():
    table, formula = read("sleepstudy"), "Reaction ~ Days + (Days | Subject)"
    days, near, years = (
        meta.mixed(table.assign(Days=table.Days + shift), formula) for shift in (0, 50, 1995.5)
    )
    assert "variance of Intercept" in near.components  # 19 standard deviations from 0
    for found in near, years:
        assert found.terms["Days"].status.sound
        # Searches stop 1e-8 standard errors from a maximum, and the shift magnifies rounding.
        for end in "lower", "upper":
            expected = getattr(days.methods["rstar"], end)
            assert getattr(found.methods["rstar"], end) == pytest.approx(expected, rel=1e-5)
            # The restricted r* fits its penalty in the given coordinates: see docs/mathematics.md.
            expected = getattr(days.terms["Days"], end)
            assert getattr(found.terms["Days"], end) == pytest.approx(expected, abs=0.03)
    at = np.array([1, 4.5])
    moved = years.components["variance of Intercept (at Days = 2000)"].reml
    assert moved == pytest.approx(at @ days.reml.params["T"] @ at, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [None, 0.4])
def test_one_long_cluster_among_short_ones_is_folded_and_gives_the_same_answers(rho, monkeypatch):
    rng, study = np.random.default_rng(0), np.r_[np.zeros(60, int), np.arange(2, 80) // 2]
    y, v = rng.normal(size=40)[study] + rng.normal(size=138), rng.uniform(0.1, 0.5, 138)
    analyse = lambda: meta.clustered({"study": study, "y": y, "v": v}, cluster="study", rho=rho)
    folded = analyse()
    monkeypatch.setattr("hola._families.blocks._FOLD_FROM", np.inf)
    padded = analyse()
    assert "folded" in folded.setup.folded and "folded" not in padded.setup.folded
    ours, expected = (x.to_frame().select_dtypes("number").to_numpy() for x in (folded, padded))
    assert ours == pytest.approx(expected, rel=1e-6, nan_ok=True)  # the searches' tolerance
