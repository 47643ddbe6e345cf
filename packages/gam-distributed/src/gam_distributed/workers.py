"""The driver's side of the Ray workers. Ray places them, restarts one that dies, and repeats its call."""

import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import ray
from ray import cloudpickle
from ray.actor import ActorHandle
from ray.util.placement_group import PlacementGroup, placement_group, remove_placement_group
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy, PlacementGroupSchedulingStrategy

from gam_core import InputError, warn
from gam_core.errors import WorkerError, note
from gam_core.problem import Blocks, Rows
from gam_distributed.actor import Answer, Process, Worker
from gam_distributed.manifest import Manifest, installed_versions
from gam_distributed.spread import SpreadRows, Team
from gam_distributed.watch import POLL_SECONDS, Watch

T = TypeVar("T")

RESTARTS = 3
"""For each worker. One that keeps dying is more likely short of memory than unlucky."""

QUIET_SECONDS = 5.0
START_SECONDS = 60.0


class RayWorkers(Team):
    """One Ray actor for each share. If the cluster has a GPU for every worker, each takes one."""

    def __init__(self, shares: Sequence[object], timeout: float) -> None:
        if not ray.is_initialized():
            raise InputError("The ray path uses the cluster that you are connected to. Call ray.init first.")
        self.count, self._timeout, self._actors = len(shares), timeout, list[ActorHandle]()
        self.processes: dict[int, Process] = {}
        self._peaks: dict[int, int] = {}
        self._described: dict[tuple[bool, ...], str] = {}
        self.on_gpus = ray.cluster_resources().get("GPU", 0) >= self.count
        bundle = {"CPU": 1} | ({"GPU": 1} if self.on_gpus else {})
        self._group: PlacementGroup = placement_group([bundle] * self.count, strategy="SPREAD")
        try:
            self._await_room(bundle)
            self._start(shares)
        except BaseException:
            self.close()
            raise

    def call(self, function: Callable[..., T]) -> list[T]:
        return self._run(function, {rank: [] for rank in range(self.count)})

    def hold(self, whole: Rows, shares: Sequence[Rows]) -> Rows:
        self._counts = {rank: rows.n_rows for rank, rows in enumerate(shares) if rows.n_rows}
        self._rows = {rank: ray.put(Manifest.of(partial(_instead, shares[rank]))) for rank in self._counts}
        return SpreadRows(self, whole)

    def on_rows(self, function: Callable[[Rows], T]) -> list[T]:
        return self._run(function, {rank: [rows] for rank, rows in self._rows.items()})

    def on_blocks(self, hold: Callable[[Rows], Blocks]) -> Callable[[Callable[[Blocks], Any]], list[Any]]:
        step = ray.put(Manifest.of(hold))
        return partial(self._run, steps={rank: [rows, step] for rank, rows in self._rows.items()})

    def describe(self, streams: Sequence[bool]) -> str:
        shares = (
            f"{'streamed' if flag else 'held'} {n:,} rows in {self._peaks[rank] / 1e9:.2f} GB"
            for (rank, n), flag in zip(self._counts.items(), streams)
        )
        idle = [f"{self.count - len(self._counts)} had no complete row"] * (len(self._counts) < self.count)
        text = f"{self.count} Ray worker(s) {'; '.join([*shares, *idle])}."
        return self._described.setdefault(tuple(streams), text)  # one note, though the peaks may grow

    def close(self) -> None:
        for actor in self._actors:
            ray.kill(actor, no_restart=True)
        self._actors = []
        if self._group is not None:
            remove_placement_group(self._group)
            self._group = None
            self._end_unresponsive()

    def _await_room(self, bundle: dict[str, int]) -> None:
        """A waiting placement group is what asks an autoscaler for nodes."""
        if self._group.wait(min(self._timeout, QUIET_SECONDS)):
            return
        if self._timeout > QUIET_SECONDS:
            warn(f"The cluster has no room for {self.count} workers yet. Waiting up to {self._timeout:g} s.")
            if self._group.wait(self._timeout - QUIET_SECONDS):
                return
        free, cpus = (
            resources.get("CPU", 0) for resources in (ray.available_resources(), ray.cluster_resources())
        )
        raise WorkerError(
            f"Worker {min(int(free), self.count - 1)} cannot be placed: {self.count} workers each need "
            f"{bundle}. After {self._timeout:g} s the cluster has {cpus:g} CPU(s), of which {free:g} are "
            "free. Lower workers=, or raise timeout= if more nodes are on their way."
        )

    def _start(self, shares: Sequence[object]) -> None:
        largest = max(node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"])
        threads = max(int(min(ray.cluster_resources()["CPU"] // self.count, largest)), 1)
        versions = installed_versions()
        for rank, share in enumerate(shares):
            actor = ray.remote(Worker).options(
                num_cpus=1,
                num_gpus=int(self.on_gpus),
                max_concurrency=2,
                max_restarts=RESTARTS,
                max_task_retries=RESTARTS,
                scheduling_strategy=PlacementGroupSchedulingStrategy(self._group, rank),
            )
            self._actors.append(actor.remote(share, threads, self.on_gpus, versions))
        self._run(bool, {rank: [] for rank in range(self.count)}, max(self._timeout, START_SECONDS))

    def _run(
        self, function: Callable[..., T], steps: dict[int, list[ray.ObjectRef]], timeout: float | None = None
    ) -> list[T]:
        """The answers of the workers in `steps`, or a `WorkerError` if one fails or stalls."""
        sent, timeout = ray.put(cloudpickle.dumps(function, protocol=4)), timeout or self._timeout
        pending = {self._actors[rank].run.remote(sent, own): rank for rank, own in steps.items()}
        results, watch = dict[int, T](), Watch(self._actors)
        while pending:
            for task in ray.wait(list(pending), timeout=POLL_SECONDS)[0]:
                rank = pending.pop(task)
                try:
                    results[rank] = self._receive(rank, ray.get(task))
                except ray.exceptions.RayError as error:
                    raise self._explained(rank, error) from None
                watch.progressed()
            if stalled := watch.stalled(list(pending.values()), timeout):
                raise WorkerError(
                    f"{' and '.join(map(self._name, stalled))} stalled: no progress for {timeout:g} s. "
                    "If it was only slow, raise timeout=."
                )
        return [results[rank] for rank in steps]

    def _receive(self, rank: int, answer: Answer) -> Any:
        if self.processes.get(rank, answer.process) != answer.process:
            note(f"{self._name(rank)} died. Ray restarted it, and it read its files again.")
        self.processes[rank], self._peaks[rank] = answer.process, answer.peak
        for message in answer.notes:
            note(message)
        return pickle.loads(answer.result)

    def _name(self, rank: int) -> str:
        known = self.processes.get(rank)
        return f"Worker {rank}" + (f" (process {known.pid} on {known.host})" if known else "")

    def _explained(self, rank: int, error: Exception) -> WorkerError:
        cause, name = getattr(error, "cause", None), self._name(rank)
        if isinstance(cause, InputError):
            return WorkerError(f"{name}: {cause}")
        if isinstance(error, ray.exceptions.RayActorError) and cause is None:
            return WorkerError(
                f"{name} died, and {RESTARTS} restarts did not help. If memory ran out, lower chunk_size=."
            )
        return WorkerError(f"{name} failed with {type(cause or error).__name__}: {cause or error}")

    def _end_unresponsive(self) -> None:
        """A frozen process cannot obey `ray.kill`, so a task on its node ends it."""
        alive = {node["NodeID"] for node in ray.nodes() if node["Alive"]}
        tasks = [
            ray.remote(end_process)
            .options(num_cpus=0, scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False))
            .remote(pid)
            for _, pid, node in self.processes.values()
            if node in alive
        ]
        with suppress(ray.exceptions.RayError):
            ray.get(tasks, timeout=15)


def _instead(rows: Rows, share: object) -> Rows:
    return rows


def end_process(pid: int) -> None:
    """End one of the workers, if it is still there."""
    import psutil

    with suppress(psutil.Error):
        process = psutil.Process(pid)
        if process.cmdline()[:1] and process.cmdline()[0].startswith("ray::Worker"):
            process.kill()
