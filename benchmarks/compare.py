"""jaxgam beside mgcv and lme4, and beside pygam and mgcv-rust where they are installed.

    python benchmarks/compare.py [WORKLOAD...] [--chart FILE]

R needs mgcv, lme4, jsonlite and an optimized BLAS. Each fitter runs alone in a new process. The exit status
is 1 if R's fit differs from ours. The Python peers have other bases and defaults, so their gaps are only
shown.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import NAMES, additive, in_process, peak_gb, simulate, timed

CHECKED_ROWS = 500
MAX_GAP = 0.02


class Workload(NamedTuple):
    rows: int
    family: str
    formula: object
    function: str = "gam"
    rivals: tuple = ("gam",)
    levels: int = 0
    peers_k: int = 0


CUBIC = additive(", bs='cr'")
WORKLOADS = {
    "small cr": Workload(1_000, "gaussian", CUBIC, peers_k=10),
    "small tp": Workload(1_000, "gaussian", additive()),
    "poisson tp": Workload(100_000, "poisson", additive()),
    "poisson cr": Workload(100_000, "poisson", CUBIC, rivals=("gam", "bam", "bam discrete"), peers_k=10),
    "tensor": Workload(20_000, "binomial", "y ~ te(a, b, k=12) + s(c, bs='cr', k=40)", rivals=("gam", "bam")),
    "nb": Workload(50_000, "nb", CUBIC),
    "gaulss": Workload(50_000, "gaulss", [CUBIC, "~ s(d, bs='cr')"]),
    "discrete": Workload(2_000_000, "poisson", additive(", bs='cr', k=20"), "discrete", ("bam discrete",)),
    "random effect": Workload(
        50_000, "poisson", "y ~ s(a, bs='cr') + s(g, bs='re')", rivals=("bam discrete",), levels=1500
    ),
    "lmer": Workload(200_000, "gaussian", "y ~ a + d + (d | g) + (1 | h)", "lmer", ("lmer",), 1500),
    "glmer": Workload(50_000, "binomial", "y ~ a + d + (1 | g) + (1 | h)", "glmer", ("glmer",), 1500),
}
R_CALLS = {
    "gam": "gam(f, family, d, method = 'REML')",
    "bam": "bam(f, family, d)",
    "bam discrete": "bam(f, family, d, discrete = TRUE, nthreads = parallel::detectCores())",
    "lmer": "lmer(f, d)",
    "glmer": "glmer(f, d, family)",
}
R_SCRIPT = """
suppressMessages({{library(mgcv); library(lme4)}})
d <- read.csv("{path}"); if (!is.null(d$g)) d <- transform(d, g = factor(g), h = factor(h))
f <- {formula}; family <- {family}()
seconds <- c(); for (i in 1:{repeats}) seconds[i] <- system.time(m <- {call})[["elapsed"]]
status <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
peak <- as.numeric(gsub("[^0-9]", "", status)) * 1024 / 1e9
link <- as.matrix(predict(m, head(d, {rows})))[, 1]
cat(jsonlite::toJSON(list(later = median(seconds), peak = peak, link = link), digits = 8, auto_unbox = TRUE))
"""


def ours(work, data):
    import jaxgam

    options = {} if work.function == "lmer" else {"family": work.family}
    function = jaxgam.bam if work.function == "discrete" else getattr(jaxgam, work.function)
    model = function(
        work.formula, data, **options, **({"discrete": True} if work.function == "discrete" else {})
    )
    return lambda new: model.predict(new, "link").reshape(len(new), -1)[:, 0]


def by_pygam(work, data):
    import pygam

    model = {"gaussian": pygam.LinearGAM, "poisson": pygam.PoissonGAM}[work.family](n_splines=work.peers_k)
    model.gridsearch(data[NAMES].to_numpy(), data["y"].to_numpy(), progress=False)
    return lambda new: model.link.link(model.predict_mu(new[NAMES].to_numpy()), model.distribution)


def by_mgcv_rust(work, data):
    import mgcv_rust

    model = mgcv_rust.Gam(family=work.family, k_default=work.peers_k, method="REML")
    model.fit(data[NAMES].to_numpy(), data["y"].to_numpy())
    return lambda new: (np.log if work.family == "poisson" else np.asarray)(
        model.predict(new[NAMES].to_numpy())
    )


FITTERS = {"jaxgam": ours, "pygam": by_pygam, "mgcv_rust": by_mgcv_rust}


def measure_python(name, fitter):
    work, fit = WORKLOADS[name], FITTERS[fitter]
    data = simulate(work.rows, work.family, work.levels)
    first, predict = timed(lambda: fit(work, data))
    later = np.median(
        [timed(lambda k=k: fit(work, data[k:]))[0] for k in range(1, 42 if work.rows < 5000 else 4)]
    )
    found = {"first": first, "later": later, "peak": peak_gb(), "link": predict(data[:CHECKED_ROWS]).tolist()}
    if fitter == "jaxgam":
        more = simulate(10 * work.rows, work.family, work.levels)
        found["growth"] = min(timed(lambda: fit(work, more))[0] for _ in range(2)) / later
    return found


def measure_r(work, rival):
    formula = work.formula if isinstance(work.formula, str) else f"list({', '.join(work.formula)})"
    with tempfile.TemporaryDirectory() as folder:
        simulate(work.rows, work.family, work.levels).to_csv(path := Path(folder) / "d.csv", index=False)
        repeats = 15 if work.rows < 5000 else 1
        given = {
            "path": path,
            "formula": formula,
            "family": work.family,
            "repeats": repeats,
            "rows": CHECKED_ROWS,
        }
        (script := Path(folder) / "fit.R").write_text(R_SCRIPT.format(call=R_CALLS[rival], **given))
        return json.loads(subprocess.run(["Rscript", script], stdout=subprocess.PIPE, check=True).stdout)


def blas_share():
    """The arithmetic of the passes in a whole wide fit, over what BLAS does in that time."""
    import jaxgam
    from gam_core.engine import kernels
    from gam_core.paths.dense import DensePath

    A = np.random.default_rng(0).random((2500, 2500))
    rate = 2 * 2500**3 / min(timed(lambda: A @ A)[0] for _ in range(3))
    data, total, passes = simulate(100_000, "poisson"), DensePath.total, []
    DensePath.total = lambda path, kernel, *rest: (passes.append(kernel), total(path, kernel, *rest))[1]
    seconds, model = timed(lambda: jaxgam.gam(additive(", bs='cr', k=50"), data, "poisson"))
    weights = {kernels.begin: 1, kernels.sweep: 1, kernels.drift: 2}
    work = sum(weights.get(kernel, 0) for kernel in passes) * len(data) * len(model.coefficients_) ** 2
    return f"A fit of 197 columns runs at {work / seconds / rate:.0%} of BLAS's {rate / 1e9:.0f} GFLOP/s."


def draw(ratios, path):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 0.3 * len(ratios) + 1), layout="constrained")
    values = np.array(list(ratios.values()))[::-1]
    bars = ax.barh(list(ratios)[::-1], values - 1, left=1, color=np.where(values >= 1, "#1f4e79", "#b2182b"))
    ax.bar_label(bars, [f"{value:.1f}" for value in values], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="Their time over jaxgam's", xlim=(min(values.min(), 1) / 2, values.max() * 2))
    figure.savefig(path, dpi=90)


def main(names, chart):
    print(
        "| workload | rows | jaxgam: first, "
        "later (s) | GB | 10x rows | rival | its s | its GB | ratio | gap (sd) |"
    )
    print("| --- " * 10 + "|")
    ratios, agreed = {}, True
    for name in names or WORKLOADS:
        work = WORKLOADS[name]
        own = in_process(__file__, name, "--fitter", "jaxgam")
        peers = [peer for peer in list(FITTERS)[1:] if work.peers_k and find_spec(peer)]
        left = f"{name} | {work.rows:,} | {own['first']:.2f}, {own['later']:.3g}"
        left += f" | {own['peak']:.2f} | {own['growth']:.1f}x"
        for rival in (*work.rivals, *peers):
            other = (
                in_process(__file__, name, "--fitter", rival) if rival in peers else measure_r(work, rival)
            )
            gap = np.abs(np.subtract(own["link"], other["link"])).max() / np.std(own["link"])
            ratio = ratios[f"{name}: {rival}"] = other["later"] / own["later"]
            agreed &= rival in peers or gap < MAX_GAP
            print(
                f"| {left} | {rival} | {other['later']:.3g} | {other['peak']:.2f} | {ratio:.1f} | {gap:.1g} "
                "|",
                flush=True,
            )
            left = " | " * 4
    print(blas_share())
    if chart:
        draw(ratios, chart)
    return int(not agreed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--chart")
    parser.add_argument("--fitter", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.fitter:
        print(json.dumps(measure_python(options.workloads[0], options.fitter)))
    else:
        sys.exit(main(options.workloads, options.chart))
