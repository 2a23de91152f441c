"""Formulas against R (peers/regression.R, and published answers) and against exact theory."""

import functools
import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from common import ROOT, SAME, counting, printed
from scipy import stats

import hola
from hola._execution import compile
from hola._regression.parsing import RandomTerm, parsed

DATA = ROOT / "examples" / "data"
R = json.loads((ROOT / "tests" / "peers" / "regression.json").read_text())
LONG = pytest.mark.long
QUINE = "Days ~ Eth + Sex + Age + Lrn"


def read(name):
    return pd.read_csv(DATA / f"{name}.csv") if name != "plants" else hola.datasets.load(name)


def fitted(formula, name, *arguments, **options):
    with hola.options(threads=1):  # so that nothing is compiled ahead for an r* that is not asked
        return hola.regress(formula, DATA / f"{name}.csv", *arguments, **options)


@functools.cache
def plants():
    return hola.regress("weight ~ group", read("plants"))


def test_overdispersed_counts_against_mass_and_emmeans():
    fit = hola.regress(QUINE, read("quine"), "negative_binomial")
    ratios = fit.anova().to_frame().set_index("term").likelihood_ratio
    assert (fit.aic, fit.bic - fit.aic) == (
        printed("1109.151"),
        pytest.approx(8 * np.log(146) - 16),
    )
    assert [ratios["Eth"], ratios["Age"]] == pytest.approx([12.523546, 11.523789], abs=2e-6)
    means = fit.means("Age")
    assert means.estimate == pytest.approx([16.39717, 10.47175, 17.90695, 23.42983], abs=1e-4)
    assert means.labels == ("F0", "F1", "F2", "F3") and "'Eth', 'Sex', 'Lrn'" in str(means)
    assert stats.kstest(fit.residuals().values, "norm").pvalue > 0.05


def test_more_rows_or_other_levels_compile_nothing(monkeypatch):
    def everything(table):
        fit = hola.regress("weight ~ group", table)
        return fit.summary(), fit.anova(), fit.means("group"), fit.contrasts("group")

    everything(table := read("plants"))
    programs = counting(monkeypatch, compile.Program, "__init__")
    everything(pd.concat([table, table[:2]]).replace("ctrl", "none at all"))
    assert programs == []


def test_a_normal_model_comes_close_to_t_and_f():
    fit, pairs = plants(), plants().contrasts("group")
    # r* errs by a share of order n^(-3/2), which is under 1% here. Plain r is 20% off.
    assert fit.anova().to_frame().pvalue[0] == pytest.approx(0.01591, rel=0.03)
    assert pairs.pvalue == pytest.approx([0.1944, 0.0877, 0.004459], rel=0.02)
    assert pairs.labels == ("ctrl - trt1", "ctrl - trt2", "trt1 - trt2")
    holm = fit.contrasts("group", adjust="holm").pvalue
    assert holm == pytest.approx(pairs.pvalue * [1, 2, 3], **SAME)
    against = fit.contrasts("group", reference="CTRL")
    assert against.lower == pytest.approx(-pairs.upper[:2], **SAME)
    assert list(fit.summary().to_frame().parameter) == list(fit.labels)
    assert "<table>" in fit.summary()._repr_html_()
    assert pairs.plot().get_yticklabels()[0].get_text() == "ctrl - trt1"
    assert pickle.loads(pickle.dumps(fit)).means("group").estimate[0] == pytest.approx(5.032)


def test_a_prediction_by_formula_and_by_a_model_of_ones_own():
    table = read("cars")[::6]
    band = hola.regress("dist ~ speed", pl.from_dict(table.to_dict("list"))).predict(
        {"speed": [21]}
    )
    assert band.estimate[0] == printed("74.9501")
    assert [band.lower[0], band.upper[0]] == [printed("55.086"), printed("94.814")]
    line = lambda p, d: hola.Normal(d["X"] @ p["beta"], var=p["var"])
    model = hola.Model({"beta": hola.real(2), "var": hola.positive()}, distribution=line)
    own = model.fit(hola.design("dist ~ speed", table))
    again = own.predict({"X": [[1, 21]]})
    assert [*again.lower, *again.upper] == pytest.approx(
        [55.086, 94.814], abs=0.4
    )  # 2% of t's reach
    errors = table.dist - own.params["beta"] @ [np.ones(9), table.speed]
    assert np.array(own.residuals()) == pytest.approx(errors / own.params["var"] ** 0.5, **SAME)
    assert own.se_of(lambda p: jnp.log(p["var"])) == pytest.approx((2 / 9) ** 0.5, **SAME)
    with pytest.raises(hola.HolaError, match="depends on 'X', which the new data lack"):
        own.predict({"speed": [21]})
    with pytest.raises(hola.HolaError, match="in the fitted order"):
        own.predict({"X": pd.DataFrame({"speed": [21], "Intercept": [1]})})


