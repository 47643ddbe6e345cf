"""Rows spread over the devices of a mesh, which may belong to several processes."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import chain, islice, repeat

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gam_core.jax_runtime import scope
from gam_core.paths.dense import DenseBlock
from gam_core.problem import Design, Rows
from gam_core.protocols.family import Family, Observations
from gam_core.protocols.path import Kernel, Sums
from gam_core.threads import ordered_map
from gam_paths.device import Bounds, DeviceBlock, Padded, pad_block, total_on_host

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


class Shards:
    """This process's rows, in `n_rounds` blocks of `size` for each of its devices.

    Weightless rows fill them.
    """

    def __init__(
        self,
        design: Design,
        family: Family,
        rows: Rows,
        devices: Sequence[jax.Device],
        size: int,
        n_rounds: int,
    ) -> None:
        self._mesh, self._family = Mesh(np.ravel(devices), (AXIS,)), family
        self._slices, own = design.predictor_slices, self._mesh.local_devices
        self._bounds = tuple((columns.start, columns.stop) for columns in self._slices)
        X, obs = pad_block(DenseBlock.evaluate(design, rows.sample().take(slice(1))), size)
        filler = X, obs._replace(weights=0 * obs.weights)
        real = ordered_map(
            lambda block: pad_block(DenseBlock.evaluate(design, block), size), rows.blocks(size)
        )
        blocks: Iterator[tuple[np.ndarray, Observations]] = chain(real, repeat(filler))
        with scope():
            self._rounds = [self._spread(list(islice(blocks, len(own)))) for _ in range(n_rounds)]
        if next(blocks) is not filler:
            raise AssertionError("there are more blocks of rows than rounds")

    def total(self, kernel: Kernel, *arguments: object) -> Sums:
        """The sum over every device of every process, by one all-reduce."""
        with scope():
            if getattr(kernel, "traceable", True):
                sent, sums = jax.tree.map(self._replicate, arguments), None
                for block in self._rounds:
                    part = _local(kernel, self._mesh)(self._family, self._bounds, block, sent)
                    sums = part if sums is None else jax.tree.map(jax.numpy.add, sums, part)
            else:
                own = range(len(self._mesh.local_devices))
                sums = self._spread(
                    [
                        total_on_host(kernel, self._family, self._fetch(j), self._slices, arguments)
                        for j in own
                    ]
                )
            return tuple(np.array(part.addressable_data(0)) for part in _all_reduce(self._mesh)(sums))

    def _fetch(self, device: int) -> Iterator[Padded]:
        return (
            jax.tree.map(lambda part: np.asarray(part.addressable_data(device))[0], block)
            for block in self._rounds
        )

    def _spread(self, each: Sequence[Sums]) -> Sums:
        """One array tree for each local device, as a global tree with the devices on a first axis."""

        def join(*parts: np.ndarray) -> jax.Array:
            placed = [
                jax.device_put(np.asarray(part)[None], d) for part, d in zip(parts, self._mesh.local_devices)
            ]
            shape = self._mesh.size, *np.shape(parts[0])
            return jax.make_array_from_single_device_arrays(shape, NamedSharding(self._mesh, SPLIT), placed)

        return jax.tree.map(join, *each)

    def _replicate(self, value: np.ndarray) -> jax.Array:
        copies = [jax.device_put(np.asarray(value), device) for device in self._mesh.local_devices]
        return jax.make_array_from_single_device_arrays(
            np.shape(value), NamedSharding(self._mesh, WHOLE), copies
        )
