"""Blocks on a JAX device, with each kernel compiled as a whole.

Blocks are padded to one of a few sizes, so that a new number of rows compiles nothing.
"""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from gam_core import Family, InputError, Observations
from gam_core.arrays import Array, namespace
from gam_core.derivatives import require_jax
from gam_core.jax_runtime import scope
from gam_core.paths.dense import DenseBlock
from gam_core.paths.storage import Storage, chunk_rows
from gam_core.problem import Design, Problem, RowBlock
from gam_core.protocols.path import Kernel, Sums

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


def bounds_of(design: Design) -> Bounds:
    return tuple((own.start, own.stop) for own in design.predictor_slices)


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


def rows_on_each(problem: Problem, n_devices: int, streamed: bool) -> int:
    """The rows that each device has of a block."""
    size = padded_rows(-(-problem.rows.n_rows // n_devices), problem.design.n_coef)
    if not streamed:
        return size
    most = -(-chunk_rows(problem, size * n_devices) // n_devices)
    return max((fixed for fixed in BLOCK_SIZES[:-1] if fixed <= min(size, most)), default=most)


def pad_block(block: DenseBlock, size: int) -> Padded:
    """X and the observations, filled out to `size` with weightless copies of the last row."""
    n = len(block.X)
    rows = np.minimum(np.arange(size), n - 1)
    obs = block.obs.take(rows)
    return np.ascontiguousarray(block.X[rows]), obs._replace(
        weights=np.where(np.arange(size) < n, obs.weights, 0.0)
    )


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


def free_memory(device: jax.Device) -> float | None:
    """The bytes left on an accelerator. A CPU has none of its own."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if "bytes_limit" in stats else None


class DeviceStorage(Storage[Padded]):
    """`device` is a JAX device, a platform's name or None. It is looked for where the rows are."""

    def __init__(self, problem: Problem, device: "jax.Device | str | None") -> None:
        super().__init__(problem)
        self._bounds = bounds_of(self.design)
        self._device = device

    def prepare(self, problem: Problem, streamed: bool) -> None:
        self._device = find_device(self._device)
        if isinstance(self._device, str):
            raise InputError(f"{self._device}.")
        self.block_rows = rows_on_each(problem, 1, streamed)

    def store(self, rows: RowBlock, first: int) -> Padded:
        block = pad_block(DenseBlock.evaluate(self.design, rows), self.block_rows)
        with scope():
            return jax.device_put(block, self._device)

    def apply(self, kernel: Kernel, stored: Padded, arguments: tuple[object, ...]) -> Sums:
        if not getattr(kernel, "traceable", True):
            return self._on_host(kernel, jax.device_get(stored), arguments)
        with scope():
            sent = jax.device_put(arguments, self._device)
            return tuple(map(np.array, compiled(kernel)(self.family, self._bounds, *stored, *sent)))

    def notes(self) -> tuple[str, ...]:
        return (f"The passes ran on the JAX device {self._device}.",)

    def _on_host(self, kernel: Kernel, block: Padded, arguments: tuple[object, ...]) -> Sums:
        """For a kernel that JAX cannot trace."""
        return kernel(self.family, DenseBlock(*block, self.design.predictor_slices), *arguments)
