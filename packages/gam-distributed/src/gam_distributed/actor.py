"""What runs in each Ray worker.

A call names all that it needs. So a worker that Ray has just restarted, with nothing, can answer it too.
"""

import contextvars
import os
import sys
import time
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import ray
from ray import cloudpickle

from gam_core.blas import single_threaded_blas
from gam_core.errors import collect_notes
from gam_core.scratch import scratch_space
from gam_core.spool import spooling
from gam_distributed.manifest import check_versions


class Process(NamedTuple):
    """`node` is Ray's identifier."""

    host: str
    pid: int
    node: str


class Answer(NamedTuple):
    """`result` is pickled, so that its arrays arrive as the driver's own. `peak` is in bytes."""

    result: bytes
    notes: list[str]
    process: Process
    peak: int


class Worker:
    """Holds one share of the files, and what it last made of them."""

    def __init__(self, share: object, threads: int, on_gpu: bool, versions: dict[str, str]) -> None:
        os.environ["JAXGAM_NUM_THREADS"] = str(threads)
        if not on_gpu:
            os.environ.update(CUDA_VISIBLE_DEVICES="", JAX_PLATFORMS="cpu")
        self._share, self._unchecked, self._made = share, versions, list[tuple[ray.ObjectRef, Any]]()
        self._context, self._resources = contextvars.Context(), ExitStack()
        for resource in (scratch_space(), spooling()):
            self._context.run(self._resources.enter_context, resource)

    def pulse(self) -> float:
        """The processor time used so far. It is called on a second thread, while the first is busy."""
        return time.process_time()

    def run(self, function: bytes, steps: list[ray.ObjectRef]) -> Answer:
        """`function` of the share, once that has been through the functions in the manifests of `steps`."""
        return self._context.run(self._run, function, steps)

    def _run(self, function: bytes, steps: list[ray.ObjectRef]) -> Answer:
        if self._unchecked:
            check_versions(self._unchecked)
            self._unchecked = {}
        with collect_notes() as notes, np.errstate(all="ignore"), single_threaded_blas():
            result = cloudpickle.dumps(cloudpickle.loads(function)(self._after(steps)), protocol=4)
        here = Process(ray.util.get_node_ip_address(), os.getpid(), ray.get_runtime_context().get_node_id())
        return Answer(result, notes, here, _peak_memory())

    def _after(self, steps: list[ray.ObjectRef]) -> object:
        value = self._share
        for j, step in enumerate(steps):
            if j >= len(self._made) or self._made[j][0] != step:
                del self._made[j:]
                self._made.append((step, ray.get(step).open()(value)))
            value = self._made[j][1]
        return value


def _peak_memory() -> int:
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
