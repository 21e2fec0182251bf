"""Seeds and workers, arranged so that a result never depends on the number of workers."""

import numbers
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from robustl1.errors import OptionError

Item = TypeVar("Item")
Value = TypeVar("Value")
Seed = int | np.random.Generator | np.random.SeedSequence | None


def generator(seed: Seed) -> np.random.Generator:
    """Check ``seed``. Give each piece of work its own stream with ``generator(seed).spawn(n)``."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise OptionError(
            f"seed must be None, a non-negative integer or a numpy Generator, not {seed!r}."
        ) from None


def check_jobs(n_jobs: int | None) -> int | None:
    """Check ``n_jobs`` as joblib reads it."""
    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not whole or n_jobs == 0):
        raise OptionError(
            f"n_jobs must be None, a number of workers, or -1 for every core, not {n_jobs!r}."
        )
    return n_jobs


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _BlasLimit:
    """The limit is process-wide, so the first thread to need it sets it, and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holders: set[object] = set()
        self._limit: Any = None

    def hold(self, holder: object) -> None:
        with self._lock:
            self._holders.add(holder)
            if self._limit is None:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")

    def release(self, holder: object) -> None:
        with self._lock:
            self._holders.discard(holder)
            if not self._holders and self._limit is not None:
                self._limit.restore_original_limits()
                self._limit = None


_BLAS_LIMIT = _BlasLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For runs of many small products, which threads slow down two or three times.

    NumPy, SciPy and slycot each bring their own BLAS, and their waiting threads compete.
    """
    holder = object()
    try:
        _BLAS_LIMIT.hold(holder)
        yield
    finally:
        _BLAS_LIMIT.release(holder)


def parallel_map(
    function: Callable[[Item], Value], items: Iterable[Item], n_jobs: int | None
) -> Iterator[Value]:
    """Yield ``function(item)`` in order, on the active joblib backend (Dask included)."""
    import joblib

    workers = joblib.effective_n_jobs(check_jobs(n_jobs))
    if workers == 1:
        yield from map(function, items)
        return
    # One round at a time, so that a caller who stops early leaves no work running.
    pending = list(items)
    with joblib.Parallel(n_jobs=n_jobs) as pool:
        for start in range(0, len(pending), workers):
            yield from pool(map(joblib.delayed(function), pending[start : start + workers]))
