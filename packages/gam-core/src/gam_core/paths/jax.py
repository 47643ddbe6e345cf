"""The `jax` path: X on a JAX device, with each kernel compiled as a whole.

Blocks are padded to one of a few sizes, so that a new number of rows compiles nothing.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gam_core.arrays import Array, namespace
from gam_core.derivatives import require_jax
from gam_core.paths.dense import DenseBlock, dense_cost
from gam_core.problem import Problem
from gam_core.protocols.family import Observations
from gam_core.protocols.path import Cost, ExecutionPath
from gam_core.threads import ordered_map, sum_results

BLOCK_SIZES = (512, 4096, 32768, 262144)
BLOCK_ENTRIES = 1 << 24
COMPILE_SECONDS = 3.0

Bounds = tuple[tuple[int, int], ...]


class DeviceBlock(NamedTuple):
    """Rows of X under `jax.jit`. Predictor k has the columns from `bounds[k][0]` up to `bounds[k][1]`."""

    X: Array
    obs: Observations
    bounds: Bounds

    def product(self, b: Array) -> Array:
        return namespace(self.X).stack([self.X[:, first:last] @ b[first:last] for first, last in self.bounds])

    def transpose_product(self, v: Array) -> Array:
        return namespace(self.X).concatenate([row @ X for row, X in zip(v, self._parts())])

    def gram(self, w: Array) -> Array:
        parts = list(enumerate(self._parts()))
        upper = {(k, j): left.T @ (right * w[k, j][:, None]) for k, left in parts for j, right in parts[k:]}
        return namespace(self.X).block(
            [[upper[k, j] if k <= j else upper[j, k].T for j, _ in parts] for k, _ in parts]
        )

    def leverage(self, M: Array) -> Array:
        xp, pairs = namespace(self.X), list(zip(self._parts(), self.bounds))
        return xp.array(
            [
                [((left @ M[a:b, c:d]) * right).sum(axis=1) for right, (c, d) in pairs]
                for left, (a, b) in pairs
            ]
        )

    def _parts(self) -> list[Array]:
        return [self.X[:, first:last] for first, last in self.bounds]


@cache
def compiled(kernel: Callable[..., tuple[Any, ...]]) -> Any:
    """`kernel` as a compiled function of (family, bounds, X, obs, *arguments)."""
    from gam_core.jax_runtime import Compiled

    def on_device(
        family: Any, bounds: Bounds, X: Array, obs: Observations, *arguments: Any
    ) -> tuple[Any, ...]:
        return kernel(family, DeviceBlock(X, obs, bounds), *arguments)

    return Compiled(on_device, 2)


def padded_rows(n_rows: int, n_coef: int) -> int:
    """The size of every block: the least that holds all rows in a few, unless a block would be too large."""
    allowed = [size for size in BLOCK_SIZES if size * n_coef <= BLOCK_ENTRIES] or [BLOCK_SIZES[0]]
    return next((size for size in allowed if 4 * size >= n_rows), allowed[-1])


def pad_block(block: DenseBlock, size: int) -> tuple[np.ndarray, Observations]:
    """X and the observations, filled out to `size` with weightless copies of the last row."""
    n = len(block.X)
    rows = np.minimum(np.arange(size), n - 1)
    obs = block.obs.take(rows)
    return np.ascontiguousarray(block.X[rows]), obs._replace(
        weights=np.where(np.arange(size) < n, obs.weights, 0.0)
    )


def total_on_host(
    kernel: Callable[..., Any], family: Any, blocks: Iterator[Any], slices: Any, arguments: Any
) -> tuple[Any, ...]:
    """For a kernel that JAX cannot trace. Each block is X and its observations, as NumPy arrays."""
    return sum_results(kernel(family, DenseBlock(X, obs, slices), *arguments) for X, obs in blocks)


def find_device(device: Any) -> Any:
    """A JAX device from itself, a platform's name or None; or the reason why it will not do."""
    require_jax("A device")
    import jax

    if device is None or isinstance(device, str):
        try:
            device = jax.devices(device)[0]
        except RuntimeError:
            return f"JAX has no {device!r} device here; it has {sorted({d.platform for d in jax.devices()})}"
    if not isinstance(device, jax.Device):
        return f"device must be a JAX device or a platform name such as 'gpu', not {device!r}"
    return (
        device if device.platform in ("cpu", "gpu", "cuda", "rocm") else f"a {device.platform} has no float64"
    )


def free_memory(device: Any) -> float:
    """The bytes left on an accelerator. It is infinite for a CPU, whose memory the router checks itself."""
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", np.inf) - stats.get("bytes_in_use", 0)


class JaxPath(ExecutionPath):
    """Holds the whole model matrix on one device."""

    name = "jax"
    automatic = False
    accepts = chosen_by = frozenset({"device"})

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        if not problem.family.independent_rows:
            return f"the rows of the {problem.family.name} family are not independent"
        device = find_device(problem.options.get("device"))
        if isinstance(device, str):
            return device
        seconds, memory = dense_cost(problem)
        held = 8.0 * problem.rows.n_rows * (problem.design.n_coef + 4)
        if held > free_memory(device):
            return f"the model matrix needs {held / 1e9:.1f} GB, which {device} does not have"
        return Cost(COMPILE_SECONDS + 2 * seconds, memory + (held if device.platform == "cpu" else 0))

    def __init__(self, problem: Problem) -> None:
        import jax

        from gam_core.jax_runtime import scope

        self._family, self._slices = problem.family, problem.design.predictor_slices
        self._bounds = tuple((own.start, own.stop) for own in self._slices)
        self._device = find_device(problem.options.get("device"))
        with scope():
            self._blocks = [jax.device_put(block, self._device) for block in self._host_blocks(problem)]

    def total(self, kernel: Callable[..., tuple[Any, ...]], *arguments: Any) -> tuple[Any, ...]:
        import jax

        from gam_core.jax_runtime import scope

        if not getattr(kernel, "traceable", True):
            return total_on_host(
                kernel, self._family, map(jax.device_get, self._blocks), self._slices, arguments
            )
        with scope():
            sent = jax.device_put(arguments, self._device)
            results = (compiled(kernel)(self._family, self._bounds, *block, *sent) for block in self._blocks)
            return sum_results(tuple(map(np.array, result)) for result in results)

    def notes(self) -> tuple[str, ...]:
        return (f"The passes ran on the JAX device {self._device}.",)

    def close(self) -> None:
        self._blocks = []

    @staticmethod
    def _host_blocks(problem: Problem) -> Iterator[tuple[np.ndarray, Observations]]:
        size = padded_rows(problem.rows.n_rows, problem.design.n_coef)
        return ordered_map(
            lambda rows: pad_block(DenseBlock.evaluate(problem.design, rows), size), problem.rows.blocks(size)
        )
