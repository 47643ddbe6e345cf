"""Time and memory with one Ray worker and with two: `.ci/isolate python benchmarks/workers.py`."""

import sys
import tempfile
from pathlib import Path

from common import additive, peak_gb, timed, write_parquet

import jaxgam

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "distributed"))

from cluster import local_ray

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, local_ray():
        write_parquet(folder, 4_000_000, 250_000)
        for workers in (1, 2):
            options = {"execution_path": "ray", "workers": workers}
            seconds, model = timed(
                lambda o=options: jaxgam.bam(additive(", bs='cr'"), folder, "poisson", **o)
            )
            print(f"{seconds:.1f} s, driver {peak_gb():.2f} GB. {model.notes_[-1]}", flush=True)
