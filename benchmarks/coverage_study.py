"""The coverage of 95% bands and the size of the smooth test: `python benchmarks/coverage_study.py [REPEATS]`.

Each repeat has 400 rows. Bands are for the three true smooths, at 50 points; the test is of the fourth, which
is zero.
"""

import sys
import warnings

import numpy as np
from common import additive, signal, simulate

import jaxgam

BANDS = {
    "pointwise": {},
    "pointwise, with_mean": {"with_mean": True},
    "simultaneous": {"simultaneous": True},
    "simultaneous, with_mean, unconditional": {
        "simultaneous": True,
        "with_mean": True,
        "unconditional": True,
    },
}


def repeat(family, seed):
    data = simulate(400, family, seed=seed)
    model, covered = jaxgam.gam(additive(), data, family), {name: [] for name in BANDS}
    for name in "abc":
        rest, grid = dict.fromkeys("abc", 0.0), np.linspace(data[name].min(), data[name].max(), 50)
        truth = signal(rest | {name: grid}) - signal(rest | {name: data[name]}).mean()
        for kind, options in BANDS.items():
            band = model.smooth_estimates(f"s({name})", {name: grid}, **options)
            inside = (band[".lower"] <= truth) & (truth <= band[".upper"])
            covered[kind].append(inside.all() if "simultaneous" in options else inside.mean())
    return [
        *map(np.mean, covered.values()),
        model.summary().smooth["p_value"]["s(d)"] < 0.05,
        model.converged_,
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxgam.GAMWarning)
    print(f"| family | {' | '.join(BANDS)} | size at 5% | converged |\n{'| --- ' * (len(BANDS) + 3)}|")
    for family in ("gaussian", "binomial", "poisson"):
        means = np.mean(
            [repeat(family, seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 500)], axis=0
        )
        print(f"| {family} | {' | '.join(f'{value:.3f}' for value in means)} |", flush=True)
