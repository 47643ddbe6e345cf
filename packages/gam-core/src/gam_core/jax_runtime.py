"""JAX as jaxgam runs it: in float64, with a persistent cache, and without touching the user's settings."""

import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import jax
from jax._src import config  # only here can the cache's options be set for one thread
from jax.experimental.compilation_cache import compilation_cache

_compiling = threading.RLock()


def scope() -> AbstractContextManager[object]:
    """Float64, on this thread alone."""
    return jax.enable_x64(True)


def cache_folder() -> Path | None:
    """`JAXGAM_CACHE_DIR`, or the user's cache. None if it is set empty, or cannot be written."""
    stated = os.environ.get("JAXGAM_CACHE_DIR")
    try:
        folder = Path(stated or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxgam")
        if stated != "":
            folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if stated != "" and os.access(folder, os.W_OK) else None


@contextmanager
def _persistent_cache() -> Iterator[None]:
    """Our cache, unless the user has one. JAX opens one cache a process, so it is closed again afterwards."""
    folder = cache_folder()
    if folder is None or config.compilation_cache_dir.value is not None:
        yield
        return
    with config.compilation_cache_dir(str(folder)), config.persistent_cache_min_compile_time_secs(0.0):
        compilation_cache.reset_cache()
        try:
            yield
        finally:
            compilation_cache.reset_cache()


class Compiled:
    """`jax.jit(function)`, whose first `n_static` arguments are constants. Call it inside `scope`."""

    def __init__(self, function: Callable[..., object], n_static: int) -> None:
        self._function, self._n_static = jax.jit(function, static_argnums=range(n_static)), n_static
        self.signatures: set[Hashable] = set()

    def __call__(self, *arguments: object) -> Any:
        leaves = jax.tree.leaves(arguments[self._n_static :])
        signature = arguments[: self._n_static], tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        if signature in self.signatures:
            return self._function(*arguments)
        with _compiling, _persistent_cache():
            result = self._function(*arguments)
        self.signatures.add(signature)
        return result
