"""`fit_many` on 1,000 negative binomial responses of 500 rows, beside a loop over mgcv's `gam`.

    python benchmarks/many.py

R fits and summarizes the first `R_RESPONSES`, and its time is scaled up.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import timed

import jaxgam

ROWS, RESPONSES, R_RESPONSES = 500, 1000, 50
TERMS = "~ s(a) + s(b)"
R_LOOP = """
suppressMessages(library(mgcv)); d <- read.csv("{path}")
one <- function(j) summary(gam(as.formula(paste0("y", j, "{terms}")), nb(), d, method = "REML"))$sp.criterion
cat(system.time(scores <- sapply(0:{last}, one))[["elapsed"]], scores)
"""

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    a, b = rng.random((2, ROWS))
    sizes = rng.normal(0, 0.5, (2, RESPONSES, 1))
    means = np.exp(2 + sizes[0] * np.sin(6 * a) + sizes[1] * b)
    responses = {f"y{j}": y for j, y in enumerate(rng.poisson(means * rng.gamma(3, 1 / 3, means.shape)))}
    data = pd.DataFrame({"a": a, "b": b, **responses})
    ours, fits = timed(lambda: jaxgam.fit_many(TERMS, data, list(responses), "nb"))
    with tempfile.TemporaryDirectory() as folder:
        data.iloc[:, : 2 + R_RESPONSES].to_csv(path := Path(folder) / "d.csv", index=False)
        script = R_LOOP.format(path=path, terms=TERMS, last=R_RESPONSES - 1)
        seconds, *scores = map(float, subprocess.check_output(["Rscript", "-e", script]).split())
    theirs, gaps = seconds * RESPONSES / R_RESPONSES, fits.statistics["score"][:R_RESPONSES] - scores
    print(f"{fits}: jaxgam {ours:.1f} s, R {theirs:.0f} s, ratio {theirs / ours:.1f}")
    print(f"Our REML scores less R's run from {gaps.min():.3f} to {gaps.max():.3f}.")
