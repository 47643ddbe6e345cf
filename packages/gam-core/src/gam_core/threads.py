"""Row blocks on a thread pool, each with single-threaded BLAS.

Small blocks on several threads beat one threaded BLAS call, and they share out the row arithmetic too.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, reduce
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np

from gam_core.blas import single_threaded_blas
from gam_core.machine import n_threads

T = TypeVar("T")
R = TypeVar("R")

_local = threading.local()


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(size, "jaxgam", initializer=lambda: setattr(_local, "inside", True))


def ordered_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map` on the pool, in order. It reads only a few items ahead, so `items` may be a stream."""
    stream = iter(items)
    first = list(islice(stream, 2))
    size = n_threads() if len(first) > 1 and not getattr(_local, "inside", False) else 1
    stream = chain(_drain(first), stream)
    if size == 1:
        yield from map(function, stream)
        return
    floating_point = np.geterr()

    def run(item: T) -> R:
        with np.errstate(**floating_point), single_threaded_blas():
            return function(item)

    pool, pending = _pool(size, os.getpid()), deque[Future[R]]()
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
    return reduce(add_results, results)


def add_results(first: Any, second: Any) -> Any:
    """Tuples add item by item."""
    return tuple(a + b for a, b in zip(first, second)) if isinstance(first, tuple) else first + second


def as_long_job(function: Callable[[T], R]) -> Callable[[T], R]:
    """`function`, during which `in_long_job` is true."""

    def marked(item: T) -> R:
        before, _local.long = in_long_job(), True
        try:
            return function(item)
        finally:
            _local.long = before

    return marked


def in_long_job() -> bool:
    """Whether this block is one of so many that loading Numba will pay."""
    return getattr(_local, "long", False)
