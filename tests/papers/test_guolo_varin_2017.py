"""The number of studies: anaesthesia and meat, by every method."""

import pytest
from common import META, REGRESSION, printed, studies

import hola

KEYS = ["dl", "hk", "wald", "r", "rstar", "bartlett", "reml", "permutation"]


def test_anaesthesia():
    fit = META.fit(studies("anaesthesia"))
    assert list(fit.params.values()) == [printed("-1.316781"), printed("2.305532")]
    assert fit.test("beta", method="r").statistic == printed("-1.664365")
    assert fit.test("beta").statistic == printed("-1.410305")
    assert tuple(fit.confint("beta")) == (printed("-3.486215"), printed("0.803495"))
    assert fit.se["beta"] == printed("0.688491")
    assert fit.vcov("expected")[0, 0] ** 0.5 == printed("0.688171")


def test_meat():
    fit = REGRESSION.fit(studies("meat", lambda table: table.type == "processed"))
    assert [fit.params["beta"][1], fit.params["tau2"]] == [printed("0.106341"), printed("0.008504")]
    assert fit.test("beta[1]", method="r").statistic == printed("1.671392")
    assert fit.test("beta[1]", method="rstar").statistic == printed("1.456392")
    assert tuple(fit.confint("beta[1]", method="rstar")) == (
        printed("-0.050339"),
        printed("0.277907"),
    )


def test_anaesthesia_pvalues():
    result = hola.meta.analyse("example:anaesthesia", methods=KEYS)
    paper = [0.00727, 0.17044, 0.05580, 0.09604, 0.15846, 0.14441, 0.08695, 0.125]
    # The paper's optimiser stops in the fifth decimal.
    assert [row.pvalue for row in result.methods.values()] == pytest.approx(paper, abs=3e-5)
    assert any("out of reach" in note for note in result.notes)


def test_meat_pvalues():
    *found, permutation = (
        row.pvalue
        for row in hola.meta.analyse("example:meat", "y ~ type", methods=KEYS).methods.values()
    )
    # The data are a reconstruction, good to about three decimals. The Bartlett value is Lawley's:
    # the paper's 0.1170 depends on the units of y.
    assert found == pytest.approx(
        [0.0543, 0.1459, 0.0820, 0.0946, 0.1454, 0.12988, 0.1113], abs=5e-4
    )
    assert found[5] == printed("0.12988")
    assert permutation == pytest.approx(0.146, abs=0.04)  # 3 errors of 1,000 and 1,999 draws
