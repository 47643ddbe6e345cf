"""Shape constraints and quantiles on random models, beside R's scam and qgam: the time, and the agreement.

python benchmarks/constrained.py [RSCRIPT]
"""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import timed
from scipy.special import expit

import jaxgam

CURVES = [
    ("mpi", "mpd", lambda x: 3 * expit(12 * x - 6)),
    ("mpi", "mpd", lambda x: x + np.sin(9 * x) / 9 + 2 * x**3),
    ("mpi", "mpd", lambda x: np.log(x + 0.05)),
    ("micx", "mdcv", lambda x: np.exp(2 * x) / 2),
    ("micv", "mdcx", lambda x: 2 * np.sqrt(x)),
    ("cx", "cv", lambda x: 8 * (x - 0.4) ** 2),
]
R_LOOP = """
suppressMessages({library(scam); library(qgam); library(jsonlite)})
cat(toJSON(lapply(fromJSON(commandArgs(TRUE), simplifyDataFrame = FALSE), function(case) {
  d <- as.data.frame(case$data); f <- lapply(case$formula, as.formula); if (length(f) == 1) f <- f[[1]]
  seconds <- system.time(m <- if (is.null(case$qu)) scam(f, case$family, d) else
    qgam(f, d, case$qu, control = list(progress = FALSE)), gcFirst = FALSE)[["elapsed"]]
  p <- predict(m, se.fit = TRUE)
  list(seconds = seconds, score = unname(m$gcv.ubre), fit = as.vector(p$fit), se = as.vector(p$se.fit))
}), digits = NA, auto_unbox = TRUE))
"""


def shaped(rng):
    n, family = rng.choice([100, 200, 400]), rng.choice(["gaussian", "gaussian", "poisson"])
    data, terms, eta = {name: rng.random(n) for name in "ab"[: rng.integers(1, 3)]}, [], 0
    for name, x in data.items():
        *bases, curve = CURVES[rng.integers(len(CURVES))]
        mirrored = rng.integers(2)
        terms.append(f"s({name}, bs='{bases[mirrored]}', k={rng.choice([10, 10, 15, 20])})")
        eta = eta + (-1) ** mirrored * (curve(x) - curve(x).mean())
    y = rng.normal(eta, rng.uniform(0.1, 0.7)) if family == "gaussian" else rng.poisson(np.exp(1 + eta / 2))
    data |= {"y": y, "truth": eta if family == "gaussian" else 1 + eta / 2}
    return {"formula": "y ~ " + " + ".join(terms), "data": data, "family": family}


def quantile(rng):
    a, b = rng.random((2, rng.choice([300, 1000, 3000])))
    spreads = rng.integers(2)
    y = np.sin(5 * a) + b**2 + (0.3 + spreads * a) * rng.gamma(rng.choice([3, 30]), 0.3, len(a))
    formula = ["y ~ s(a) + s(b)", "~ s(a)"][: 1 + spreads]
    return {"formula": formula, "data": {"a": a, "b": b, "y": y}, "qu": rng.choice([0.05, 0.3, 0.5, 0.9])}


def beside_r(function, cases):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "cases.json").write_text(json.dumps(cases, default=np.ndarray.tolist))
        answers = json.loads(subprocess.check_output([*(sys.argv[1:] or ["Rscript"]), "-e", R_LOOP, path]))
    function(**cases[0])
    rows = []
    for case, theirs in zip(cases, answers):
        seconds, model = timed(lambda case=case: function(**case))
        gap = np.abs((model.predict(None, "link") - theirs["fit"]) / theirs["se"]).max()
        truth = case["data"].get("truth", np.nan)
        errors = [np.mean((fit - truth) ** 2) for fit in (model.predict(None, "link"), theirs["fit"])]
        lower = model.score_ < theirs["score"]
        rows.append((seconds, theirs["seconds"], gap, lower, errors[0] < errors[1], model.converged_))
    table = pd.DataFrame(rows, columns=["ours", "theirs", "gap", "lower", "closer", "converged"])
    print(
        f"{function.__name__}: {table.converged.sum()} of {len(table)} converge, in "
        f"{table.ours.sum():.1f} s against "
        f"R's {table.theirs.sum():.1f} s. The largest gap of a fit, in standard errors, has the median "
        f"{table.gap.median():.3f} and the maximum {table.gap.max():.2f}."
    )
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxgam.GAMWarning)
    rng = np.random.default_rng(0)
    others = beside_r(jaxgam.scam, [shaped(rng) for _ in range(200)]).query("gap > 0.15")
    print(f"{len(others)} end in another minimum, which is lower in {others.lower.sum()}.")
    print(f"Of those that end higher, {others.query('not lower').closer.sum()} are closer to the true curve.")
    beside_r(jaxgam.qgam, [quantile(rng) for _ in range(30)])
