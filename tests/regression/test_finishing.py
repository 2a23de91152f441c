"""What is asked of a fit after its summary: against exact theory, and R's printed figures."""

import functools
import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import ROOT, SAME, printed
from scipy import stats

import hola
from hola import Status
from hola._regression.multiplicity import Largest

LONG = pytest.mark.long
PLANTS, MACHINES = hola.datasets.load("plants"), hola.datasets.load("machines")
NESTED = "score ~ Machine + (1 | Worker/Machine)"
CELLS = pd.DataFrame(
    {
        "soil": np.repeat(["clay", "loam", "sand", "clay", "loam"], 3),
        "feed": np.repeat(["no", "yes"], [9, 6]),
        "y": [12.2, 11.5, 12.9, 14.6, 15.6, 14.7, 14.7, 15.8, 17.9, 16.8, 15.6, 15, 17.4, 17, 17],
    }
)


@functools.cache
def plants():
    return hola.regress("weight ~ group", PLANTS)


@functools.cache
def machines():
    return hola.regress(NESTED, MACHINES)


def test_an_empty_cell_leaves_the_other_contrasts():
    fit = hola.regress("y ~ soil * feed", CELLS)
    assert fit.loglik == printed("-17.164") and fit.aliased == ("soil[T.sand]:feed[T.yes]",)
    assert "soil[T.sand]:feed[T.yes]" in str(fit) and list(fit.anova("r").to_frame().df) == [
        2,
        1,
        1,
    ]
    with pytest.warns(hola.HolaWarning, match="not estimable"):
        found = fit.contrasts("feed", by="soil", reference="no", adjust="holm")
    assert found.estimate[:2] == pytest.approx([3.6, 6.5 / 3]) and np.isnan(found.estimate[2])
    assert list(found.status) == [0, 0, Status.NOT_ESTIMABLE] and "across all" in found.note
    with pytest.warns(hola.HolaWarning, match="say nothing.*in row '1'"):
        band = fit.predict({"soil": ["sand", "sand"], "feed": ["yes", "no"]})
    assert np.isnan(band.estimate[0]) and band.estimate[1] == pytest.approx(48.4 / 3)


def test_a_nested_factor_is_averaged_within_its_own_levels():
    table = CELLS.assign(line=CELLS.soil + CELLS.feed)
    right = table.groupby(["soil", "line"]).y.mean().groupby("soil").mean()
    fit = hola.regress("y ~ soil / line", table)
    assert fit.means("soil", method="wald").estimate == pytest.approx(right.to_numpy())
    assert len(fit.means("soil:line", method="wald").labels) == 5


def test_the_tests_of_partly_confounded_terms_do_not_depend_on_their_order():
    table = CELLS.assign(plot=list("aabbaacccaabbab"))  # c is the sand
    squares = lambda text: (
        np.linalg.lstsq(X := hola.design(text, table)["X"], table.y)[0] @ X.T - table.y
    )
    for formula in ("y ~ soil + plot + feed", "y ~ feed + plot + soil"):
        found = hola.regress(formula, table).anova("r").to_frame().set_index("term")
        with pytest.warns(hola.HolaWarning, match="collinear"):
            ratio = np.sum(squares("y ~ plot + feed") ** 2) / np.sum(squares(formula) ** 2)
        assert found.df["soil"] == found.df["plot"] == 1
        assert found.likelihood_ratio["soil"] == pytest.approx(15 * np.log(ratio), **SAME)


def test_a_factor_that_stands_in_for_the_intercept_says_what_its_test_is():
    assert "group stands in for" in str(hola.regress("weight ~ 0 + group", PLANTS).anova("r"))
    assert "stands in" not in str(plants().anova("r"))


def test_a_whole_term_that_is_dropped_raises_a_warning():
    with pytest.warns(hola.HolaWarning, match="'twice' are collinear"):
        fit = hola.regress("weight ~ x + twice", PLANTS.assign(x=range(30), twice=range(0, 60, 2)))
    assert fit.labels == ("Intercept", "x", "var")


