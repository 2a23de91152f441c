"""A symmetric start can lead Newton's method to a saddle, which is no estimate."""

import numpy as np
import pytest
from scipy import optimize, stats

import hola

BEFORE = np.array([0.3, -1.1, 0.8, 2.0, -0.4, 1.3, 0.1, -0.7])
GAINS = np.array([0.9, 1.2, 0.7, 1.0, 5.5, 1.4, 0.6, -2.5])
PAIRS = {"y": np.r_[BEFORE, BEFORE + GAINS], "after": [0] * 8 + [1] * 8, "pair": [*"abcdefgh"] * 2}


def profiled(gain, log_scale):
    """Each pair's own level is the best on a fine grid, which need not be the pair's middle."""
    levels, residuals = np.linspace(0, 1, 20_001)[:, None], GAINS - gain
    both = (stats.t.logpdf(x * residuals, 4, scale=np.exp(log_scale)) for x in (levels, 1 - levels))
    return sum(both).max(axis=0).sum()


def test_pairs_with_heavy_tails_reach_a_peak_or_are_told_that_there_is_none():
    with pytest.warns(hola.HolaWarning, match="without limit as 'scale' falls to 0"):
        free = hola.regress("y ~ after + pair", PAIRS, "t")
    peak = optimize.minimize(lambda x: -profiled(*x), [1.0, -1.0], method="Nelder-Mead")
    fit = free.model.fit(free.data, fixed={"df": 4})
    assert fit.status == hola.Status.OK
    assert fit.loglik == pytest.approx(-peak.fun, abs=1e-4)  # the grid's step, and SciPy's stop


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_start_between_two_mirror_peaks_goes_to_one(unit):
    """The mean is the square of `root`, so at 0 the slope in `root` is 0 whatever the rest is."""
    model = hola.Model(
        params={"root": hola.real(), "var": hola.positive()},
        distribution=lambda p, data: hola.Normal(p["root"] ** 2, var=p["var"]),
        start=lambda data: {"root": 0.0, "var": data["y"].var()},
    )
    y = unit * np.array([[3.0, 5.0, 4.5, 3.5], [8.0, 10.0, 9.5, 8.5]])
    fits = model.fit_many({"y": y})
    assert fits.params["root"] ** 2 == pytest.approx(y.mean(axis=1), rel=1e-7)
    assert not fits.status.any()
