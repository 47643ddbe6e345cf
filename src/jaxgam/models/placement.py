"""The options that say where the rows are and what computes on them."""

import re

from gam_core import InputError, registry
from gam_core.protocols.cluster import ClusterPath
from jaxgam.checks import count, positive
from jaxgam.pipeline.read import Cluster

UNITS = {"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 2**10, "mib": 2**20, "gib": 2**30}


def path_options(device: object, mesh: object, chunk_size: int | str | None = None) -> dict[str, object]:
    """Those that were given."""
    options = {
        "device": device,
        "mesh": mesh,
        "chunk_size": None if chunk_size is None else _chunk(chunk_size),
    }
    return {name: value for name, value in options.items() if value is not None}


def cluster_for(path: str, workers: int | None, timeout: float) -> Cluster | None:
    chosen, timeout = None if path == "auto" else registry.get("path", path), positive("timeout", timeout)
    if chosen is not None and issubclass(chosen, ClusterPath):
        return Cluster(chosen, count("workers", workers or 1), timeout)
    if workers is not None:
        raise InputError("workers= goes with execution_path='ray'.")
    return None


def _chunk(size: int | str) -> tuple[str, int]:
    if not isinstance(size, str):
        return "rows", count("chunk_size", size)
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*([a-z]+)\s*", size.lower())
    if not found or found[2] not in UNITS or not float(found[1]):
        raise InputError(f"chunk_size must be a number of rows, or a size such as '256MB'; not {size!r}.")
    return "bytes", int(float(found[1]) * UNITS[found[2]])
