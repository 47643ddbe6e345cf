"""Whole processes that read 300 rows, fit and print a summary, beside Rscript.

python benchmarks/first_fit.py
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import simulate, timed

TERMS = "~ s(a) + s(b)"
FAMILIES = {"poisson": "y", "nb": "y", "tw": "amount", "betar": "share", "scat": "amount"}


def best_of_three(command, folder):
    """Numba's cache is an empty folder, so any compiling would count."""
    surroundings = {**os.environ, "NUMBA_CACHE_DIR": folder}
    return min(
        timed(lambda: subprocess.run(command, check=True, capture_output=True, env=surroundings))[0]
        for _ in range(3)
    )


if __name__ == "__main__":
    data, rng = simulate(300, "nb"), np.random.default_rng(1)
    data = data.assign(amount=data["y"] * rng.gamma(4, 0.25, 300), share=rng.beta(2 + data["y"], 4))
    print("| family | jaxgam (s) | Rscript (s) |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "rows.csv"), index=False)
        for family, response in FAMILIES.items():
            ours = f"import jaxgam; print(jaxgam.gam('{response} {TERMS}', '{path}', '{family}').summary())"
            theirs = (
                f"library(mgcv); summary(gam({response} {TERMS}, {family}(), read.csv('{path}'), method = "
                "'REML'))"
            )
            times = [
                best_of_three(call, folder)
                for call in ([sys.executable, "-c", ours], ["Rscript", "-e", theirs])
            ]
            print(f"| `{family}` | {times[0]:.1f} | {times[1]:.1f} |")
