"""A normal linear model's default, against R's lm, car's Anova and emmeans."""

import pickle

import numpy as np
import pytest
from scipy import stats

import hola

DATA = {
    "a": list("ppppqqqrrrrrq"),
    "b": list("uvuvuvvuuvvuu"),
    "x": [1, 3, 2, 5, 4, 1, 2, 6, 3, 2, 4, 1, 5],
    "y": [4.1, 6.0, 4.9, 7.7, 6.8, 5.1, 6.3, 9.4, 7.1, 5.2, 6.9, 6.0, 7.0],
}
PAIRS = {
    "id": list("abcde") * 2,
    "time": ["pre"] * 5 + ["post"] * 5,
    "y": [10, 12, 9, 14, 11, 11.9, 12.2, 11.4, 14.1, 12.6],
}


def like_r(values):
    """R printed them to nine digits or more."""
    return pytest.approx(values, rel=1e-7)


@pytest.fixture(scope="module", params=["ml", "reml"])
def fit(request):
    return hola.regress("y ~ a + x", DATA, estimator=request.param)


def test_coefficients(fit):
    table = fit.summary().to_frame()
    assert set(table.method) == {"exact"}
    assert list(table.se[:4]) == like_r([0.4198105962, 0.4313321765, 0.4111674891, 0.1051170229])
    assert list(table.pvalue[1:4]) == like_r([0.3222920462, 0.04941515792, 9.996026723e-05])
    assert list(table.lower[1:4]) == like_r([-0.524027312593, 0.002959467197, 0.455353334062])


def test_means_and_simultaneous_tests(fit):
    means, tukey = fit.means("a"), fit.contrasts("a", adjust="tukey")
    assert means.se == like_r([0.305563451, 0.304431312, 0.273102037])
    assert means.lower == like_r([5.15705359, 5.61132853, 6.16357136])
    assert tukey.pvalue == like_r([0.5677701495, 0.1121618048, 0.4948398845])
    # R's qtukey stops at 1e-4. Dunnett's test is simulated, and mvtnorm's is exact for two.
    assert tukey.lower == pytest.approx([-1.655995717, -2.081066885, -1.623240442], abs=1e-5)
    dunnett = fit.contrasts("a", adjust="dunnett").pvalue
    assert dunnett == pytest.approx([0.49524044815, 0.08575821788], abs=3e-4)


def test_a_new_observation(fit):
    band = fit.predict({"a": ["q"], "x": [7]}, kind="observation")
    assert np.ravel([*band]) == like_r([7.262590213, 10.88256627])


def test_the_variance_has_the_interval_of_chi_squared(fit):
    squares = 13 * hola.regress("y ~ a + x", DATA).params["var"]
    assert [*fit.confint("var")] == like_r(squares / stats.chi2.isf([0.025, 0.975], 9))
    assert fit.test("var", 1.0, alternative="less").pvalue == like_r(stats.chi2.cdf(squares, 9))


@pytest.mark.parametrize("coding", ["a", "C(a, contr.sum)"])
def test_terms_of_both_types(coding):
    fit = hola.regress(f"y ~ {coding} * b + x", DATA)
    second, third = (list(fit.anova(type=k).to_frame().pvalue) for k in (2, 3))
    assert second == like_r([4.508578277e-03, 0.9422325376, 1.739028523e-05, 1.464038409e-03])
    assert third == like_r([1.036443110e-02, 0.5000302260, 1.739028523e-05, 1.464038409e-03])


def test_type_3_refuses_an_empty_cell():
    fit = hola.regress("y ~ a * b", DATA, subset="a != 'q' | b != 'v'")
    with pytest.raises(hola.HolaError, match="use type=2"):
        fit.anova(type=3)
    with pytest.raises(hola.HolaError, match="2 or 3"):
        fit.anova(type=1)


def test_five_pairs_get_the_paired_t_test_on_every_route():
    y = np.array(PAIRS["y"])
    expected = like_r(stats.ttest_rel(y[:5], y[5:]).pvalue)
    fit = hola.regress("y ~ id + time", PAIRS)
    logs = hola.regress("z ~ id + time", PAIRS | {"z": np.exp(y)}, "lognormal")
    for each in fit, pickle.loads(pickle.dumps(fit)), logs:
        assert each.test("time[T.pre]").pvalue == expected
    assert fit.test(lambda p: 3 * p["beta"][5]).pvalue == expected
    assert fit.compare(hola.regress("y ~ id", PAIRS)).pvalue == expected
    assert hola.screen("~ id + time", PAIRS, y[:, None], term="time").pvalue[0] == expected


def test_what_has_no_exact_test_says_so():
    fit = hola.regress("y ~ id + time", PAIRS)
    ratio = lambda p: p["beta"][5] / p["beta"][0]
    assert fit.test(ratio).method == "restricted"
    with pytest.raises(hola.HolaError, match="normal linear model"):
        fit.test(ratio, method="exact")
