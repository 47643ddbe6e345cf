"""Time and memory with one Ray worker and with two: `.ci/isolate python benchmarks/workers.py`."""

import sys
import tempfile
from functools import partial
from pathlib import Path

from common import additive, peak_gb, timed, write_parquet

import jaxgam

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "distributed"))

from cluster import local_ray

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, local_ray():
        write_parquet(folder, 5_000_000, 250_000, levels=200_000)
        for terms in ("", " + s(g, bs='re')"):
            for workers in (1, 2):
                fit = partial(jaxgam.bam, additive(", bs='cr'") + terms, folder, "poisson")
                seconds, model = timed(partial(fit, execution_path="ray", workers=workers))
                report = next(note for note in model.notes_ if "Ray worker" in note)
                print(
                    f"{terms or 'no levels'}: {seconds:.1f} s, driver {peak_gb():.2f} GB. {report}",
                    flush=True,
                )
