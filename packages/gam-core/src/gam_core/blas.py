"""Holding BLAS to one thread for a while, from any number of threads at once.

OpenBLAS on its own threads has one limit for the whole process, so the last fit to end restores it. MKL and
OpenMP builds may have a limit for each thread, which only that thread can restore.
"""

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Protocol


class Library(Protocol):
    """What threadpoolctl gives for each."""

    def get_num_threads(self) -> int: ...

    def set_num_threads(self, count: int) -> object: ...


def _set(libraries: Sequence[Library], counts: Sequence[int]) -> None:
    """threadpoolctl ignores any thread but the one that set a limit first, until that one gives way."""
    for library, count in zip(libraries, counts):
        give_way = getattr(library, "clear_controlling_thread", lambda force: None)
        give_way(force=True)
        library.set_num_threads(count)
        give_way(force=True)


def _is_shared(library: Library) -> bool:
    """Whether a limit that another thread sets shows on this one."""
    if getattr(library, "threading_layer", None) == "pthreads":
        return True
    before = library.get_num_threads()
    other = threading.Thread(target=_set, args=([library], [1 if before > 1 else 2]))
    other.start()
    other.join()
    shared = library.get_num_threads() != before
    _set([library], [before])
    return shared


class Limiter:
    def __init__(self, libraries: Sequence[Library]) -> None:
        self._shared = [library for library in libraries if _is_shared(library)]
        self._by_thread = [library for library in libraries if library not in self._shared]
        self._lock, self._holders, self._before = threading.Lock(), 0, list[int]()

    @contextmanager
    def one_thread(self) -> Iterator[None]:
        own = [library.get_num_threads() for library in self._by_thread]
        with self._lock:
            if not self._holders:
                self._before = [library.get_num_threads() for library in self._shared]
                _set(self._shared, [1] * len(self._shared))
            self._holders += 1
        try:
            _set(self._by_thread, [1] * len(own))
            yield
        finally:
            _set(self._by_thread, own)
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    _set(self._shared, self._before)


_finding = threading.Lock()


@cache
def _limiter() -> Limiter:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return Limiter(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, then restore the user's setting."""
    with _finding:
        limiter = _limiter()
    with limiter.one_thread():
        yield


def _start_again() -> None:
    """A forked child has its parent's locks, but not the threads that held them."""
    global _finding
    _finding = threading.Lock()
    _limiter.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_again)