def test_simultaneous_tests_against_tukeys_and_dunnetts():
    groups = [x for _, x in PLANTS.groupby("group").weight]
    exact, found = stats.tukey_hsd(*groups), plants().contrasts("group", adjust="tukey")
    # r* itself is 1% off here, and t's shared variance correlates the tests a little more.
    assert found.pvalue == pytest.approx(exact.pvalue[np.triu_indices(3, 1)], rel=0.03)
    assert found.lower == pytest.approx(
        exact.confidence_interval().low[np.triu_indices(3, 1)], abs=0.005
    )
    exact = stats.dunnett(*groups[1:], control=groups[0], rng=0)
    assert plants().contrasts("group", adjust="dunnett").pvalue == pytest.approx(
        exact.pvalue, rel=0.03
    )
    at_its_level = plants().contrasts("group", 1 - found.pvalue[2], adjust="tukey")
    assert at_its_level.upper[2] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("p", [0.5, 0.01, 1e-12])
def test_the_largest_of_independent_tests_is_sidaks(p):
    found = Largest(np.eye(8), np.eye(8)).adjusted(np.array(p))
    assert found == pytest.approx(-np.expm1(8 * np.log1p(-p)), rel=0.01)  # three of its errors


def test_rounding_does_not_move_the_simultaneous_tests_of_a_balanced_design():
    pairs, rng = np.array([[1.0, -1, 0], [1, 0, -1], [0, 1, -1]]), np.random.default_rng(0)
    nearly = [np.eye(3) + 1e-14 * (x + x.T) for x in rng.normal(size=(3, 3, 3))]
    first, *others = (float(Largest(pairs, x).adjusted(np.array(0.02))) for x in nearly)
    assert others == pytest.approx([first] * 2, rel=1e-4)  # a few counts; other draws give 0.2%


def test_families_within_strata_and_contrasts_of_ones_own():
    fit = hola.regress("breaks ~ wool * tension", ROOT / "examples/data/warpbreaks.csv", "poisson")
    plain, within = (
        fit.contrasts("wool", 0.95, "wald", by="tension", **x)
        for x in ({}, {"adjust": "holm", "within": True})
    )
    assert within.pvalue == pytest.approx(plain.pvalue, **SAME) and "within each" in within.note
    own = plants().contrasts("group", weights={"first": [1, -1, 0], "both": [-1, 0.5, 0.5]})
    assert own.lower[0] == pytest.approx(plants().contrasts("group").lower[0], **SAME)
    assert own.estimate[1] == pytest.approx((4.661 + 5.526) / 2 - 5.032)
    with pytest.raises(hola.HolaError, match="a number for each of 'ctrl'"):
        plants().contrasts("group", weights={"short": [1, -1]})
    ratios = fit.ratios(method="wald")
    assert ratios.estimate == pytest.approx(np.exp(fit.params["beta"][1:])) and "Rate ratio" in str(
        ratios
    )


def test_slopes_of_lines_and_of_a_curve():
    table = PLANTS.assign(x=np.tile(np.arange(10.0), 3) + 1)
    found = hola.regress("weight ~ group * log(x)", table).slopes(
        "x", by="group", at={"x": 2}, method="wald"
    )
    right = [np.polyfit(np.log(x.x), x.weight, 1)[0] / 2 for _, x in table.groupby("group")]
    assert found.estimate == pytest.approx(right, rel=1e-6)  # a central difference


def test_means_are_carried_back_through_a_logarithm():
    fit = hola.regress("log(weight) ~ group", PLANTS)
    plain, back = fit.means("group"), fit.means("group", back=True)
    assert "scale of log(weight)" in str(plain) and back.upper == pytest.approx(np.exp(plain.upper))
    assert back.estimate == pytest.approx(
        PLANTS.groupby("group").weight.agg(stats.gmean).to_numpy()
    )
    assert fit.contrasts("group", back=True).estimate[0] == pytest.approx(
        1 / fit.ratios().estimate[0]
    )
    with pytest.raises(hola.HolaError, match="such as log"):
        plants().means("group", back=True)


