"""Mean and median bias reduction in meta-regression, and the Bartlett factor on the same data."""

import pytest
from common import META, REGRESSION, bcg, printed, studies

MEAT = studies("meat", lambda table: table.type == "processed")


@pytest.mark.parametrize(
    ("data", "figures"),
    [
        (studies("anaesthesia"), "2.926877 -1.487588 3.548204 -1.357331 1.300329"),
        (studies("diuretics"), "0.300794 -1.954483 0.355517 -1.844484 1.195527"),
        (bcg(), "0.224609 -1.899335 0.250935 -1.820819 1.230899"),
        (
            studies("bcg", lambda table: table.latitude.abs()),
            "0.050433 -2.874336 0.077804 -2.696985 1.536315",
        ),
        (MEAT, "0.011826 1.507703 0.013339 1.446617 1.217818"),
    ],
)
def test_penalised_fits_and_bartlett_factor(data, figures):
    model, name = (REGRESSION, "beta[1]") if "X" in data else (META, "beta")
    found = []
    for estimator in ("mean", "median"):
        fit = model.fit(data, estimator)
        found += [fit.params["tau2"], fit.test(name).statistic]
    r, corrected = (model.fit(data).test(name, method=m).statistic for m in ("r", "bartlett"))
    assert [*found, (r / corrected) ** 2] == [printed(figure) for figure in figures.split()]


@pytest.mark.parametrize(
    ("estimator", "lower", "upper", "table"),
    [
        ("ml", "0.00209", "0.02995", [0.099, 0.106, 0.044, 0.061]),
        ("mean", "0.00309", "0.04206", [0.095, 0.110, 0.050, 0.069]),
        ("median", "0.00354", "0.04768", [0.093, 0.111, 0.052, 0.072]),
    ],
)
def test_meat(estimator, lower, upper, table):
    fit = REGRESSION.fit(MEAT, estimator)
    assert tuple(fit.confint("tau2", method="r")) == (printed(lower), printed(upper))
    errors = fit.vcov("expected").diagonal()[:2] ** 0.5
    # Table 2, to its three decimals and the reconstruction's.
    assert [*fit.params["beta"], *errors] == pytest.approx(table, abs=1e-3)