@LONG
def test_several_functions_are_tested_as_their_parameters_would_be():
    functions = [lambda p: jnp.exp(p["beta"][1]), lambda p: p["beta"][2] - p["beta"][1]]
    found = plants().test(functions, [1, 0], "rstar")
    right = plants().test(["beta[1]", "beta[2]"], 0, "rstar")
    assert (found.df, found.statistic) == (2, pytest.approx(right.statistic, rel=1e-6))
    with pytest.raises(hola.HolaError, match="one follows from the others"):
        plants().test(["beta[1]", lambda p: 2 * p["beta"][1]])


def test_interactions_against_glm_and_emmeans():
    fit = hola.regress("breaks ~ wool * tension", read("warpbreaks"), "poisson")
    assert list(fit.anova().to_frame().likelihood_ratio) == pytest.approx(R["terms"], **SAME)
    means, pairs = (
        fit.means("tension", method="wald"),
        fit.contrasts("tension", 0.95, "wald", by="wool"),
    )
    found = [means.estimate, means.se, means.lower, pairs.estimate, pairs.se, pairs.pvalue]
    right = [R["means"][x] for x in ("rate", "SE", "asymp.LCL")]
    right += [R["contrasts"][x] for x in ("ratio", "SE", "p.value")]
    assert np.hstack(found) == pytest.approx(np.hstack(right), rel=1e-5, abs=1e-9)  # glm's search
    assert pairs.labels[0] == "H / L | A" and "may mislead" in means.note


def case(name, formula, data, family, marks=LONG, **options):
    return pytest.param(name, (formula, data, family), options, id=name, marks=marks)


HERDS, ORDER = "cbind(incidence, size - incidence) ~ ", "c('Low', 'Medium', 'High')"


@pytest.mark.parametrize(
    ("name", "arguments", "options"),
    [
        case(
            "probit",
            "incidence / size ~ factor(period)",
            "cbpp",
            "binomial",
            link="probit",
            weights="size",
        ),
        case("cloglog", HERDS + "period", "cbpp", "binomial", link="cloglog"),
        case("offset", "incidence ~ period + offset(log(size))", "cbpp", "poisson"),
        case(
            "weighted",
            "stack.loss ~ log(Air.Flow) + Acid.Conc.",
            "stackloss",
            "normal",
            weights="Water.Temp",
        ),
        case("gamma", "dist ~ log(speed)", "cars", "gamma", link="log"),
        case("inverse", "dist ~ speed", "cars", "Gamma"),
        case("beta", "I(dist / 130) ~ speed", "cars", "beta", dispersion="~ speed"),
        case("beta_binomial", HERDS + "factor(period)", "cbpp", "beta-binomial"),
        case("weibull", "Surv(time, status) ~ trt + karno", "veteran", "weibull"),
        case(
            "left", "Surv(np.maximum(dist, 20), dist > 20, type='left') ~ speed", "cars", "normal"
        ),
        case(
            "ordinal", f"ordered(Sat, {ORDER}) ~ Infl + Cont", "housing", "ordinal", weights="Freq"
        ),
    ],
)
def test_each_family_against_r(name, arguments, options):
    fit = fitted(*arguments, **options)
    assert fit.params["beta"] == pytest.approx(R[name]["beta"], abs=1e-4)  # glmmTMB's search
    assert fit.loglik == pytest.approx(R[name]["loglik"], abs=1e-6)
    residuals = fit.residuals().values
    assert name in ("offset", "ordinal") or abs(residuals.mean()) < 0.3 < residuals.std() < 1.6


@LONG
def test_students_t_against_scipy():
    fit, y = fitted("stack.loss ~ 1", "stackloss", "t"), read("stackloss")["stack.loss"]
    right = stats.t.fit(y, 2, loc=14, scale=5)  # from its own start it stops short, at 13.6 df
    assert fit.loglik > stats.t.logpdf(y, *stats.t.fit(y)).sum()
    found = fit.params["df"], fit.params["beta"][0], fit.params["scale"]
    assert found == pytest.approx(right, rel=1e-3)  # SciPy's simplex search
    assert fit.loglik == pytest.approx(stats.t.logpdf(y, *right).sum(), abs=1e-6)


