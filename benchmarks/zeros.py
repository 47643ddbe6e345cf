"""jaxgam beside glmmTMB, for extra zeros and for a long series of random effects.

    python benchmarks/zeros.py [--rscript PATH]

Each time is that of a second fit in a new process, with its standard errors; R's long fits run once. The gap
is the difference in the log-likelihood.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

ZEROS = "y ~ x + f + (1 | site)", "nbinom2", "~ z"
SERIES = "y ~ x + ar1(0 + factor(time) | site)", "poisson", "~ 0"
CASES = {
    "zero-inflated, small": (600, 25, ZEROS),
    "zero-inflated": (100_000, 2_000, ZEROS),
    "ar1, 1,000 times": (10_000, 10, SERIES),
    "ar1, 4,000 times": (40_000, 10, SERIES),
}
IN_R = """suppressWarnings(library(glmmTMB)); a <- commandArgs(TRUE); d <- read.csv(a[1])
fit <- function() system.time(m <<- glmmTMB(as.formula(a[2]), d, a[3], as.formula(a[4])))[[3]]
seconds <- fit(); if (seconds < 5) seconds <- fit(); cat(seconds, format(logLik(m)[1], digits = 12))"""
MAX_TIMES_IN_R = 1000


def rows_of(n, sites, model):
    rng, (site, when) = np.random.default_rng(0), np.divmod(np.arange(n), n // sites)
    x, z, f = rng.normal(size=n), rng.normal(size=n), rng.integers(3, size=n)
    if model is SERIES:
        y = rng.poisson(
            np.exp(1 + 0.4 * x + np.convolve(rng.normal(0, 0.3, n + 49), 0.8 ** np.arange(50), "valid"))
        )
    else:
        mu = np.exp(1 + 0.4 * x + 0.3 * f + rng.normal(0, 0.6, sites)[site])
        y = rng.negative_binomial(2, 2 / (2 + mu)) * (rng.logistic(0.8 * z - 1) < 0)
    return pd.DataFrame({"y": y, "x": x, "z": z, "f": np.array(list("abc"))[f], "site": site, "time": when})


def measure(file, formula, family, ziformula):
    import jaxgam

    rows = pd.read_csv(file)
    for _ in range(2):
        start = time.perf_counter()
        model = jaxgam.glmer(formula, rows, family, ziformula=ziformula, use_hessian=True)
        model.summary()
    print(time.perf_counter() - start, model.log_likelihood_)


def numbers(*command):
    return [
        float(word)
        for word in subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--one", nargs=4, help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.one:
        sys.exit(measure(*asked.one))
    print("| case | rows | sites | jaxgam (s) | glmmTMB (s) | ratio | gap |\n" + "| --- " * 7 + "|")
    for name, (n, sites, model) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            rows_of(n, sites, model).to_csv(file := Path(folder, "rows.csv"), index=False)
            ours, beside = numbers(sys.executable, __file__, "--one", file, *model), "| |"
            if n // sites <= MAX_TIMES_IN_R:
                theirs = numbers(asked.rscript, "-e", IN_R, file, *model)
                beside = f"{theirs[0]:.2g} | {theirs[0] / ours[0]:.2g} | {abs(ours[1] - theirs[1]):.0g}"
        print(f"| {name} | {n:,} | {sites:,} | {ours[0]:.2g} | {beside} |", flush=True)