def test_a_calibrated_new_observation_has_the_t_interval():
    law = lambda p, d: hola.Normal(d["X"] @ p["beta"], var=p["var"])
    model = hola.Model({"beta": hola.real(3), "var": hola.positive()}, distribution=law)
    band = model.fit(plants().data).predict({"X": [[1, 0, 0]]}, kind="observation")
    spread = (plants().params["var"] * 30 / 27 * 1.1) ** 0.5
    scores = stats.norm.ppf(stats.t.cdf((np.r_[band.lower, band.upper] - 5.032) / spread, 27))
    assert scores == pytest.approx([-1.95996, 1.95996], abs=3 * band.mc_error[0])
    assert band.mc_error[0] < 0.012


def test_a_missing_value_or_one_outside_a_spline_costs_its_own_row():
    table = PLANTS.assign(x=range(30))
    fit = hola.regress("weight ~ bs(x, df=4)", table)
    with pytest.warns(hola.HolaWarning, match="in rows 'b', 'c'"):
        band = fit.predict(pd.DataFrame({"x": [3, None, 99, 7]}, list("abcd")), method="wald")
    assert band.estimate[[0, 3]] == pytest.approx(
        fit.predict(table, method="wald").estimate[[3, 7]]
    )
    assert list(band.status) == [0, Status.INVALID_DATA, Status.INVALID_DATA, 0]


def group_means(groups, size, variance, rng):
    """The band for each group's mean, and that mean's true distribution given the data."""
    g, share = np.arange(groups).repeat(size), variance / (variance + 1 / size)
    y = rng.normal(0, variance**0.5, groups)[g] + rng.normal(size=len(g))
    fit = hola.regress("y ~ 1 + (1 | g)", {"y": y, "g": g})
    true = stats.norm(share * y.reshape(groups, size).mean(axis=1), (share / size) ** 0.5)
    return fit.predict({"g": np.arange(groups)}, effects=True), true


@LONG
@pytest.mark.parametrize(("groups", "replicates"), [(5, 60), (200, 10)])
def test_the_intervals_given_the_effects_cover_with_few_groups_and_with_many(groups, replicates):
    """The Monte Carlo error is 0.012. With the variances taken as known, five groups cover 0.83."""
    rng = np.random.default_rng(0)
    found = (group_means(groups, 2, 1.0, rng) for _ in range(replicates))
    chances = [true.cdf(band.upper) - true.cdf(band.lower) for band, true in found]
    assert np.mean(chances) == pytest.approx(0.95, abs=0.03)


@LONG
def test_within_groups_against_lme4_and_hendersons_equations():
    fit, rows = machines(), MACHINES.iloc[[0, 3, 6]]
    band = fit.predict(pd.concat([rows, rows[:1].assign(Worker=99)]), effects=True)
    assert band.estimate == pytest.approx([52.65, 52.53, 59.49, 52.36], abs=0.005)
    p, cell = fit.params, MACHINES.Worker.astype(str) + MACHINES.Machine
    W = np.c_[fit.data["X"], pd.get_dummies(MACHINES.Worker), pd.get_dummies(cell)].astype(float)
    prior = np.repeat([0, 1 / p["var(Worker)"], 1 / p["var(Worker:Machine)"]], [3, 6, 18])
    errors = np.sqrt(np.diag(W @ np.linalg.inv(W.T @ W / p["var"] + np.diag(prior)) @ W.T))
    new = (p["var(Worker)"] + p["var(Worker:Machine)"] + fit.vcov()[0, 0]) ** 0.5
    # Those equations take the variances as known. That of a new worker is much the roughest.
    widths = (band.upper - band.lower) / 2 / 1.95996 / [*errors[[0, 3, 6]], new]
    assert np.all((widths > 1) & (widths < [1.15, 1.15, 1.15, 1.5])) and widths[3] > 1.15
    assert "Worker is new" in band.note

    spoilt = hola.regress(NESTED, MACHINES.assign(score=MACHINES.score + 8 * (MACHINES.index == 0)))
    residuals = pickle.loads(pickle.dumps(spoilt.residuals(effects=True)))
    assert residuals.values[0] == printed("3.51") and len(residuals.plot().figure.axes) == 4
    deviations = fit.variances(method="r")
    assert deviations.upper[0] ** 2 == pytest.approx(fit.confint("var(Worker)", method="r").upper)
    restricted = hola.regress(NESTED, MACHINES, estimator="reml")
    assert restricted.restricted_loglik == printed("-107.844") and "-107.844" in str(restricted)
    assert restricted.loglik == printed("-112.776") and fit.restricted_loglik is None


