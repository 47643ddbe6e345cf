"""What runs in each Ray worker."""

import ipaddress
import os
import socket
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gam_core.machine import available_memory
from gam_core.problem import EvenRows, RowBlock, Rows
from gam_core.protocols.path import Kernel, Sums
from gam_distributed.manifest import Manifest, check_versions


class Worker:
    """Holds one share of the files, and later its rows on this process's devices."""

    def __init__(self, share: object, threads: int) -> None:
        os.environ["JAXGAM_NUM_THREADS"] = str(threads)
        self._share = share
        self._rows: Rows
        self._shards: Any = None

    def identify(self, versions: dict[str, str]) -> tuple[str, int]:
        import ray

        check_versions(versions)
        return ray.util.get_node_ip_address(), os.getpid()

    def pulse(self) -> float:
        """The processor time used so far. It is called on a second thread, while the first is busy."""
        return time.process_time()

    def call(self, function: Callable[..., object]) -> object:
        return function(self._share)

    def hold(self, rows: Rows) -> None:
        self._rows = rows

    def each(self, size: int, visit: Callable[[RowBlock], object]) -> list[object]:
        with np.errstate(all="ignore"):
            return list(self._rows.each(size, visit))

    def free_port(self, address: str) -> int:
        with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as probe:
            probe.bind((address, 0))
            return probe.getsockname()[1]

    def join(
        self, coordinator: str, address: str, count: int, rank: int, timeout: float
    ) -> tuple[int, float]:
        """Join `jax.distributed`. Returns the number of local devices, and the free memory of each."""
        import jax

        from gam_paths.device import free_memory

        if ipaddress.ip_address(address).is_loopback:
            _keep_collectives_on(address)
        jax.distributed.initialize(
            coordinator,
            count,
            rank,
            cluster_detection_method="deactivate",
            initialization_timeout=int(timeout) + 30,
            heartbeat_timeout_seconds=int(2 * timeout) + 30,
            coordinator_bind_address=coordinator,
        )
        devices = jax.local_devices()
        on_host = devices[0].platform == "cpu"
        return len(devices), available_memory() / len(devices) if on_host else min(map(free_memory, devices))

    def load(self, manifest: Manifest, size: int, n_rounds: int) -> None:
        import jax

        from gam_distributed.shards import Shards

        (design, family), self._shards = manifest.open(), None
        self._shards = Shards(design, family, EvenRows(self._rows, size), jax.devices(), size, n_rounds)

    def total(self, kernel: Kernel, arguments: tuple[object, ...], answer: bool) -> Sums | None:
        """Every worker ends with the same sums, so one answers for all."""
        with np.errstate(all="ignore"):
            result = self._shards.total(kernel, *arguments)
        return result if answer else None

    def peak_memory(self) -> int:
        """Resident, in bytes."""
        import resource

        return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _keep_collectives_on(address: str) -> None:
    """Gloo listens on the address of the host's name, and JAX has no setting to choose another."""
    from jax._src.lib import _jax

    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname=address)
