"""A local Ray that stays on loopback."""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock


@contextmanager
def local_ray(cpus=2):
    """Without `ray_bootstrap_config.yaml` in its home, a Ray head contacts cloud metadata addresses."""
    with tempfile.TemporaryDirectory() as home:
        (Path(home) / "ray_bootstrap_config.yaml").write_text("min_workers: 0\n")
        switches = (
            "RAY_USAGE_STATS_ENABLED",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER",
            "RAY_ENABLE_UV_RUN_RUNTIME_ENV",
        )
        with mock.patch.dict(os.environ, dict.fromkeys(switches, "0") | {"HOME": home, "XLA_FLAGS": ""}):
            import ray

            ray.init(
                "local",
                num_cpus=cpus,
                num_gpus=0,
                include_dashboard=False,
                object_store_memory=200_000_000,
                _node_ip_address="127.0.0.1",
            )
            try:
                yield ray
            finally:
                ray.shutdown()
