"""The `ray` path: `sharded` across Ray workers, each with its own files.

Ray places them, and JAX computes.
"""

from collections.abc import Sequence
from typing import Any

from gam_core.problem import Problem
from gam_core.protocols.cluster import ClusterPath, Workers
from gam_core.protocols.path import Cost, Kernel, Sums
from gam_distributed.cost import split_cost
from gam_distributed.manifest import Manifest


class RayPath(ClusterPath):
    """The engine runs on the driver, and sees only all-reduced sums."""

    name = "ray"

    @classmethod
    def start_workers(cls, shares: Sequence[object], timeout: float) -> Workers:
        from gam_distributed.workers import RayWorkers

        return RayWorkers(shares, timeout)

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        rows: Any = problem.rows
        if not hasattr(rows, "workers"):
            return "its workers read their own files, so call bam with a folder or a list of files"
        shares = [n / count / rows.n_rows for n, (count, _) in zip(rows.counts, rows.workers.devices)]
        n_devices = sum(count for count, _ in rows.workers.devices)
        free = min(
            free / (share * n_devices) for share, (_, free) in zip(shares, rows.workers.devices) if share
        )
        return split_cost(problem, n_devices, free, on_host=False)

    def __init__(self, problem: Problem) -> None:
        from gam_paths.device import padded_rows

        rows: Any = problem.rows
        self._workers, self._counts = rows.workers, rows.counts
        longest = max(-(-n // count) for n, (count, _) in zip(rows.counts, self._workers.devices))
        size = padded_rows(longest, problem.design.n_coef)
        manifest = Manifest.of((problem.design, problem.family))
        self._workers.run(lambda _, actor: actor.load.remote(manifest, size, -(-longest // size)))

    def total(self, kernel: Kernel, *arguments: object) -> Sums:
        answer = self._workers.run(lambda rank, actor: actor.total.remote(kernel, arguments, rank == 0))[0]
        return tuple(part.copy() for part in answer)  # Ray's arrays are read-only

    def notes(self) -> tuple[str, ...]:
        peaks = self._workers.run(lambda _, actor: actor.peak_memory.remote())
        held = "; ".join(f"{n:,} rows in {peak / 1e9:.2f} GB" for n, peak in zip(self._counts, peaks))
        return (f"{len(peaks)} Ray worker(s) held {held}.",)
