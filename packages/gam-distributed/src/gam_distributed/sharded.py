"""The `sharded` path: the `jax` path with its rows split over the devices of one process."""

from typing import TYPE_CHECKING, Any

from gam_core.problem import EvenRows, Problem
from gam_core.protocols.path import Cost, ExecutionPath, Kernel, Sums
from gam_distributed.cost import split_cost

if TYPE_CHECKING:
    from jax import Device


def _devices(problem: Problem) -> "list[Device] | str":
    import jax

    from gam_paths.device import find_device

    mesh = problem.options.get("mesh")
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        return f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}"
    devices = jax.local_devices() if mesh is None else list(mesh.devices.flat)
    if any(device.process_index != jax.process_index() for device in devices):
        return "the mesh has devices of other processes; for those, use the ray path"
    return next((found for found in map(find_device, devices) if isinstance(found, str)), devices)


class ShardedPath(ExecutionPath):
    """Uses every device of `mesh`, whatever its axes; or every visible device."""

    name = "sharded"
    automatic = False
    accepts = chosen_by = frozenset({"mesh"})

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        from gam_paths.device import free_memory

        devices = _devices(problem)
        if isinstance(devices, str):
            return devices
        return split_cost(problem, len(devices), min(map(free_memory, devices)), devices[0].platform == "cpu")

    @classmethod
    def holds_matrix(cls, problem: Problem) -> bool:
        return True

    def __init__(self, problem: Problem) -> None:
        from gam_distributed.shards import Shards
        from gam_paths.device import padded_rows

        devices, n = _devices(problem), problem.rows.n_rows
        each = -(-n // len(devices))
        size = padded_rows(each, problem.design.n_coef)
        n_rounds = -(-each // size)
        rows = EvenRows(problem.rows, -(-each // n_rounds))
        self._shards: Any = Shards(problem.design, problem.family, rows, devices, size, n_rounds)
        self._note = f"The rows were split over {len(devices)} JAX device(s)."

    def total(self, kernel: Kernel, *arguments: object) -> Sums:
        return self._shards.total(kernel, *arguments)

    def notes(self) -> tuple[str, ...]:
        return (self._note,)

    def close(self) -> None:
        self._shards = None
