"""jaxgam beside the fastest Python programs for grouped data.

    python benchmarks/grouped.py [--python PEERS] [CASE...]

PEERS is an interpreter that has pandas, gpboost, glum and mixedlm-rs; by default it is this one. Each fit
runs alone in a new process, after its imports, and includes the standard errors of the coefficients. The gap
is the largest relative difference in the slope, its standard error and the groups' standard deviations.
"""

import argparse
import importlib
import json
import resource
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
import pandas as pd


class Case(NamedTuple):
    rows: int
    users: int
    items: int
    terms: str
    peer: str
    family: str = "gaussian"
    cluster: int = 0


BOTH = "(1 | user) + (1 | item)"
CASES = {
    "crossed": Case(1_000_000, 6_000, 4_000, BOTH, "gpboost"),
    "crossed, wide": Case(2_000_000, 100_000, 30_000, BOTH, "gpboost"),
    "crossed, binary": Case(500_000, 10_000, 5_000, BOTH, "gpboost", "binomial"),
    "nearly nested": Case(500_000, 100_000, 5_000, BOTH, "gpboost", cluster=25),
    "slopes": Case(500_000, 50_000, 1, "(x | user)", "mixedlm_rs"),
    "fixed factors": Case(1_000_000, 2_000, 50, "user + item", "glum", "poisson"),
}


def rows_of(case):
    rng = np.random.default_rng(5)
    x, user, item = rng.random(case.rows), *(rng.integers(0, count, case.rows) for count in case[1:3])
    if case.cluster:
        home = user % (case.items // case.cluster) * case.cluster + item % case.cluster
        item = np.where(rng.random(case.rows) < 0.99, home, item)
    slopes = rng.normal(0.8, 0.6 * ("(x" in case.terms), case.users)
    eta = slopes[user] * x + rng.normal(0, 0.6, case.users)[user] + rng.normal(0, 0.3, case.items)[item]
    if case.family == "binomial":
        y = rng.logistic(eta) > 0
    else:
        y = rng.poisson(np.exp(eta)) if case.family == "poisson" else rng.normal(eta)
    return pd.DataFrame({"y": y * 1.0, "x": x, "user": pd.Categorical(user), "item": pd.Categorical(item)})


def by_jaxgam(jaxgam, case, rows):
    formula = f"y ~ x + {case.terms}"
    if "|" not in formula:
        return jaxgam.glm(formula, rows, case.family).coefficient_table().loc["x"].iloc[:2]
    model = jaxgam.MixedModel(formula, case.family, "ML").fit(rows)
    return [*model.coefficient_table().loc["x"].iloc[:2], *model.variance_components()["std_dev"][:2]]


def by_gpboost(gpboost, case, rows):
    groups = np.column_stack([rows[name].cat.codes for name in ("user", "item")])
    model = gpboost.GPModel(
        group_data=groups, likelihood={"binomial": "bernoulli_logit"}.get(case.family, case.family)
    )
    model.fit(y=rows["y"], X=np.vander(rows["x"], 2, increasing=True))
    return np.append(
        np.asarray(model.get_coef(std_err=True))[:, 1], np.ravel(model.get_cov_pars())[-2:] ** 0.5
    )


def by_mixedlm_rs(mixedlm_rs, case, rows):
    line = np.vander(rows["x"], 2, increasing=True)
    fit = mixedlm_rs.MixedLM(rows["y"].to_numpy(), line, rows["user"].cat.codes.to_numpy(int), line).fit(
        reml=False
    )
    return [
        np.asarray(fit.fe_params)[1],
        np.asarray(fit.bse_fe)[1],
        *np.asarray(fit.cov_re).diagonal() ** 0.5,
    ]


def by_glum(glum, case, rows):
    y, X = rows["y"], rows.drop(columns="y")
    model = glum.GeneralizedLinearRegressor(family=case.family, alpha=0, drop_first=True, robust=False).fit(
        X, y
    )
    return [model.coef_[0], model.std_errors(X, y, dispersion=1, expected_information=True)[1]]


def measure(name, program):
    module, rows = importlib.import_module(program), rows_of(CASES[name])
    start = time.perf_counter()
    numbers = list(map(float, globals()[f"by_{program}"](module, CASES[name], rows)))
    print(
        json.dumps(
            [time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, numbers]
        )
    )


def in_new_process(python, name, program):
    command = [python, __file__, "--one", program, name]
    return json.loads(
        subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.one:
        sys.exit(measure(asked.cases[0], asked.one))
    print(
        "| case | rows | levels | jaxgam (s) | GB | rival | its s | its GB | ratio | gap |\n"
        + "| --- " * 10
        + "|"
    )
    for name in asked.cases or CASES:
        case = CASES[name]
        ours, theirs = (
            in_new_process(sys.executable, name, "jaxgam"),
            in_new_process(asked.python, name, case.peer),
        )
        levels, gap = (
            f"{case.users:,}" + f" by {case.items:,}" * (case.items > 1),
            np.abs(np.divide(ours[2], theirs[2]) - 1).max(),
        )
        print(
            f"| {name} | {case.rows:,} | {levels} | {ours[0]:.2g} | {ours[1]:.1f} | "
            f"{case.peer.replace('_', '-')} "
            f"| {theirs[0]:.2g} | {theirs[1]:.1f} | {theirs[0] / ours[0]:.2g} | {gap:.0g} |",
            flush=True,
        )
