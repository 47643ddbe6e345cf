"""Simulated rows, and measurements in a process of their own."""

import json
import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd

NAMES = ["a", "b", "c", "d"]


def signal(data):
    """A wave, a bump, a bend, and nothing in d."""
    return 0.6 * np.sin(6 * data["a"]) + np.exp(-40 * (data["b"] - 0.3) ** 2) + data["c"] ** 2 - 0.6


def simulate(n, family="gaussian", levels=0, seed=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.random(n) for name in NAMES})
    eta = signal(data).to_numpy()
    if levels:
        g, h = rng.permutation(n) % levels, rng.integers(0, 80, n)
        eta = (
            eta
            + rng.normal(0, 0.5, levels)[g]
            + rng.normal(0, 0.4, levels)[g] * data["d"]
            + rng.normal(0, 0.3, 80)[h]
        )
        data["g"], data["h"] = pd.Categorical(g), pd.Categorical(h)
    draw = {
        "gaussian": lambda: rng.normal(eta, 0.5),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "binomial": lambda: rng.logistic(eta) > 0,
        "nb": lambda: rng.negative_binomial(4, 4 / (4 + np.exp(eta))),
        "gaulss": lambda: rng.normal(eta, 0.2 + data["d"] ** 2),
    }
    return data.assign(y=draw[family]().astype(float))


def additive(arguments=""):
    return "y ~ " + " + ".join(f"s({name}{arguments})" for name in NAMES)


def timed(function):
    """The seconds, and the result."""
    begun = time.perf_counter()
    result = function()
    return time.perf_counter() - begun, result


def peak_gb():
    """The process's highest resident memory.

    Unlike `ru_maxrss`, Linux's VmHWM does not count the parent's.
    """
    try:
        with open("/proc/self/status") as status:
            return int(status.read().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_process(script, *arguments):
    """The JSON that a script prints last."""
    shown = subprocess.run(
        [sys.executable, script, *map(str, arguments)], stdout=subprocess.PIPE, check=True
    ).stdout
    return json.loads(shown.splitlines()[-1])


def write_parquet(folder, n, rows_a_file=1_250_000, levels=0):
    """With `levels`, a text column g moves the counts y, and `real` is a Gaussian response."""
    effects, names = (
        np.random.default_rng(0).normal(0, 0.5, levels),
        np.array([f"u{j}" for j in range(levels)]),
    )
    for k, first in enumerate(range(0, n, rows_a_file)):
        data = simulate(min(rows_a_file, n - first), "poisson", seed=k)
        if levels:
            rng = np.random.default_rng([1, k])
            g = rng.integers(0, levels, len(data))
            eta = signal(data) + effects[g]
            data = data.assign(g=names[g], y=rng.poisson(np.exp(eta)), real=rng.normal(eta))
        data.to_parquet(f"{folder}/{k:04}.parquet")
