"""The `ray` path: each worker has its own files, and the driver adds up their sums."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gam_core import InputError, registry
from gam_core.arrays import Symmetric
from gam_core.paths.dense import ChunkedPath, DenseStorage
from gam_core.paths.residence import StoredPath
from gam_core.penalties import PenaltySet
from gam_core.problem import Problem
from gam_core.protocols.cluster import ClusterPath, Workers
from gam_core.protocols.path import Cost, Kernel, Solver, Sums
from gam_core.router import route
from gam_paths.jax_path import JaxPath


class _DenseShares(StoredPath):
    """Dense blocks, held by a worker that has room."""

    name = "ray"

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        return ChunkedPath.estimate(problem)

    @classmethod
    def storage(cls, problem: Problem) -> DenseStorage:
        return DenseStorage(problem)


class RayPath(ClusterPath):
    """The workers store their blocks as the sparse path does, or as dense ones, on a GPU if they have one."""

    name = "ray"
    accepts = frozenset({"chunk_size"})
    streams = True

    @classmethod
    def start_workers(cls, shares: Sequence[object], timeout: float) -> Workers:
        from gam_distributed.workers import RayWorkers

        return RayWorkers(shares, timeout)

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        if not problem.rows.spread:
            return "its workers read their own files, so give bam, lmer or glmer a folder or some files"
        try:
            return route(problem, lean=True).cost
        except InputError as error:
            return str(error).rstrip(".")

    @classmethod
    def solver(cls, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None = None) -> Solver:
        if isinstance(gram, np.ndarray):
            return _DenseShares.solver(penalties, gram, aliased)
        return registry.get("path", "iterative").quicker_solver(penalties, gram, aliased)

    def __init__(self, problem: Problem) -> None:
        if (chosen := route(problem, lean=True).path).name in ("sparse", "iterative"):
            self._path = chosen(problem)
        elif problem.rows.on_gpus:
            self._path = JaxPath(replace(problem, options={**problem.options, "device": "gpu"}))
        else:
            self._path = _DenseShares(problem)

    def total(self, kernel: Kernel, *arguments: object) -> Sums:
        return self._path.total(kernel, *arguments)

    def notes(self) -> tuple[str, ...]:
        return self._path.notes()

    def close(self) -> None:
        self._path.close()
