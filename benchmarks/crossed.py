"""How the cost of crossed groups beside a smooth grows with the rows and the levels.

    python benchmarks/crossed.py [MILLIONS_OF_ROWS...]

There is a user for every 100 rows, and an item for every 250. Each size runs in a new process.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxgam


def simulate(n):
    rng, users, items = np.random.default_rng(0), n // 100, n // 250
    user, item, x = rng.integers(0, users, n, np.int32), rng.integers(0, items, n, np.int32), rng.random(n)
    y = rng.normal(np.sin(6 * x) + rng.normal(0, 0.5, users)[user] + rng.normal(0, 0.4, items)[item])
    labels = {"user": (user, range(users)), "item": (item, range(items))}
    return pd.DataFrame({"x": x, "y": y} | {k: pd.Categorical.from_codes(*v) for k, v in labels.items()})


def measure(n):
    data, seconds = simulate(n), []

    def timed(call, *arguments, **options):
        start = time.perf_counter()
        result = call(*arguments, **options)
        seconds.append(time.perf_counter() - start)
        return result

    model = timed(jaxgam.lmer, "y ~ s(x, bs='cr') + (1 | user) + (1 | item)", data)
    timed(lambda: str(model.summary()))
    timed(model.random_effects)
    timed(model.predict, data[:100_000], se_fit=True)
    with tempfile.TemporaryDirectory() as folder:
        timed(model.save, Path(folder, "model"))
        timed(jaxgam.load, Path(folder, "model"))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    cells = [f"{n:,}", f"{n // 100:,} by {n // 250:,}", model.execution_path_]
    print(
        "|",
        " | ".join(
            [*cells, *(f"{value:.2g}" if value < 10 else f"{value:.0f}" for value in (*seconds, gigabytes))]
        ),
        "|",
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        measure(int(float(sys.argv[2]) * 1e6))
    else:
        print(
            "| rows | levels | path | fit | summary | `random_effects` | 100,000 predictions with errors | "
            "save | load | GB |"
        )
        print("| --- " * 10 + "|", flush=True)
        for millions in sys.argv[1:] or ["2", "20"]:
            subprocess.run([sys.executable, __file__, "--one", millions], check=True)
