"""The large cases, each in a new process: `python benchmarks/scale.py [CASE...]`.

Memory is the process's peak.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import additive, in_process, peak_gb, simulate, timed, write_parquet

import jaxgam

CUBIC = additive(", bs='cr'")


def report(function):
    seconds, model = timed(function)
    return {"seconds": seconds, "GB": peak_gb(), "path": model.execution_path_, "converged": model.converged_}


def summarized(model):
    str(model.summary())
    return model


def million():
    """1,000,000 Poisson rows and 41 columns, and the time over that of 100,000 rows."""
    data, formula = simulate(1_000_000, "poisson"), additive(", k=11")
    tenth = min(timed(lambda: jaxgam.gam(formula, data[:100_000], "poisson"))[0] for _ in range(3))
    found = report(lambda: jaxgam.gam(formula, data, "poisson"))
    return found | {"growth": found["seconds"] / tenth}


def by_levels():
    """A smooth for each of 100 levels, on 50,000 rows."""
    data = simulate(50_000, levels=100)
    data["y"] += np.sin(5 * data["a"] + data["g"].cat.codes)
    return report(lambda: jaxgam.gam("y ~ g + s(a, by=g)", data))


def predict():
    """5,000,000 predictions with standard errors. Memory is beyond the input."""
    model, new = (
        jaxgam.gam(additive(), simulate(5000)),
        pd.DataFrame(np.random.default_rng(0).random((5_000_000, 4)), columns=[*"abcd"], copy=False),
    )
    before = peak_gb()
    return {"seconds": timed(lambda: model.predict(new, se_fit=True))[0], "GB": peak_gb() - before}


def random_levels():
    """Two smooths and 500,000 levels on 2,000,000 Poisson rows, with the summary."""
    data = simulate(2_000_000, "poisson", 500_000)
    return report(lambda: summarized(jaxgam.gam("y ~ s(a) + s(b) + s(g, bs='re')", data, "poisson")))


def field():
    """A Markov random field of 50,176 regions on 200,000 rows, with the summary."""
    side, rng = 224, np.random.default_rng(0)
    steps = (-1, 0), (1, 0), (0, -1), (0, 1)
    nb = {
        i * side + j: [(i + a) * side + j + b for a, b in steps if 0 <= i + a < side and 0 <= j + b < side]
        for i in range(side)
        for j in range(side)
    }
    i, j = rng.integers(0, side, (2, 200_000))
    data = {"r": pd.Categorical(i * side + j), "y": np.sin(i / 20) * np.cos(j / 15) + rng.normal(size=len(i))}
    return report(
        lambda: summarized(jaxgam.gam("y ~ s(r, bs='mrf', xt=list(nb=nb))", data, context={"nb": nb}))
    )


def discrete():
    """10,000,000 Poisson rows and four smooths, with `discrete=True`."""
    data = simulate(10_000_000, "poisson")
    return report(lambda: jaxgam.bam(additive(), data, "poisson", discrete=True))


ON_FILES = {
    "smooths": lambda files: jaxgam.bam(CUBIC, files, "poisson"),
    "levels": lambda files: summarized(jaxgam.bam(f"{CUBIC} + s(g, bs='re')", files, "poisson")),
    "lmer": lambda files: summarized(jaxgam.lmer("real ~ poly(a, 5) + b + c + (1 | g)", files)),
}


def from_parquet(n, model="smooths", levels=0):
    with tempfile.TemporaryDirectory() as folder:
        write_parquet(folder, n, levels=levels)
        return in_process(__file__, "--files", model, folder)


def parquet_5m():
    """5,000,000 Poisson rows in Parquet files, fitted exactly."""
    return from_parquet(5_000_000)


def parquet_50m():
    """50,000,000 of the same."""
    return from_parquet(50_000_000)


def parquet_levels():
    """5,000,000 of the same, with a random effect of 200,000 levels, and the summary."""
    return from_parquet(5_000_000, "levels", 200_000)


def parquet_lmer():
    """`lmer` on those rows and levels, with the summary."""
    return from_parquet(5_000_000, "lmer", 200_000)


def command():
    """A whole `jaxgam fit` process on a small file, and the same job in Rscript."""
    file, formula = Path(__file__).parents[1] / "examples" / "airquality.csv", "Ozone ~ s(Wind) + s(Temp)"
    ours = [Path(sys.executable).with_name("jaxgam"), "fit", formula, file]
    theirs = [
        "Rscript",
        "-e",
        f"library(mgcv); summary(gam({formula}, data = read.csv('{file}'), method = 'REML'))",
    ]

    def seconds(call):
        return np.median(
            [timed(lambda: subprocess.run(call, check=True, capture_output=True))[0] for _ in range(7)]
        )

    return {"seconds": seconds(ours), "Rscript": seconds(theirs)}


CASES = {
    f.__name__: f
    for f in (
        command,
        million,
        by_levels,
        predict,
        random_levels,
        field,
        discrete,
        parquet_5m,
        parquet_50m,
        parquet_levels,
        parquet_lmer,
    )
}

if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--one", name]:
            print(json.dumps(CASES[name]()))
        case ["--files", model, folder]:
            print(json.dumps(report(lambda: ON_FILES[model](folder))))
        case names:
            for name in names or CASES:
                found = in_process(__file__, "--one", name).items()
                shown = ", ".join(
                    f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
                    for key, value in found
                )
                print(f"{CASES[name].__doc__}\n    {shown}", flush=True)
