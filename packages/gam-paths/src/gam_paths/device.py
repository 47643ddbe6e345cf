"""Blocks on a JAX device, with each kernel compiled as a whole.

Blocks are padded to one of a few sizes, so that a new number of rows compiles nothing.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from gam_core import Family, Observations
from gam_core.arrays import Array, namespace
from gam_core.derivatives import require_jax
from gam_core.jax_runtime import scope
from gam_core.paths.dense import DenseBlock
from gam_core.paths.storage import Storage
from gam_core.problem import Problem, RowBlock
from gam_core.protocols.path import Kernel, Sums
from gam_core.threads import sum_results

BLOCK_SIZES = (512, 4096, 32768, 262144)
BLOCK_ENTRIES = 1 << 24

Bounds = tuple[tuple[int, int], ...]
Padded = tuple[np.ndarray, Observations]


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
def compiled(kernel: Kernel) -> Kernel:
    """`kernel` as a compiled function of (family, bounds, X, obs, *arguments)."""

    def on_device(family: Family, bounds: Bounds, X: Array, obs: Observations, *arguments: object) -> Sums:
        return kernel(family, DeviceBlock(X, obs, bounds), *arguments)

    return jax.jit(on_device, static_argnums=(0, 1))


def padded_rows(n_rows: int, n_coef: int) -> int:
    """The size of every block: the least that holds all rows in a few, unless a block would be too large."""
    allowed = [size for size in BLOCK_SIZES if size * n_coef <= BLOCK_ENTRIES] or [BLOCK_SIZES[0]]
    return next((size for size in allowed if 4 * size >= n_rows), allowed[-1])


def pad_block(block: DenseBlock, size: int) -> Padded:
    """X and the observations, filled out to `size` with weightless copies of the last row."""
    n = len(block.X)
    rows = np.minimum(np.arange(size), n - 1)
    obs = block.obs.take(rows)
    return np.ascontiguousarray(block.X[rows]), obs._replace(
        weights=np.where(np.arange(size) < n, obs.weights, 0.0)
    )


def total_on_host(
    kernel: Kernel,
    family: Family,
    blocks: Iterable[Padded],
    slices: Sequence[slice],
    arguments: Sequence[object],
) -> Sums:
    """For a kernel that JAX cannot trace."""
    return sum_results(kernel(family, DenseBlock(X, obs, slices), *arguments) for X, obs in blocks)


def find_device(device: "jax.Device | str | None") -> "jax.Device | str":
    """A JAX device from itself, a platform's name or None; or the reason why it will not do."""
    require_jax("A device")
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


def free_memory(device: jax.Device) -> float:
    """The bytes left on an accelerator. It is infinite for a CPU, whose memory the router checks itself."""
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", np.inf) - stats.get("bytes_in_use", 0)


class DeviceStorage(Storage[Padded, Padded]):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.block_rows = padded_rows(problem.rows.n_rows, self.design.n_coef)
        self._bounds = tuple((own.start, own.stop) for own in self.design.predictor_slices)
        self._device = find_device(problem.options.get("device"))

    def evaluate(self, rows: RowBlock, first: int) -> Padded:
        block = pad_block(DenseBlock.evaluate(self.design, rows), self.block_rows)
        with scope():
            return jax.device_put(block, self._device)

    def store(self, evaluated: Padded) -> Padded:
        return evaluated

    def apply(self, kernel: Kernel, stored: Padded, arguments: tuple[object, ...]) -> Sums:
        if not getattr(kernel, "traceable", True):
            blocks = [jax.device_get(stored)]
            return total_on_host(kernel, self.family, blocks, self.design.predictor_slices, arguments)
        with scope():
            sent = jax.device_put(arguments, self._device)
            return tuple(map(np.array, compiled(kernel)(self.family, self._bounds, *stored, *sent)))

    def notes(self) -> tuple[str, ...]:
        return (f"The passes ran on the JAX device {self._device}.",)
