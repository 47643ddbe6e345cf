"""The `jax` path. The router imports this module for every large model, so JAX waits."""

from typing import TYPE_CHECKING

from gam_core.machine import n_threads
from gam_core.paths.dense import coupled, dense_cost, streaming_seconds
from gam_core.paths.residence import StoredPath, has_room
from gam_core.paths.storage import chunk_rows
from gam_core.problem import Problem
from gam_core.protocols.path import Cost

if TYPE_CHECKING:
    from gam_paths.device import DeviceStorage

COMPILE_SECONDS = 3.0


def device_cost(problem: Problem, n_devices: int, free: float | None, holds: bool) -> Cost | str:
    """`free` is the memory of the fullest device, or None if the devices share this process's."""
    p, whole, fixed = problem.design.n_coef, dense_cost(problem), dense_cost(problem, n_rows=0)
    if free is not None and (needed := 64.0 * p * p) > free:
        return f"its p-by-p sums need {needed / 1e9:.2g} GB on a device, and one has {free / 1e9:.2g} GB free"
    seconds = COMPILE_SECONDS + fixed.seconds + 2 * (whole.seconds - fixed.seconds) / n_devices
    if holds:
        return Cost(seconds, fixed.memory + (StoredPath.held_bytes(problem) if free is None else 0))
    in_hand = 24.0 * p * chunk_rows(problem, min(problem.rows.n_rows, 1 << 15)) * n_threads()
    return Cost(seconds + streaming_seconds(problem, p), fixed.memory + in_hand)


class JaxPath(StoredPath):
    """The model matrix on one device: all of it if it fits, and otherwise a block at a time."""

    name = "jax"
    automatic = False
    chosen_by = frozenset({"device"})
    accepts = chosen_by | {"chunk_size"}

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        from gam_paths.device import find_device, free_memory

        device = coupled(problem) or find_device(problem.options.get("device"))
        if isinstance(device, str):
            return device
        return device_cost(problem, 1, free_memory(device), cls.holds(problem))

    @classmethod
    def holds(cls, problem: Problem) -> bool:
        from gam_paths.device import find_device, free_memory

        device = find_device(problem.options.get("device"))
        return has_room(
            problem, cls.held_bytes(problem), None if isinstance(device, str) else free_memory(device)
        )

    @classmethod
    def holds_matrix(cls, problem: Problem) -> bool:
        return True

    @classmethod
    def storage(cls, problem: Problem) -> "DeviceStorage":
        from gam_paths.device import DeviceStorage

        return DeviceStorage(problem, problem.options.get("device"))
