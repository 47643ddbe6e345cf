"""What a fit costs when its rows are split over devices."""

from gam_core.paths.dense import PASSES, coupled, dense_cost
from gam_core.problem import Problem
from gam_core.protocols.path import Cost
from gam_paths.jax_path import COMPILE_SECONDS

BYTES_PER_SECOND = 1e9
MAX_TRAFFIC_RATIO = 10


def split_cost(problem: Problem, n_devices: int, free: float, on_host: bool) -> Cost | str:
    """`free` is the memory of the fullest device.

    `on_host` says that the devices share this process's memory.
    """
    if refusal := coupled(problem):
        return refusal
    n, p = problem.rows.n_rows, problem.design.n_coef
    held, traffic = 8.0 * n * (p + 4), 16.0 * p * p
    needed = held / n_devices + 4 * traffic
    if needed > free:
        return (
            f"each of {n_devices} device(s) needs {needed / 1e9:.2g} GB, and one has {free / 1e9:.2g} GB free"
        )
    if n_devices > 1 and traffic > max(MAX_TRAFFIC_RATIO * held / n_devices, 1e8):
        return (
            f"each pass would send {traffic / 1e9:.2g} GB of p-by-p sums for {held / n_devices / 1e9:.2g} GB "
            "of "
            "rows a device; with so many coefficients, use the dense or the sparse path"
        )
    whole, fixed = dense_cost(problem), dense_cost(problem, n_rows=0)
    seconds = 2 * (whole.seconds - fixed.seconds) / n_devices + PASSES * traffic / BYTES_PER_SECOND
    return Cost(COMPILE_SECONDS + fixed.seconds + seconds, fixed.memory + held * on_host)
