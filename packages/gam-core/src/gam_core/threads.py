"""Row blocks on a thread pool, each with single-threaded BLAS.

Small blocks on several threads beat one threaded BLAS call, and they share out the row arithmetic too.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")

_local = threading.local()


def n_threads() -> int:
    """`JAXGAM_NUM_THREADS` or `OMP_NUM_THREADS` if set, otherwise the cores that this process may use."""
    for name in ("JAXGAM_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            return max(int(os.environ[name]), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(size, "jaxgam", initializer=lambda: setattr(_local, "inside", True))


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _BlasLimit:
    """The limit is one for the whole process, so the last of several concurrent fits restores it."""

    lock = threading.Lock()
    holders = 0
    before: list[int] = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, then restore the user's setting."""
    with _BlasLimit.lock:
        if not _BlasLimit.holders:
            _BlasLimit.before = [library.get_num_threads() for library in _blas_libraries()]
            for library in _blas_libraries():
                library.set_num_threads(1)
        _BlasLimit.holders += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.holders -= 1
            if not _BlasLimit.holders:
                for library, count in zip(_blas_libraries(), _BlasLimit.before):
                    library.set_num_threads(count)


def ordered_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map` on the pool, in order. It reads only a few items ahead, so `items` may be a stream."""
    stream = iter(items)
    first = list(islice(stream, 2))
    size = n_threads() if len(first) > 1 and not getattr(_local, "inside", False) else 1
    stream = chain(_drain(first), stream)
    if size == 1:
        yield from map(function, stream)
        return
    floating_point: Any = np.geterr()

    def run(item: T) -> R:
        with np.errstate(**floating_point):
            return function(item)

    pool, pending = _pool(size, os.getpid()), deque[Future[R]]()
    with single_threaded_blas():
        try:
            for item in stream:
                pending.append(pool.submit(run, item))
                if len(pending) > 2 * size:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()


def _drain(items: list[T]) -> Iterator[T]:
    while items:
        yield items.pop(0)


def sum_results(results: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    """The item-by-item sum of tuples, in their order."""
    stream = iter(results)
    total = next(stream)
    for result in stream:
        total = tuple(a + b for a, b in zip(total, result))
    return total
