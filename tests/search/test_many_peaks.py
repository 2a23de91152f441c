"""Fits with many peaks from the default starts, against grids in NumPy."""

from unittest import mock

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import LINEAR, ROOT, linear_data
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import hola
from benchmarks import outliers
from hola import Status
from hola._inference import peaks

TIMES, GRID = np.arange(114.0), np.linspace(0.01, 0.49, 4801)


def wave(p, d):
    angle = 2 * np.pi * p["f"] * d["t"]
    return hola.Normal(p["m"] + p["a"] * jnp.cos(angle) + p["b"] * jnp.sin(angle), var=p["v"])


REALS = dict.fromkeys("mab", hola.real())
WAVE = hola.Model({"f": hola.between(0.01, 0.49), **REALS, "v": hola.positive()}, distribution=wave)


def signal(size, seed):
    noise = np.random.default_rng(seed).normal(size=114)
    return {"t": TIMES, "y": size * np.cos(2 * np.pi * 0.2 * TIMES) + noise}


def profile(y, frequencies):
    angles = 2 * np.pi * np.ravel(frequencies)[:, None] * TIMES
    X = np.stack([1 + 0 * angles, np.cos(angles), np.sin(angles)], axis=2)
    squares = y @ y - np.sum((y @ np.linalg.qr(X)[0]) ** 2, axis=1)
    return -57 * (np.log(2 * np.pi * squares / 114) + 1)


@pytest.mark.parametrize(("size", "seed"), [(1.5, 1), (0.4, 0), (0.4, 3)])
def test_the_highest_peak_and_every_accepted_one(size, seed):
    data = signal(size, seed)
    fit, heights = WAVE.fit(data), profile(data["y"], GRID)
    assert fit.status == Status.OK
    assert 0 <= fit.loglik - heights.max() < 0.01  # the grid's spacing
    pieces = np.array(fit.confint("f", method="r").pieces)
    inside = np.any((pieces[:, :1] <= GRID) & (pieces[:, 1:] >= GRID), axis=0)
    assert np.array_equal(inside, 2 * (fit.loglik - heights) <= 3.841459)


def test_too_many_peaks_for_the_starts_are_flagged_and_a_scan_mends_that(monkeypatch):
    monkeypatch.setattr(peaks, "_MOST_STARTS", 64)
    data = signal(0.4, 3)
    with pytest.warns(hola.HolaWarning, match="several peaks.*hola.scan"):
        assert WAVE.fit(data).status == Status.SEVERAL_PEAKS
    start = lambda d: {"f": hola.scan(GRID[::12])}
    scanned = hola.Model(WAVE.params, distribution=wave, start=start).fit(data)
    assert scanned.status == Status.OK and scanned.loglik >= profile(data["y"], GRID).max()


def test_a_fit_with_one_peak_tries_no_further_start():
    with mock.patch.object(peaks, "_highest") as further:
        LINEAR.fit(linear_data())
    assert not further.called


@pytest.mark.long
def test_a_variance_of_0_does_not_hide_its_range():
    table = pd.read_csv(ROOT / "examples" / "data" / "topo.csv")
    places = table[["x", "y"]]
    field = lambda p, d: p["s"] * jnp.exp(-((d["R"] / p["range"]) ** 2)) + p["v"] * np.eye(52)
    params = {"m": hola.real(), "range": hola.positive()} | dict.fromkeys("sv", hola.nonnegative())
    law = lambda p, d: hola.MultivariateNormal(p["m"] + jnp.zeros(52), field(p, d))
    fit = hola.Model(params, distribution=law).fit({"y": table.z, "R": cdist(places, places)})
    assert fit.loglik == pytest.approx(-243.604, abs=5e-4)  # nlme's gls, to its printed digits


def test_a_good_start_is_not_lost_for_want_of_a_variance():
    x = np.linspace(400, 500, 35)
    bump = lambda b, x: b[0] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2)
    y = 0.4 * np.exp(-0.5 * ((x - 451) / 4) ** 2) + np.random.default_rng(0).normal(0, 0.005, 35)
    law = lambda p, d: hola.Normal(bump(p["b"], d["x"]), var=p["var"])
    model = hola.Model({"b": hola.real(3), "var": hola.positive()}, distribution=law)
    found = model.fit({"x": x, "y": y}, start={"b": [0.3, 5.0, 450.0]}).params["b"]
    assert np.abs(found) == pytest.approx([0.4, 4, 451], abs=0.1)  # three standard errors or more


def test_a_nan_is_never_sound():
    fit = LINEAR.fit(linear_data())
    broken = lambda found, *_: (found.statistic * np.nan, found.mc_error)
    with mock.patch("hola._inference.questions.pvalue", broken), pytest.warns(hola.HolaWarning):
        assert fit.test("var", 1.0).status == Status.NOT_CONVERGED


def test_outliers_do_not_hide_the_highest_peak_of_a_heavy_tailed_model():
    """With a start on the outliers' own line, and a log-likelihood that shows no units."""

    def loglik(p, d):
        return hola.StudentT(1.0, p["a"] + p["b"] * d["x"], p["s"]).log_prob(d["y"]).sum()

    params = {"a": hola.real(), "b": hola.real(), "s": hola.positive()}
    model = hola.Model(params, loglik=loglik, start=lambda d: {"a": 0.0, "b": -1.2, "s": 1.0})
    rng, hidden = np.random.default_rng(0), 0
    for data in (outliers.drawn(rng) for _ in range(12)):
        x, y = data.values()
        loss = lambda t, x=x, y=y: -stats.cauchy.logpdf(y, t[0] + t[1] * x, np.exp(t[2])).sum()
        own, other = (-optimize.minimize(loss, [0, b, 0]).fun for b in (-1.2, 1.0))
        hidden += other > own + 0.01
        assert model.fit(data).loglik > max(own, other) - 1e-6
    assert hidden > 2
