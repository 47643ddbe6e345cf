"""The driver's side of the Ray workers: placing them, watching them, and ending them."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import ray
from ray.actor import ActorHandle
from ray.util.placement_group import PlacementGroup, placement_group, remove_placement_group
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy, PlacementGroupSchedulingStrategy

from gam_core import InputError
from gam_core.covariates import Frame
from gam_core.errors import WorkerError
from gam_core.lazy import cached_property
from gam_core.problem import RowBlock, Rows
from gam_core.protocols.cluster import Workers
from gam_distributed.actor import Worker
from gam_distributed.manifest import installed_versions

T = TypeVar("T")
POLL_SECONDS = 0.5
BUSY_SHARE = 0.2
PLACEMENT_SECONDS = 30.0


class RayWorkers(Workers):
    """One Ray actor for each share. If the cluster has a GPU for every worker, each takes one."""

    def __init__(self, shares: Sequence[object], timeout: float) -> None:
        if not ray.is_initialized():
            raise InputError("The ray path uses the cluster that you are connected to. Call ray.init first.")
        self.count, self._timeout, self.actors = len(shares), timeout, list[ActorHandle]()
        self.names = [f"Worker {rank}" for rank in range(self.count)]
        self.places: list[tuple[str, int]] = []
        resources = ray.cluster_resources()
        if resources.get("CPU", 0) < self.count:
            raise WorkerError(
                f"Worker {int(resources.get('CPU', 0))} cannot be placed: "
                f"{self.count} workers need a CPU each, "
                f"and the cluster has {resources.get('CPU', 0):g}. Lower workers=."
            )
        bundle = {"CPU": 1} | ({"GPU": 1} if resources.get("GPU", 0) >= self.count else {})
        self._group: PlacementGroup = placement_group([bundle] * self.count, strategy="SPREAD")
        try:
            self._start(shares, bundle, resources["CPU"])
        except BaseException:
            self.close()
            raise

    def _start(self, shares: Sequence[object], bundle: dict[str, int], cpus: float) -> None:
        if not self._group.wait(min(self._timeout, PLACEMENT_SECONDS)):
            free = ray.available_resources().get("CPU", 0)
            raise WorkerError(
                f"Worker {min(int(free), self.count - 1)} cannot be placed: "
                f"{self.count} workers each need {bundle}, "
                f"and {free:g} CPU(s) are free. Lower workers=, or wait for other jobs."
            )
        largest = max(node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"])
        for rank, share in enumerate(shares):
            actor = ray.remote(Worker).options(
                num_cpus=1,
                num_gpus=bundle.get("GPU", 0),
                max_concurrency=2,
                max_restarts=0,
                scheduling_strategy=PlacementGroupSchedulingStrategy(self._group, rank),
            )
            self.actors.append(actor.remote(share, int(min(cpus // self.count, largest))))
        versions = installed_versions()
        self.places = self.run(lambda _, actor: actor.identify.remote(versions), max(self._timeout, 60.0))
        self.names = [
            f"{name} (process {pid} on {host})" for name, (host, pid) in zip(self.names, self.places)
        ]

    def run(
        self, send: Callable[[int, ActorHandle], ray.ObjectRef], timeout: float | None = None
    ) -> list[Any]:
        """Each worker's answer to `send(rank, actor)`, or a `WorkerError` if one fails or stalls."""
        tasks, timeout = [send(*pair) for pair in enumerate(self.actors)], timeout or self._timeout
        pending, results = dict(zip(tasks, range(self.count))), {}
        watch = _Watch(self.actors)
        while pending:
            for task in ray.wait(list(pending), timeout=POLL_SECONDS)[0]:
                rank = pending.pop(task)
                try:
                    results[rank] = ray.get(task)
                except ray.exceptions.RayError as error:
                    raise self._blame(rank, error, watch) from None
                watch.progressed()
            stalled = watch.stalled(list(pending.values()), timeout)
            if stalled:
                listed = " and ".join(self.names[rank] for rank in stalled)
                raise WorkerError(
                    f"{listed} stalled: no progress for {timeout:g} s. If it was only slow, raise timeout=."
                )
        return [results[rank] for rank in range(self.count)]

    def _blame(self, rank: int, error: Exception, watch: "_Watch") -> WorkerError:
        """One worker's death breaks the all-reduce of the others, who may report it first."""
        cause = getattr(error, "cause", None)
        if isinstance(cause, InputError):
            return WorkerError(f"{self.names[rank]}: {cause}")
        dead = [rank] if isinstance(error, ray.exceptions.RayActorError) else watch.dead()
        if dead:
            return WorkerError(
                f"{self.names[dead[0]]} died. It was killed, or ran out of memory, or its node was lost."
            )
        return WorkerError(
            f"{self.names[rank]} failed with {type(cause or error).__name__}: {cause or error}"
        )

    def call(self, function: Callable[..., T]) -> list[T]:
        return self.run(lambda _, actor: actor.call.remote(function))

    def hold(self, whole: Rows, shares: Sequence[Rows]) -> Rows:
        self.run(lambda rank, actor: actor.hold.remote(shares[rank]))
        return RemoteRows(self, whole, [share.n_rows for share in shares])

    @cached_property
    def devices(self) -> list[tuple[int, float]]:
        """Each worker's number of devices and their free memory, once all have joined `jax.distributed`."""
        host = self.places[0][0]
        port = self.run(lambda rank, actor: actor.free_port.remote(self.places[rank][0]))[0]
        coordinator = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        return self.run(
            lambda rank, actor: actor.join.remote(
                coordinator, self.places[rank][0], self.count, rank, self._timeout
            ),
            max(self._timeout, 30.0),
        )

    def close(self) -> None:
        for actor in reversed(self.actors):  # the coordinator goes last
            ray.kill(actor)
        self.actors = []
        if self._group is not None:
            remove_placement_group(self._group)
            self._group = None
            self._end_unresponsive()

    def _end_unresponsive(self) -> None:
        """A frozen process cannot obey `ray.kill`, so a task on its node ends it."""
        nodes = {node["NodeManagerAddress"]: node["NodeID"] for node in ray.nodes() if node["Alive"]}
        tasks = [
            ray.remote(end_process)
            .options(num_cpus=0, scheduling_strategy=NodeAffinitySchedulingStrategy(nodes[host], soft=False))
            .remote(pid)
            for host, pid in self.places
            if host in nodes
        ]
        with suppress(ray.exceptions.RayError):
            ray.get(tasks, timeout=15)