@pytest.mark.parametrize("side", ["right", "left"])
def test_a_row_that_was_seen_gets_the_median_of_the_limits_beyond_it(side):
    """By hand, the chance of a limit past 2, 4 and 5 is 4/5, 8/15 and 4/15."""
    sign = 1 if side == "right" else -1
    table = pd.DataFrame({"t": sign * np.arange(1, 7), "seen": [1, 0, 1, 0, 0, 1]})
    formula = f"Surv(t, seen, type='{side}') ~ 1"
    assert list(sign * hola.regress(formula, table).data["limit(y)"]) == [5, 2, 5, 4, 5, 6]
    table["n"] = [1, 9, 1, 1, 1, 1]
    weighted = hola.regress(formula, table, weights="n")
    repeated = hola.regress(formula, table.loc[table.index.repeat(table.n)])
    assert weighted.data["limit(y)"][0] == repeated.data["limit(y)"][0] == 2 * sign
    assert weighted.loglik == pytest.approx(repeated.loglik, **SAME)


@LONG
def test_the_published_formulas():
    assert fitted("dist ~ speed", "cars", dispersion="~ speed").loglik == printed("-203.07416")
    fit = fitted("art ~ fem + mar + kid5 + phd + ment", "biochemists", "nbinom2", zero="~ ment")
    ends = fit.confint("zero[ment]", method="r")
    assert (fit.loglik, ends.estimate) == pytest.approx((-1553.2712, -0.609512), abs=1e-4)
    assert tuple(ends) == pytest.approx((-1.4367, -0.2568), abs=2e-4)
    fit = fitted("Surv(left, right, type='interval2') ~ 1", "salinity", "lognormal")
    found = fit.loglik, fit.params["beta"][0], fit.params["var"] ** 0.5
    assert found == pytest.approx((-139.05496, 3.385423, 0.496133), abs=1e-4)
    fit = fitted("Loss - 20 ~ 1", "fire_losses", "generalised_pareto")
    found = fit.loglik, np.exp(fit.params["beta"][0]), fit.params["shape"]
    assert found == pytest.approx(
        (-142.18446, 9.63531, 0.684147), abs=5e-4
    )  # fitdistrplus's search
    assert fit.test("shape", 0, "r").statistic == printed("4.283175")


def mixed(name, formula, family, loglik, marks=LONG, **options):
    return pytest.param(name, formula, family, loglik, options, id=name, marks=marks)


TICKS = "TICKS ~ factor(YEAR) + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)"


@pytest.mark.parametrize(
    ("name", "formula", "family", "loglik", "options"),
    [
        mixed("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", "normal", -166.09417),
        mixed("pastes", "strength ~ 1 + (1 | batch/cask)", "normal", -123.99723),
        mixed("oats", "yield ~ nitro + Variety + (1 | Block/Variety)", "normal", -300.55387, ()),
        mixed("scotssec", "attain ~ verbal + sex + (1|primary) + (1|second)", "normal", -7421.482),
        mixed("sleepstudy", "Reaction ~ Days + (Days || Subject)", "normal", -876.00163, LONG),
        mixed("grouseticks", TICKS, "poisson", -890.27133),
        mixed(
            "verbagg",
            "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)",
            "binomial",
            -4075.69986,
        ),
        mixed("salamanders", "count ~ mined + (1|site) + (1|spp)", "negative_binomial", -838.89621),
        mixed(
            "epil",
            "y ~ trt + period + (period | subject)",
            "poisson",
            -686.25295,
            LONG,
            integration="laplace",
        ),
    ],
)
def test_random_terms_against_lme4_and_glmmtmb(name, formula, family, loglik, options):
    fit = fitted(formula, name, family, **options)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    if name == "oats":
        assert fit.effects["Block:Variety"].labels[0] == "I : Victory"
        assert "at latent effects of zero" in fit.means("Variety", method="wald").note


def test_how_a_formula_is_taken_apart():
    found = parsed("cbind(a, n - a) ~ (1 | `a+b`/c) + I(x | z) - 1 + (x || factor(g):h)")
    assert (found.response.parts, found.fixed) == (["a", "n - a"], "I(x | z) - 1")
    assert found.random == [
        RandomTerm(None, True, ("a+b",)),
        RandomTerm(None, True, ("a+b", "c")),
        RandomTerm("x", False, ("g", "h")),
    ]


