"""The direct route to an interval, and what its speed is for."""

import numpy as np
import pytest
from common import (
    LINEAR,
    META,
    SAME,
    carefully,
    counting,
    linear_data,
    random_studies,
)
from scipy import stats

import hola
from benchmarks import two_peaks
from hola._api.summary import summarised
from hola._intervals import direct, ends

BATCH = random_studies(5, 300)


@pytest.mark.parametrize("method", ["r", "rstar", "bartlett"])
@pytest.mark.parametrize("interest", ["beta", "tau2"])
def test_the_two_routes_agree_on_a_batch(interest, method):
    fits = META.fit_many(BATCH, ["y", "v"])
    with hola.toolkit.collect_warnings():
        found, careful = (route(lambda: fits.confint(interest, method=method)) for route in ROUTES)
    # The guard's own tolerance is 1e-4 in the statistic, and it may stop at another point.
    assert np.r_[tuple(found)] == pytest.approx(np.r_[tuple(careful)], abs=1e-5)
    assert np.array_equal(
        found.status & ~hola.Status.BOUNDARY, careful.status & ~hola.Status.BOUNDARY
    )


ROUTES = (lambda work: work(), carefully)


FALLING_BACK = {
    "tau2 jumps to another peak": (
        [3.912, 0.055, 0.112, -0.051, 0.294, -0.101, -0.278, 0.101],
        [0.7895, 0.0127, 3.1099, 0.0058, 0.2964, 0.3319, 0.4075, 0.0041],
        -0.3,
    ),
    "tau2 leaves 0": (
        [-0.303, 0.058, 0.93, 0.134, -0.939, -0.207, 0.023, -0.312],
        [0.184, 0.134, 0.339, 0.024, 0.423, 0.124, 0.31, 0.093],
        0.245,
    ),
}


@pytest.mark.parametrize("model", [META, META.frozen()], ids=["careful pass", "quick pass"])
@pytest.mark.parametrize("case", FALLING_BACK)
def test_an_interval_takes_in_the_values_where_rstar_falls_back(case, model):
    y, v, accepted = FALLING_BACK[case]
    fit = model.fit({"y": y, "v": v})
    lower, upper = fit.confint("beta")
    assert fit.test("beta", accepted).pvalue > 0.05 and lower < accepted < upper


def test_an_easy_summary_scans_nothing_and_is_exact(monkeypatch):
    data, scans = linear_data(400), counting(monkeypatch, ends, "scan")
    fit = LINEAR.fit(data)
    batches = counting(monkeypatch, direct, "solve_ends")
    records = summarised(fit, "r", 0.95).records
    assert not scans and [call[0].estimate.count for call in batches] == [3, 1]
    # In a normal linear model r² = n log(1 + (ψ̂ − ψ)² / (RSS · [(XᵀX)⁻¹]_ψψ)).
    beta, (rss,), *_ = np.linalg.lstsq(data["X"], data["y"])
    spread = rss * np.linalg.inv(data["X"].T @ data["X"]).diagonal()
    half = np.sqrt(spread * np.expm1(stats.chi2.ppf(0.95, 1) / 400))
    assert [r["upper"] for r in records[:3]] == pytest.approx(beta + half, **SAME)
    assert [r["pvalue"] for r in records[:3]] == pytest.approx(
        stats.chi2.sf(400 * np.log1p(beta**2 / spread), 1), rel=1e-5, abs=0
    )


@pytest.mark.parametrize("name", list(two_peaks.CASES)[:2])
def test_ends_against_a_dense_scan_with_two_peaks(name):
    with hola.toolkit.collect_warnings():
        found = two_peaks.compare(two_peaks.CASES[name], 80, np.random.default_rng(1))
    assert found["with two peaks"] > 3 and found["hola"] == found["its scan alone"] == 0


def test_a_second_peak_past_a_deep_valley_is_in_the_interval():
    case, rng = two_peaks.CASES["normal mixture of 1,100 values"], np.random.default_rng(0)
    half = rng.normal(size=549)  # mirrored, so that swapping the labels costs only the last two
    data = {"y": np.r_[half, 2.5 - half, 0.0, 0.1]}
    with hola.toolkit.collect_warnings():
        ends = case.model.fit(data).confint("a", method="r")
    edges = np.ravel(ends.pieces)
    fall = two_peaks.profile(case, data, np.r_[ends.estimate, edges])
    assert len(edges) == 4 and fall[0] - fall[1:] == pytest.approx(
        two_peaks.CUT, abs=0.01
    )  # its grid


def test_a_second_peak_that_no_start_leads_to_is_found_by_the_far_probe():
    rng = np.random.default_rng(0)  # the data sets of `make stress`
    for case in two_peaks.CASES.values():
        sets = [case.draw(rng) for _ in range(int(1000 * case.share))]
    with hola.toolkit.collect_warnings():
        ends = case.model.fit(sets[78]).confint("a", method="r")
    top, end = two_peaks.profile(case, sets[78], np.r_[ends.estimate, ends.lower])
    assert ends.lower < 0 < 0.6 < ends.estimate
    assert top - end == pytest.approx(two_peaks.CUT, abs=0.01)  # its grid
