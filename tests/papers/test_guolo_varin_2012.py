"""The metaLik paper: diuretics and BCG. Six-digit figures are from hand-derived formulas."""

import pytest
from common import META, REGRESSION, bcg, printed, studies

import hola


def test_diuretics():
    fit = META.fit(studies("diuretics"))
    assert fit.params["beta"] == printed("-0.517068")
    assert fit.params["tau2"] == printed("0.238565")
    assert fit.test("beta", method="r").statistic == printed("-2.109958")
    assert fit.test("beta").statistic == printed("-1.845513")
    assert tuple(fit.confint("beta")) == (printed("-1.063768"), printed("0.043373"))
    # The exact upper end is −0.112494, which the paper's numerical Hessian rounds the other way.
    assert tuple(fit.confint("beta", method="wald")) == pytest.approx((-0.922, -0.113), abs=6e-4)
    assert tuple(fit.confint("beta", method="r")) == (printed("-0.983"), printed("-0.0484"))
    assert fit.test("beta", method="r", alternative="less").pvalue == printed("0.0174")
    assert fit.test("beta", alternative="less").pvalue == printed("0.0325")


@pytest.mark.parametrize(
    ("data", "figures"),
    [
        (bcg(), "-0.015419 0.167556 -2.120249 -1.816351 -0.031461 0.001459"),
        (
            studies("bcg", lambda table: table.latitude.abs()),
            "-0.032722 0.003998 -3.495519 -2.375677 -0.053591 -0.006383",
        ),
    ],
)
def test_bcg(data, figures):
    fit = REGRESSION.fit(data)
    r, rstar = (fit.test("beta[1]", method=method).statistic for method in ("r", "rstar"))
    found = [
        fit.params["beta"][1],
        fit.params["tau2"],
        r,
        rstar,
        *fit.confint("beta[1]", method="rstar"),
    ]
    assert found == [printed(figure) for figure in figures.split()]


@pytest.mark.parametrize(
    ("name", "formula", "pvalue"),
    [("diuretics", None, 0.022), ("bcg", "y ~ latitude", 0.0), ("bcg", "y ~ abs(latitude)", 0.968)],
)
def test_bootstrap_score_test(name, formula, pvalue):
    found = hola.meta.analyse(f"example:{name}", formula, methods="dl").heterogeneity
    # Three standard errors of the paper's 1,000 draws.
    assert found.score_pvalue_squared == pytest.approx(
        pvalue, abs=0.001 + 3 * (pvalue * (1 - pvalue) / 1000) ** 0.5
    )


def test_move_to_fixed_effects_is_an_option():
    asked = {"formula": "y ~ abs(latitude)", "methods": "rstar"}
    assert hola.meta.analyse("example:bcg", **asked).recommended == "rstar"
    result = hola.meta.analyse("example:bcg", fixed_if_homogeneous=True, **asked)
    assert result.heterogeneity.score_pvalue == pytest.approx(0.084, abs=0.012)  # 3 MC errors
    row = result.methods[result.recommended]
    assert list(result.coefficients.values()) == [printed("0.3949"), printed("-0.03310")]
    assert [row.statistic, row.lower, row.upper, row.se] == [
        *map(printed, ("-11.75", "-0.0386", "-0.0276", "0.00282"))
    ]