TABLE = {"y": [1, 0, 3, 2, 5, 4], "x": [1, 2, 3, 4, 5, 7], "g": list("aabbcc"), "w": [0.5] * 6}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ z", {}, "Unknown column 'z'"),
        ("log(z) ~ x", {}, "Unknown column 'z'"),
        ("y ~ x + (1 | h)", {}, "Unknown column 'h'"),
        ("y ~ x + I(2 * x)", {}, "collinear"),
        ("y ~ x", {"family": "gamma"}, "Row 2, column 'y': the response must be positive"),
        ("y ~ x", {"family": "beta"}, "strictly between 0 and 1"),
        ("w ~ x", {"family": "poisson"}, "a count must be a whole number"),
        ("y ~ x", {"family": "binomial"}, "cannot exceed its total"),
        ("y ~ g", {"family": "binomial", "weights": "x"}, "must be a proportion"),
        ("w ~ g", {"family": "binomial", "weights": "x"}, "whole number of successes"),
        ("y ~ x", {"family": "poisson", "weights": "w"}, "counts repeats of its row"),
        ("g ~ x", {"family": "ordinal"}, r"ordered\(g, c\('a', 'b', 'c'\)\)"),
        ("g ~ x", {}, "'a' is not a number"),
        ("Surv(x, y) ~ g", {}, "1 for an event"),
        ("cbind(y, x) ~ g", {}, "does not suit the Normal family"),
        ("y ~ x + 1 | g", {}, "must be in brackets"),
        ("y ~ (1 | g) + (1 | g)", {}, "'Intercept' twice"),
        ("y ~ (1 | x)", {}, "cannot be told from the residuals"),
        ("y ~ x", {"family": "poisson", "dispersion": "~ x"}, "no parameter for dispersion="),
        ("y ~ x", {"link": "logit"}, "Unknown link for the normal family"),
        ("~ x", {}, "needs a response"),
    ],
)
def test_bad_input_names_its_cause(formula, options, message):
    with pytest.raises(hola.HolaError, match=message):
        hola.regress(formula, TABLE, **options)


def test_bad_questions_name_their_cause():
    with pytest.raises(hola.HolaError, match="must be one that was fitted"):
        plants().predict({"group": ["trt3"]})
    with pytest.raises(hola.HolaError, match="Unknown column 'group'"):
        plants().predict({"grp": ["trt1"]})
    with pytest.raises(hola.HolaError, match="Unknown variable"):
        plants().means("weight")


def test_the_command_and_its_files(command, tmp_path):
    table = read("plants").replace("trt1", "=<b>1</b>")
    table.loc[3, "weight"] = np.nan
    table.to_csv(path := tmp_path / "plants.csv", sep=";", decimal=",", index=False)
    flags = "--formula", "weight ~ group", "--anova", "--means", "group", "--contrasts", "group"
    files = {
        x: tmp_path / name
        for x, name in (("output", "o.csv"), ("plot", "p.svg"), ("report", "r.html"))
    }
    written = [word for flag, name in files.items() for word in (f"--{flag}", name)]
    status, text, _ = command("regress", path, *flags, *written)
    assert status == 0 and text.index("Left out: row 4") < text.index("Intercept")
    found = json.loads(command("regress", path, *flags, "--json")[1])
    assert found["rows"] == 29 and found["means"][1]["estimate"] == pytest.approx(44.21 / 9)
    assert {*pd.read_csv(files["output"]).part} == {"parameter", "anova", "means", "contrasts"}
    assert "'=<b>1" in files["output"].read_text() and "<b>" not in files["report"].read_text()
    assert files["plot"].stat().st_size > 1000


def test_a_file_of_words_alone_and_a_row_of_totals(tmp_path):
    rows = ["lived;arm", *["no;a", "yes;a", "no;a", "yes;b", "yes;b", "no;b"] * 2]
    (path := tmp_path / "words.csv").write_text("\n".join(rows))
    by_name = hola.regress("lived ~ arm", path, "binomial")
    turned = hola.regress("factor(lived, levels=c('yes', 'no')) ~ arm", path, "binomial")
    assert by_name.params["beta"][1] == pytest.approx(np.log(4)) == -turned.params["beta"][1]
    table = read("plants")
    table.loc[30] = {"weight": table.weight.sum(), "group": "Total"}
    fit = hola.regress("weight ~ group", table)
    assert fit.loglik == plants().loglik and "Left out: row 31, 'Total'" in str(fit)
    with pytest.warns(hola.HolaWarning, match="looks like a summary"):
        hola.regress("weight ~ 1", table.replace(table.weight[30], 5.0))


@LONG
def test_the_peak_at_which_the_groups_explain_the_response():
    """x measures each group's level, so its slope makes a second and lower peak."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(12), 7)
    level = rng.normal(0, 80, 12)[group]
    data = {"y": level + rng.normal(0, 1, 84), "x": level + rng.normal(0, 8, 84), "g": group}
    # The fit without x is one point of the larger model.
    assert hola.regress("y ~ x + (1 | g)", data).loglik >= hola.regress("y ~ (1 | g)", data).loglik
