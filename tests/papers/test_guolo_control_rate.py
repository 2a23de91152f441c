"""Control rate regression on the hypertension trials, whose τ̂² is on the boundary."""

import pytest
from common import CONTROL, SAME, hypertension, printed

import hola


def test_hypertension():
    rows = hola.meta.control_rate("example:hypertension").methods
    wls, ml = rows["wls"], rows["wald"]
    assert [wls.estimate, wls.se, wls.statistic] == [
        *map(printed, ("0.60973", "0.10892", "-3.58308"))
    ]
    assert [ml.estimate, ml.se, ml.tau2] == [printed("0.687258"), printed("0.081012"), 0]
    assert rows["r"].statistic == printed("-2.344871")
    assert rows["rstar_observed"].statistic == printed("-1.260954")
    assert rows["rstar"].statistic == printed("-1.98190")
    assert rows["rstar"].status == hola.Status.BOUNDARY


def test_bootstrap_sides_with_the_default_rule():
    test = CONTROL.fit(hypertension()).test("beta1", 1, "bootstrap", replicates=4000)
    assert test.pvalue == pytest.approx(0.035, abs=0.017)  # 3 errors of a difference, each 0.004
    assert test.failed < 40


def test_the_ratio_form_is_the_same_model():
    rate, ratio = CONTROL.fit(hypertension()), CONTROL.fit(hypertension("ratio"))
    assert ratio.params["beta1"] + 1 == pytest.approx(rate.params["beta1"], **SAME)
    assert ratio.test("beta1", 0).statistic == pytest.approx(
        rate.test("beta1", 1).statistic, **SAME
    )
