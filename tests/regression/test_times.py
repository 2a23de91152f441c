"""A formula's ar1() term, against the dense covariance matrix of the same series."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hola

pytestmark = pytest.mark.long


def covariance(p, a, b, step=1.0):
    var, rho = (p[f"{name}(ar1(t | g))"] for name in ("var", "rho"))
    lags = np.abs(a.t.to_numpy()[:, None] - b.t.to_numpy()) / step
    return var * rho**lags * (a.g.to_numpy()[:, None] == b.g.to_numpy())


def drawn(lengths, gaps):
    rng = np.random.default_rng(4)
    times = np.concatenate([rng.choice(gaps, n).cumsum() for n in lengths])
    data = pd.DataFrame({"g": np.repeat(range(len(lengths)), lengths), "t": times})
    truth = {"var(ar1(t | g))": 2.0, "rho(ar1(t | g))": 0.8}
    whole = covariance(truth, data, data, np.median(gaps)) + 0.5 * np.eye(len(data))
    return data.assign(y=np.linalg.cholesky(whole) @ rng.normal(size=len(data)))


def fitted(data):
    return hola.regress("y ~ ar1(t | g)", data)


def test_the_unit_the_origin_and_the_type_of_time_do_not_matter():
    data = drawn([20] * 3, [1])
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(91 * data.t, "D")
    visits = pd.Categorical.from_codes(data.t - 1, [f"w{k}" for k in range(20)])
    plain = fitted(data)
    for t in 90 * data.t, 2000 + data.t / 12, dates, visits:
        assert fitted(data.assign(t=t)).theta == pytest.approx(plain.theta, rel=1e-9)


@pytest.mark.parametrize(
    ("lengths", "gaps"),
    [([20] * 3, [1, 1, 1, 2]), ([20] * 3, [61.0, 90.5, 90.5, 90.5, 124.0]), ([40] + [2] * 20, [1])],
    ids=["gaps", "continuous", "one long series"],
)
def test_the_likelihood_and_the_forecasts(lengths, gaps):
    data, step = drawn(lengths, gaps), np.median(gaps)
    fit = fitted(data)
    p, mean = fit.params, fit.params["beta"][0]
    whole = covariance(p, data, data, step) + p["var"] * np.eye(len(data))
    dense = stats.multivariate_normal(np.full(len(data), mean), whole).logpdf(data.y)
    assert fit.loglik == pytest.approx(dense, rel=1e-9)
    new = pd.DataFrame({"g": [0, 0, 0, 1, 1, 99], "t": step * np.array([-2, 7, 45, 2, 30, 3])})
    given = mean + covariance(p, new, data, step) @ np.linalg.solve(whole, data.y - mean)
    assert fit.predict(new, effects=True).estimate == pytest.approx(given, rel=1e-7)
