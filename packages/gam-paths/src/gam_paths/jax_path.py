"""The `jax` path. The router imports this module for every large model, so JAX waits."""

from typing import TYPE_CHECKING

from gam_core.paths.dense import coupled, dense_cost
from gam_core.paths.residence import Held
from gam_core.problem import Problem
from gam_core.protocols.path import Cost

if TYPE_CHECKING:
    from gam_paths.device import DeviceStorage

COMPILE_SECONDS = 3.0


class JaxPath(Held):
    """Holds the whole model matrix on one device."""

    name = "jax"
    automatic = False
    accepts = chosen_by = frozenset({"device"})

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        from gam_paths.device import find_device, free_memory

        device = coupled(problem) or find_device(problem.options.get("device"))
        if isinstance(device, str):
            return device
        seconds, memory = dense_cost(problem)
        held = 8.0 * problem.rows.n_rows * (problem.design.n_coef + 4)
        if held > free_memory(device):
            return f"the model matrix needs {held / 1e9:.1f} GB, which {device} does not have"
        return Cost(COMPILE_SECONDS + 2 * seconds, memory + (held if device.platform == "cpu" else 0))

    @classmethod
    def holds_matrix(cls, problem: Problem) -> bool:
        return True

    @classmethod
    def storage(cls, problem: Problem) -> "DeviceStorage":
        from gam_paths.device import DeviceStorage

        return DeviceStorage(problem)
