"""Searches along the wall of a region, against a search over the wall itself."""

import numpy as np
import pytest
from scipy import optimize, stats

import hola
from benchmarks import two_peaks


def test_an_interval_from_a_correlation_on_its_wall():
    """The score leaves out the wall's push. The end is checked by a search over T = uuᵀ."""
    y = np.array([[0.9, -1.1], [0.1, 0.2], [-0.8, 0.7], [0.5, -0.4], [-1.2, 1.5], [0.2, -0.3]])
    noise = 0.1 * np.eye(2)
    model = hola.Model(
        {"T": hola.covariance(2)},
        distribution=lambda p, d: hola.MultivariateNormal(0, p["T"] + noise),
    )
    fit = model.fit({"y": y})
    upper = fit.confint("T[0,0]", method="r").upper
    loss = lambda b: (
        -stats.multivariate_normal(cov=np.outer(*[[upper**0.5, b]] * 2) + noise).logpdf(y).sum()
    )
    best = optimize.minimize_scalar(loss, bounds=(-5, 0), options={"xatol": 1e-9})
    assert fit.status == hola.Status.BOUNDARY
    assert fit.loglik + best.fun == pytest.approx(two_peaks.CUT, abs=1e-6)  # the barrier's share
