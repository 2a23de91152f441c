"""An executor shares out tests and intervals, and changes none of them."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from common import (
    META,
    SAME,
    random_studies,
)

BATCH = random_studies(5, 300)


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
