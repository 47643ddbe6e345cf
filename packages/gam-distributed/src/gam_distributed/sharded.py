"""The `sharded` path: the `jax` path with its rows split over the devices of a mesh."""

from typing import TYPE_CHECKING

from gam_core import InputError
from gam_core.paths.dense import coupled
from gam_core.paths.residence import StoredPath, has_room
from gam_core.problem import PathOptions, Problem
from gam_core.protocols.cluster import PeerPath, Peers
from gam_core.protocols.path import Cost
from gam_paths.jax_path import device_cost

if TYPE_CHECKING:
    from jax import Device

    from gam_distributed.shards import MeshStorage

MAX_TRAFFIC_RATIO = 10


def _processes(options: PathOptions) -> set[int]:
    """Those that have a device of the mesh."""
    import jax

    mesh = options.get("mesh")
    is_mesh = isinstance(mesh, jax.sharding.Mesh)
    return (
        {device.process_index for device in options["mesh"].devices.flat}
        if is_mesh
        else {jax.process_index()}
    )


def _devices(problem: Problem) -> "list[Device]":
    """This process's."""
    import jax

    mesh = problem.options.get("mesh")
    return jax.local_devices() if mesh is None else list(mesh.local_devices)


def _free(devices: "list[Device]") -> float | None:
    from gam_paths.device import free_memory

    return min((free for free in map(free_memory, devices) if free is not None), default=None)


def too_much_traffic(problem: Problem, n_devices: int) -> str | None:
    share, traffic = StoredPath.held_bytes(problem) / n_devices, 16.0 * problem.design.n_coef**2
    if n_devices == 1 or traffic <= max(MAX_TRAFFIC_RATIO * share, 1e8):
        return None
    return (
        f"each pass would send {traffic / 1e9:.2g} GB of p-by-p sums for {share / 1e9:.2g} GB of rows "
        "a device; with so many coefficients, use the dense or the sparse path"
    )


class ShardedPath(StoredPath, PeerPath):
    """Uses every device of `mesh`, whatever its axes; or every device of this process."""

    name = "sharded"
    automatic = False
    chosen_by = frozenset({"mesh"})
    accepts = chosen_by | {"chunk_size"}

    @classmethod
    def peers(cls, options: PathOptions) -> Peers | None:
        import jax

        from gam_distributed.peers import JaxPeers

        processes = _processes(options)
        if processes == {jax.process_index()}:
            return None
        if len(processes) < jax.process_count():
            raise InputError("A mesh must have the devices of this process alone, or some of every process.")
        return JaxPeers()

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        import jax

        from gam_paths.device import find_device

        mesh = problem.options.get("mesh")
        if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
            return f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}"
        if _processes(problem.options) != {jax.process_index()} and not problem.rows.spread:
            return "the mesh has devices of other processes, which gamm and update cannot use"
        devices = _devices(problem)
        count = len(devices) if mesh is None else mesh.size
        refusal = next((found for found in map(find_device, devices) if isinstance(found, str)), None)
        refusal = refusal or coupled(problem) or too_much_traffic(problem, count)
        return refusal or device_cost(problem, count, _free(devices), cls.holds(problem))

    @classmethod
    def holds(cls, problem: Problem) -> bool:
        devices = _devices(problem)
        free = _free(devices)
        return has_room(problem, cls.held_bytes(problem), None if free is None else free * len(devices))

    @classmethod
    def holds_matrix(cls, problem: Problem) -> bool:
        return True

    @classmethod
    def storage(cls, problem: Problem) -> "MeshStorage":
        from gam_distributed.shards import MeshStorage

        return MeshStorage(problem, _devices(problem))
