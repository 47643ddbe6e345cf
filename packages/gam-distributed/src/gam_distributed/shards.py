"""Each block of rows split over this process's devices."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from operator import itemgetter

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gam_core.jax_runtime import scope
from gam_core.paths.dense import DenseBlock
from gam_core.paths.storage import Storage
from gam_core.problem import Problem, RowBlock
from gam_core.protocols.family import Family
from gam_core.protocols.path import Kernel, Sums
from gam_core.threads import sum_results
from gam_paths.device import Bounds, DeviceBlock, Padded, bounds_of, pad_block, rows_on_each

AXIS = "rows"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


@cache
def _local(kernel: Kernel, mesh: Mesh) -> Kernel:
    """Each device's own result, stacked on a first axis. It sends nothing."""

    def run(family: Family, bounds: Bounds, block: Padded, arguments: tuple[object, ...]) -> Sums:
        def on_device(block: Padded, arguments: tuple[object, ...]) -> Sums:
            X, obs = jax.tree.map(lambda part: part[0], block)
            results = kernel(family, DeviceBlock(X, obs, bounds), *arguments)
            return tuple(jax.numpy.asarray(result)[None] for result in results)

        return jax.shard_map(on_device, mesh=mesh, in_specs=(SPLIT, WHOLE), out_specs=SPLIT, check_vma=False)(
            block, arguments
        )

    return jax.jit(run, static_argnums=(0, 1))


@cache
def _all_reduce(mesh: Mesh) -> Callable[..., Sums]:
    def on_device(results: Sums) -> Sums:
        return jax.tree.map(lambda part: jax.lax.psum(part[0], AXIS) if part.size else part[0], results)

    return jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=SPLIT, out_specs=WHOLE, check_vma=False))


class MeshStorage(Storage[Padded]):
    """A block's arrays have the devices on a first axis. Weightless rows fill it."""

    def __init__(self, problem: Problem, devices: Sequence[jax.Device]) -> None:
        super().__init__(problem)
        self._mesh = Mesh(np.array(devices), (AXIS,))

    def prepare(self, problem: Problem, streamed: bool) -> None:
        self.block_rows = self._mesh.size * rows_on_each(problem, self._mesh.size, streamed)

    def store(self, rows: RowBlock, first: int) -> Padded:
        X, obs = pad_block(DenseBlock.evaluate(self.design, rows), self.block_rows)
        dealt = [slice(j, None, self._mesh.size) for j in range(self._mesh.size)]
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *((X[own], obs.take(own)) for own in dealt))
        with scope():
            return jax.device_put(stacked, NamedSharding(self._mesh, SPLIT))

    def apply(self, kernel: Kernel, stored: Padded, arguments: tuple[object, ...]) -> Sums:
        if not getattr(kernel, "traceable", True):
            whole, slices = jax.device_get(stored), self.design.predictor_slices
            each = (jax.tree.map(itemgetter(j), whole) for j in range(self._mesh.size))
            return sum_results(kernel(self.family, DenseBlock(X, obs, slices), *arguments) for X, obs in each)
        with scope():
            sent = jax.device_put(arguments, NamedSharding(self._mesh, WHOLE))
            return jax.block_until_ready(
                _local(kernel, self._mesh)(self.family, bounds_of(self.design), stored, sent)
            )

    def sum(self, shares: Iterable[Sums]) -> Sums:
        """Each device adds up its own shares, and one all-reduce ends the pass."""
        with scope():
            sums = sum_results(shares)
            return (
                tuple(map(np.array, _all_reduce(self._mesh)(sums)))
                if isinstance(sums[0], jax.Array)
                else sums
            )

    def notes(self) -> tuple[str, ...]:
        whose = "Each process's" if jax.process_count() > 1 else "The"
        return (f"{whose} rows were split over {self._mesh.size} JAX device(s).",)