@LONG
def test_an_ordinal_response_by_its_own_numbers():
    fit = hola.regress(
        "rating ~ temp + contact", ROOT / "benchmarks/data/analyses/wine.csv", "ordinal"
    )
    new = {"temp": ["cold", "warm"], "contact": ["no", "yes"]}
    assert fit.predict(new, method="wald").estimate == pytest.approx([2.053, 3.848], abs=5e-4)
    chances = fit.predict(new, method="wald", kind="probabilities")
    assert chances.estimate.reshape(2, 5) @ np.arange(1, 6) == pytest.approx(
        [2.053, 3.848], abs=5e-4
    )
    assert chances.labels[6] == "2: 2" and chances.lower.min() > 0
    table = pd.read_csv(ROOT / "benchmarks/data/analyses/wine.csv")
    table["rating"] = pd.Categorical.from_codes(table.rating - 1, list("abcde"), ordered=True)
    by_letters = hola.regress(fit.formula, table, "ordinal").predict(new, method="wald")
    assert "a as 0, b as 1" in by_letters.note and "count" not in fit.predict(new, 0.9, "wald").note


@LONG
def test_means_with_the_extra_zeros_and_a_test_of_their_terms():
    table = pd.read_csv(ROOT / "examples/data/biochemists.csv")
    fit = hola.regress("art ~ fem", table, "poisson", zero="~ fem")
    found = fit.means("fem", method="r", zeros=True)  # a saturated fit has the groups' own means
    assert found.estimate == pytest.approx(table.groupby("fem").art.mean().to_numpy())
    without = fit.predict({"fem": found.labels}, method="wald", zeros=False).estimate
    assert without == pytest.approx(fit.means("fem", method="wald").estimate)
    terms = fit.anova("r").to_frame().set_index("term")
    assert terms.pvalue["zero: fem"] == pytest.approx(fit.test("zero[1]", 0, "r").pvalue)


def test_printing():
    years = hola.regress("I(1898 + weight) ~ group", PLANTS).confint("Intercept")
    assert "1902.63" in str(years)
    limit = str(plants().confint("var", alternative="less"))
    assert "one-sided" in limit and "unbounded" not in limit
    assert str(plants().anova("r")).count(" W") == 1
    model = hola.Model(
        {"T": hola.covariance(2)},
        distribution=lambda p, d: hola.MultivariateNormal(jnp.zeros(2), p["T"] + np.eye(2)),
    )
    assert "is −1" in str(model.fit({"y": [[3, -3], [-2, 2], [4, -4]]}))


def test_the_flags_and_their_parts(command, tmp_path):
    (new := tmp_path / "new.csv").write_text("group,note\ntrt1,a\nctrl,b\n")
    flags = (
        "--formula",
        "log(weight) ~ group",
        "--means",
        "group",
        "--back",
        "--ratios",
        "--variances",
    )
    flags += "--contrasts", "group", "--adjust", "tukey", "--predict", new, "--residuals"
    files = "--report", tmp_path / "r.html", "--output", tmp_path / "o.csv"
    status, text, _ = command("regress", "example:plants", *flags, *files, "--json")
    found = json.loads(text)
    assert status == 0 and len(found["residuals"]) == 30 and len(found["predictions"]) == 2
    assert found["means"][0]["estimate"] == pytest.approx(
        np.exp(found["predictions"][1]["estimate"])
    )
    assert {"ratios", "variances", "predictions"} < {*pd.read_csv(files[3]).part}
    assert "Biometrical Journal" in files[1].read_text("utf-8")
    assert (
        "--within goes with --by" in command("regress", "example:plants", *flags[:2], "--within")[2]
    )