def end_process(pid: int) -> None:
    """End one of the workers, if it is still there."""
    import psutil

    with suppress(psutil.Error):
        process = psutil.Process(pid)
        if process.cmdline()[:1] and process.cmdline()[0].startswith("ray::Worker"):
            process.kill()


class _Watch:
    """Tells a slow worker from a stalled one: the first answers, and uses the processor."""

    def __init__(self, actors: Sequence[ActorHandle]) -> None:
        self._actors, self._asked = actors, dict[int, ray.ObjectRef]()
        self._begun = self._busy_at = time.monotonic()
        self._heard: dict[int, tuple[float, float]] = {}

    def progressed(self) -> None:
        self._busy_at = time.monotonic()

    def stalled(self, ranks: list[int], timeout: float) -> list[int]:
        now = time.monotonic()
        if now - self._begun < POLL_SECONDS:
            return []
        for rank in ranks:
            task = self._asked.get(rank)
            if task is not None and not ray.wait([task], timeout=0)[0]:
                continue
            with suppress(ray.exceptions.RayError):
                if task is not None:
                    used, (then, before) = ray.get(task), self._heard.get(rank, (now, 0.0))
                    self._busy_at = now if used - before > BUSY_SHARE * (now - then) else self._busy_at
                    self._heard[rank] = now, used
            self._asked[rank] = self._actors[rank].pulse.remote()
        silent = [rank for rank in ranks if now - self._heard.get(rank, (self._begun,))[0] > timeout]
        return silent or (ranks if now - self._busy_at > timeout + 4 * POLL_SECONDS else [])

    def dead(self) -> list[int]:
        found = []
        for rank, actor in enumerate(self._actors):
            try:
                ray.get(actor.pulse.remote(), timeout=10)
            except ray.exceptions.RayError:
                found.append(rank)
        return found


class RemoteRows(Rows):
    """The driver has the merged summaries. Every pass runs on the workers, and only its results come back."""

    def __init__(self, workers: RayWorkers, whole: Rows, counts: list[int]) -> None:
        self.workers, self._whole, self.counts, self.n_rows = workers, whole, counts, whole.n_rows

    def blocks(self, size: int) -> Iterator[RowBlock]:
        raise InputError("The rows of a fit on Ray stay with its workers.")

    def sample(self) -> RowBlock:
        return self._whole.sample()

    def distinct(self, variables: Sequence[str]) -> Frame:
        return self._whole.distinct(variables)

    def each(self, size: int, visit: Callable[[RowBlock], T]) -> Iterator[T]:
        answers = self.workers.run(lambda _, actor: actor.each.remote(size, visit))
        return (result for answer in answers for result in answer)
