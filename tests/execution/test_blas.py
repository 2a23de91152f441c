"""BLAS's threads are held while a kernel runs, and then given back."""

import threadpoolctl

from hola._execution import blas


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
