"""Solves in threads leave the process as they found it."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import robustl1 as rl
from robustl1.runtime.parallel import one_blas_thread
from robustl1.runtime.silence import silenced


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_only_the_silenced_thread_loses_its_warnings():
    def other():
        warnings.warn("heard", stacklevel=1)

    with pytest.warns(UserWarning) as caught:
        before = list(warnings.filters)
        with silenced():
            with silenced():
                warnings.warn("dropped", stacklevel=1)
            warnings.warn("dropped", stacklevel=1)
            thread = threading.Thread(target=other)
            thread.start()
            thread.join()
        warnings.warn("after", stacklevel=1)
        assert warnings.filters == before
    assert [str(warning.message) for warning in caught] == ["heard", "after"]


def test_overlapping_blas_limits_end_with_the_last():
    with threadpool_limits(2, user_api="blas"):
        before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before


def test_solves_in_two_threads():
    P = rl.examples.multiblock()
    design = rl.L1Design(P)
    jobs = [lambda: rl.hinfsyn(P), design.solve, lambda: design.solve(taps=4, solver="clarabel")]
    alone = [job().gamma for job in jobs]
    filters, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(2) as pool:
            threads = blas_threads()
            together = list(pool.map(lambda job: job().gamma, jobs * 2))
            assert blas_threads() == threads
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == filters
    assert together == pytest.approx(alone * 2, rel=0.02)
