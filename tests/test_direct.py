"""The direct route to an interval, and what its speed is for."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from common import (
    LINEAR,
    META,
    SAME,
    carefully,
    linear_data,
    member,
    random_studies,
    simulated,
    studies,
)
from scipy import optimize, stats

import hola
from benchmarks import two_peaks
from hola._core import interval, moments
from hola._execution import blas
from hola._families import inversion
from hola.meta._grouped import robust

BATCH = random_studies(5, 300)


def counting(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


@pytest.mark.parametrize("method", ["r", "rstar", "bartlett"])
@pytest.mark.parametrize("interest", ["beta", "tau2"])
def test_the_two_routes_agree_on_a_batch(interest, method):
    fits = META.fit_many(BATCH, ["y", "v"])
    with hola.toolkit.collect_warnings():
        direct, careful = (route(lambda: fits.confint(interest, method=method)) for route in ROUTES)
    # The guard's own tolerance is 1e-4 in the statistic, and it may stop at another point.
    assert np.r_[tuple(direct)] == pytest.approx(np.r_[tuple(careful)], abs=1e-5)
    assert np.array_equal(
        direct.status & ~hola.Status.BOUNDARY, careful.status & ~hola.Status.BOUNDARY
    )


ROUTES = (lambda work: work(), carefully)


def test_an_easy_summary_scans_nothing_and_is_exact(monkeypatch):
    data, scans = linear_data(400), counting(monkeypatch, interval, "scan")
    fit = LINEAR.fit(data)
    batches = counting(monkeypatch, interval.direct, "solve_ends")
    records = hola._results.summary.summarised(fit, "r", 0.95).records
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
    data = {"y": np.r_[rng.normal(0, 1, 552), rng.normal(2.5, 1, 548)]}
    with hola.toolkit.collect_warnings():
        ends = case.model.fit(data).confint("a", method="r")
    edges = np.ravel(ends.pieces)
    fall = two_peaks.profile(case, data, np.r_[ends.estimate, edges])
    assert len(edges) == 4 and fall[0] - fall[1:] == pytest.approx(
        two_peaks.CUT, abs=0.01
    )  # its grid


def test_draws_at_the_estimate_are_made_and_scored_once(monkeypatch):
    fit = simulated(LINEAR).fit(linear_data(), draws=2000)
    first = fit.test("beta[0]").statistic
    draws = counting(monkeypatch, moments, "draw_blocks")
    scores = counting(monkeypatch, moments, "scores_of_blocks")
    fit.confint("var"), fit.vcov("expected"), fit.test(["beta[1]"], 0.1)
    assert fit.test("beta[0]").statistic == first and not draws
    assert scores and not any(np.array_equal(at, fit._theta) for *_, at in scores)
    assert pickle.loads(pickle.dumps(fit)).test("beta[0]").statistic == first


def test_a_surface_is_the_exact_profile_and_w_star_is_near_f():
    data, first, second = linear_data(), np.linspace(-0.5, 1.5, 5), np.linspace(-1, 1, 4)
    surface = LINEAR.fit(data).profile(["beta[1]", "beta[2]"], [first, second])
    least = np.linalg.lstsq(data["X"], data["y"])[1][0]
    rest = data["y"] - first[:, None, None] * data["X"][:, 1] - second[:, None] * data["X"][:, 2]
    rss = 12 * rest.var(axis=2)
    assert surface.loglik == pytest.approx(-6 * (np.log(2 * np.pi * rss / 12) + 1), **SAME)
    assert surface.w == pytest.approx(12 * np.log(rss / least), **SAME)
    exact = stats.f.sf((rss / least - 1) * 9 / 2, 2, 9)
    assert stats.chi2.sf(surface.wstar, 2) == pytest.approx(exact, abs=0.01)  # W's is off by 0.1
    frame = surface.to_frame()
    assert frame.loc[6, ["first", "second", "w"]].tolist() == [first[1], second[2], surface.w[1, 2]]
    assert "W* over beta[1] (rows)" in str(surface)


def test_the_default_surface_holds_its_regions_and_the_plot_draws_their_edges():
    fit = META.fit(studies("diuretics"))
    surface, cut = fit.profile(["beta", "tau2"]), stats.chi2.ppf(0.95, 2)
    assert min(surface.wstar[[0, -1]].min(), surface.wstar[:, -1].min()) > cut
    for contour, method in zip(surface.plot().collections, ("rstar", "r"), strict=True):
        edge = contour.get_paths()[0].vertices
        point = edge[edge[:, 1].argmax()]
        assert fit.test(["beta", "tau2"], point, method).statistic == pytest.approx(cut, abs=0.05)


def test_surfaces_of_a_batch_and_of_a_penalised_fit():
    grids = [[0.0, 0.4], [0.1, 0.2, 0.3]]
    many = META.fit_many(random_studies(5, 3), ["y", "v"]).profile(["beta", "tau2"], grids)
    one = META.fit(member(random_studies(5, 3), 2))
    assert many.wstar[2] == pytest.approx(one.profile(["beta", "tau2"], grids).wstar, **SAME)
    assert len(many.to_frame()) == 18
    assert META.fit(member(BATCH, 0), "mean").profile(["beta", "tau2"], grids).wstar is None
    with pytest.raises(hola.HolaError, match="pair of grids"):
        one.profile(["beta", "tau2"], [0.1, 0.2])
    with pytest.raises(hola.HolaError, match="one parameter or two"):
        LINEAR.fit(linear_data()).profile(["beta"])


def test_qvalues_are_benjamini_and_hochbergs(command, tmp_path):
    data = random_studies(2, 40, 5)
    table = pd.DataFrame(
        {"gene": np.repeat(range(40), 5), "yi": data["y"].ravel(), "vi": data["v"].ravel()}
    )
    table[4:].to_csv(tmp_path / "in.csv", index=False)  # the first gene has one study, and no test
    _, printed, _ = command(
        "meta", tmp_path / "in.csv", "--by", "gene", "--output", tmp_path / "out.csv"
    )
    found = pd.read_csv(tmp_path / "out.csv")
    assert "q-value" in printed and np.isnan(found.qvalue[0]) and found.method.nunique() == 5
    for _, rows in found.groupby("method"):
        assert rows.qvalue.to_numpy() == pytest.approx(stats.false_discovery_control(rows.pvalue))
    last = hola.meta.analyse_groups(table[4:], "gene").to_dict()["groups"]["39"]["methods"]["rstar"]
    assert last["qvalue"] == pytest.approx(found.qvalue.iloc[-1])


def test_an_executor_shares_tests_and_intervals_while_it_is_open():
    class Counting(ThreadPoolExecutor):
        blocks = 0

        def submit(self, function, *arguments):
            self.blocks += len(arguments)
            return super().submit(function, *arguments)

    here = META.fit_many(BATCH, ["y", "v"])
    with Counting(2) as pool:
        fits = META.fit_many(BATCH, ["y", "v"], executor=pool)
        assert fits.confint("beta").lower == pytest.approx(here.confint("beta").lower, **SAME)
        assert pool.blocks == 64
    assert np.array_equal(fits.test("beta").pvalue, here.test("beta").pvalue)
    assert np.array_equal(pickle.loads(pickle.dumps(fits)).loglik, here.loglik)


@pytest.mark.long
def test_tests_and_intervals_on_a_dask_cluster():
    from distributed import Client, LocalCluster

    here, values = META.fit_many(BATCH, ["y", "v"]), np.linspace(0, 0.5, 300)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        fits = META.fit_many(BATCH, ["y", "v"], executor=client)
        before = cluster.scheduler.n_tasks
        test, ends = fits.test("beta", values), fits.confint("beta")
        assert cluster.scheduler.n_tasks - before >= 64
    assert test.statistic == pytest.approx(here.test("beta", values).statistic, **SAME)
    assert ends.upper == pytest.approx(here.confint("beta").upper, **SAME)
    assert np.array_equal(fits.test("beta").pvalue, here.test("beta").pvalue)


@pytest.mark.parametrize("decades", [0, 1, 4])
@pytest.mark.parametrize("rows", [20, 600])
def test_a_condensed_cluster_has_the_same_cr2(decades, rows):
    rng, whole, condensed = np.random.default_rng(0), [], []
    for n in [rows, *[4] * 8]:
        y, X = rng.normal(size=n), np.c_[np.ones(n), rng.normal(size=n)]
        diagonal = 10 ** rng.uniform(-decades, 0, n)
        loadings = np.c_[np.sqrt(diagonal), np.full(n, 0.4)]
        whole.append((y, X, np.diag(diagonal) + loadings @ loadings.T))
        condensed.append(robust.condensed(y, X, diagonal, loadings))
    assert len(condensed[0].y) < 400
    # The dense formula itself squares a condition number of up to 1e6.
    assert robust.cr2(condensed, 1) == pytest.approx(robust.cr2(whole, 1), rel=1e-5)


LIMIT = inversion._LARGEST_MEAN


@pytest.mark.parametrize(
    ("family", "exact"),
    [
        *((hola.Poisson, stats.poisson(m)) for m in (0.02, 7.0, LIMIT, LIMIT + 1)),
        *(
            (lambda n, p: hola.Binomial(n, probs=p), stats.binom(n, p))
            for n, p in [(1, 0.3), (12, 0.9), (2 * LIMIT, 0.5), (2 * LIMIT + 2, 0.5), (1e6, 1e-5)]
        ),
    ],
)
def test_counts_have_their_distribution_on_both_sides_of_the_samplers_limit(family, exact):
    import jax

    with jax.enable_x64(True):
        drawn = np.sort(family(*exact.args).sample(jax.random.key(0), (40_000,)))
    values = np.unique(drawn)
    distance = np.abs(
        np.searchsorted(drawn, values, "right") / len(drawn) - exact.cdf(values)
    ).max()
    assert distance < 1.95 / 200  # Kolmogorov's 0.1% point


def test_blas_has_one_thread_inside_a_kernel_and_its_own_number_after():
    counts = lambda: {
        x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
    }
    blas._libraries.cache_clear()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        with blas.one_thread():
            with blas.one_thread():
                pass
            assert counts() == {1}
        assert counts() == before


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
