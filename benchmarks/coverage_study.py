"""The coverage of every 95% interval and the size of every 5% test.

    python benchmarks/coverage_study.py [REPEATS] [START OF A NAME]

A study simulates one data set, and says for each interval whether it held the truth (averaged over points,
if it is pointwise), and for each test whether it rejected a true null. A new one joins `STUDIES`.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import additive, signal, simulate
from scipy.special import expit, gammainc, gammaincinv, ndtri
from scipy.stats import poisson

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


def holds(table, truth, stem=""):
    return ((table[f"{stem}lower"] <= truth) & (truth <= table[f"{stem}upper"])).to_numpy()


def smooths(family, seed):
    """400 rows, three true smooths, and a fourth that is zero."""
    data = simulate(400, family, seed=seed)
    model, covered = jaxgam.gam(additive(), data, family), {name: [] for name in BANDS}
    for name in "abc":
        rest, grid = dict.fromkeys("abc", 0.0), np.linspace(data[name].min(), data[name].max(), 50)
        truth = signal(rest | {name: grid}) - signal(rest | {name: data[name]}).mean()
        for kind, options in BANDS.items():
            inside = holds(model.smooth_estimates(f"s({name})", {name: grid}, **options), truth, ".")
            covered[kind].append(inside.all() if "simultaneous" in options else inside.mean())
    bands = {f"band: {kind}": np.mean(values) for kind, values in covered.items()}
    return bands | {"test: a smooth": model.summary().smooth["p_value"]["s(d)"] < 0.05}


DRAWS = {
    "gaussian": lambda rng, mean: rng.normal(mean, 0.5),
    "Gamma(link=log)": lambda rng, mean: rng.gamma(4, mean / 4),
    "nb": lambda rng, mean: rng.poisson(rng.gamma(3, mean / 3)),
    "gaulss": lambda rng, mean: rng.normal(mean, mean / 8),
}


def means(family, seed):
    """300 rows, a curve that is the same in two groups, and a covariate with no effect."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(400), "z": rng.random(400), "f": rng.choice(["a", "b"], 400)})
    eta, logged = 1.5 + np.sin(5 * data["x"]), family in ("nb", "Gamma(link=log)")
    mean = np.exp(eta) if logged else eta + 1
    data["y"] = DRAWS[family](rng, mean)

    def fit(terms):
        formula = f"y ~ {terms}"
        return jaxgam.gam([formula, "~ s(x, k=5)"] if family == "gaulss" else formula, data[:300], family)

    model, new = fit("s(x) + z"), data[300:]
    slopes, gaps = (
        model.derivatives("s(x)", new),
        fit("f + s(x, by=f)").differences("s(x)", new, group_means=True),
    )
    return {
        "interval: the mean": holds(model.interval(new, n_draws=1000), mean[300:]).mean(),
        "interval: a new response": holds(model.interval(new, "prediction", n_draws=1000), new["y"]).mean(),
        "band: a derivative": holds(slopes, 5 * np.cos(5 * new["x"].to_numpy()), ".").mean(),
        "band: a difference": holds(gaps, 0, ".").mean(),
        "test: a coefficient": model.summary().parametric["p_value"]["z"] < 0.05,
        "test: two models": jaxgam.anova(fit("s(x)"), model)["p_value"].iloc[1] < 0.05,
        "test: k_check": model.k_check(n_permutations=100)["p_value"].iloc[0] < 0.05,
    }


def linear(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(65), "f": np.arange(65) % 3, "y": rng.normal(size=65)})
    model, new = jaxgam.lm("y ~ x + factor(f)", data[:15]), data[15:]
    return {
        "interval: the mean": holds(model.interval(new), 0).mean(),
        "interval: a new response": holds(model.interval(new, "prediction"), new["y"]).mean(),
        "test: a coefficient": model.summary().parametric["p_value"]["x"] < 0.05,
        "test: a factor": jaxgam.anova(model)["p_value"]["factor(f)"] < 0.05,
    }


MIXED = {
    "lmer": lambda terms, data: jaxgam.lmer(f"y ~ {terms} + (1 | g)", data),
    "gam": lambda terms, data: jaxgam.gam(f"y ~ {terms} + s(g, bs='re')", data),
    "gamm": lambda terms, data: jaxgam.gamm(f"y ~ {terms}", data, random="list(g=~1)"),
    "glmer": lambda terms, data: jaxgam.glmer(f"y ~ {terms} + (1 | g)", data, "poisson"),
}


def groups(kind, count, seed):
    """Ten rows a group, a treatment of whole groups that has no effect, and 100 new groups."""
    rng, g = np.random.default_rng(seed), np.append(np.arange(10 * count) % count, count + np.arange(100))
    data = pd.DataFrame({"g": g.astype(str), "treated": g % 2, "x": rng.random(len(g))})
    eta = 2 + 0.7 * rng.normal(size=count + 100)[g]
    mean = np.exp(eta) if kind == "glmer" else eta
    data["y"] = rng.poisson(mean) if kind == "glmer" else rng.normal(mean, 0.7)
    old, new, fit = data[:-100], data[-100:], MIXED[kind]
    model, allowed = fit("treated + x", old), {"allow_new_levels": True, "n_draws": 1000}
    found = {
        "interval: a new group's mean": holds(model.interval(new, **allowed), mean[-100:]).mean(),
        "interval: a new group's response": holds(
            model.interval(new, "prediction", **allowed), new["y"]
        ).mean(),
        "interval: the groups' sd": holds(model.variance_components(), 0.7)[0],
        "test: a treatment of groups": model.summary().parametric["p_value"]["treated"] < 0.05,
    }
    if kind in ("gam", "glmer"):
        p_values = model.summary(df="satterthwaite").parametric["p_value"]
        found["test: the same, by Satterthwaite"] = p_values["treated"] < 0.05
    pair = [each.refit(method="ML") if kind == "gamm" else each for each in (fit("treated", old), model)]
    found["test: two models"] = jaxgam.anova(*pair)["p_value"].iloc[1] < 0.05
    if kind == "gam":
        null = fit("x", old.assign(y=rng.normal(size=len(old))))
        found["test: a random effect"] = null.summary().smooth["p_value"].item() < 0.05
    return found


def survival(seed):
    rng = np.random.default_rng(seed)
    x = rng.random(300)
    time, censor = rng.exponential(np.exp(-np.sin(5 * x))), rng.exponential(3, 300)
    data = {"x": x, "time": np.minimum(time, censor), "event": time < censor}
    model = jaxgam.gam("Surv(time, event) ~ s(x)", data, "cox.ph")
    curves = model.survival({"x": x[:20]}, [0.3, 1])
    truth = np.exp(-curves["time"] * np.exp(np.sin(5 * x[curves["row"]])))
    return {"band: survival": holds(curves, truth).mean()}


def through_theta(family, seed):
    """800 rows of a family whose predictions depend on its extra parameters."""
    rng, at = np.random.default_rng(seed), {"x": [0.0]}
    x, cuts = rng.uniform(-1, 1, 800), np.array([-1, 0.5, 2])
    if family == "ziP":
        counts = poisson.ppf(rng.uniform(np.exp(-np.exp(x + 1)), 1), np.exp(x + 1))
        y = counts * (rng.random(800) < -np.expm1(-np.exp(x)))
        truth = np.expm1(-1) * np.e / np.expm1(-np.e)
    else:
        y, truth = 1 + np.digitize(rng.logistic(x), cuts), np.diff([0, *expit(cuts), 1])
    model = jaxgam.gam("y ~ s(x, k=5)", {"x": x, "y": y}, family)
    return {
        "interval: the mean": holds(model.interval(at), truth).mean(),
        "interval: a marginal mean": holds(model.marginal_means(at=at, scale="response"), truth).mean(),
    }


def effects(seed):
    """300 binary rows, a curve, and a factor of four levels with no effect."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(300), "f": rng.choice(list("abcd"), 300)})
    chance = 1 / (1 + np.exp(-2 * np.sin(3 * data["x"]) + 1))
    model, over = (
        jaxgam.gam("y ~ f + s(x)", data.assign(y=rng.random(300) < chance), "binomial"),
        {"scale": "response", "over": "data"},
    )
    slope = np.mean(chance * (1 - chance) * 6 * np.cos(3 * data["x"]))
    return {
        "interval: a marginal mean": holds(model.marginal_means("f", **over), chance.mean()).mean(),
        "interval: an average slope": holds(model.slopes("x", **over), slope)[0],
        "interval: a profile": holds(model.coefficient_table("profile")[1:], 0).mean(),
        "test: any pair, by Tukey": model.contrasts("f")["p_value"].min() < 0.05,
        "test: any level, by Dunnett": model.contrasts("f", method="reference")["p_value"].min() < 0.05,
    }


def wrong_variance(seed):
    """200 rows whose spread grows with x; then also 40 clusters that share an error and a treatment."""
    rng, g = np.random.default_rng(seed), np.arange(200) % 40
    data = pd.DataFrame(
        {"x": (x := rng.normal(size=200)), "g": g, "t": g % 2, "y": rng.normal(0, 0.2 + abs(x))}
    )
    first, second = (
        jaxgam.lm("y ~ x", data),
        jaxgam.lm("y ~ t", data.assign(y=data["y"] + rng.normal(size=40)[g])),
    )
    return {
        "interval: Wald": holds(first.coefficient_table(), 0)[1],
        "interval: HC3": holds(first.coefficient_table(vcov="HC3"), 0)[1],
        "interval: bootstrap": holds(first.coefficient_table("bootstrap", n_boot=39, seed=seed), 0)[1],
        "interval: clustered": holds(second.coefficient_table(cluster="g"), 0)[1],
    }


def few_groups(seed):
    """60 rows in 10 groups of unequal size, with a treatment of whole groups that has no effect."""
    rng = np.random.default_rng(seed)
    g = np.append(np.arange(10), rng.choice(10, 50, p=np.arange(1, 11) / 55))
    model = jaxgam.lmer(
        "y ~ factor(t) + (1 | g)", {"g": g, "t": g % 3, "y": rng.normal(rng.normal(size=10)[g])}
    )
    return {
        "interval: Kenward-Roger": holds(model.coefficient_table(df="kenward-roger"), 0)[1],
        "interval: profile": holds(model.coefficient_table("profile"), 0)[1],
        "interval: the sd, by profile": holds(model.variance_components(interval="profile"), 1)[0],
        "interval: the sd, by bootstrap": holds(
            model.variance_components(interval="bootstrap", n_boot=39, seed=seed), 1
        )[0],
        "test: F, Satterthwaite": jaxgam.anova(model)["p_value"].item() < 0.05,
        "test: F, Kenward-Roger": jaxgam.anova(model, df="kenward-roger")["p_value"].item() < 0.05,
    }


def integrated(seed):
    """Ten binary rows in each of 50 groups."""
    rng, g = np.random.default_rng(seed), np.arange(500) % 50
    model = jaxgam.glmer(
        "y ~ (1 | g)", {"g": g, "y": rng.logistic(rng.normal(-1, 1.5, 50)[g]) > 0}, "binomial"
    )
    truth = np.mean(1 / (1 + np.exp(1 - 1.5 * ndtri((np.arange(10_000) + 0.5) / 10_000))))
    return {
        "interval: the mean over groups": holds(
            model.marginal_means(scale="response", varying="integrate"), truth
        )[0]
    }


def shaped(seed):
    """300 rows on a rising curve that is level at both ends; then on a line that noise all but hides."""
    rng, grid = np.random.default_rng(seed), np.linspace(0.02, 0.98, 40)
    x = rng.random(300)
    model = jaxgam.gam("y ~ s(x, shape='increasing')", {"x": x, "y": rng.normal(2 * expit(12 * x - 6), 0.5)})
    lower, upper = np.quantile(model.sample({"x": grid}, 400), [0.025, 0.975], axis=1)
    truth = 2 * expit(12 * grid - 6)
    weak = model.refit(data={"x": x, "y": rng.normal(0.2 * x)})
    return {
        "interval: the slope of a weak effect": holds(weak.slopes("x", at={"x": 0.5}), 0.2)[0],
        "interval: the mean": holds(model.interval({"x": grid}), truth).mean(),
        "interval: from draws": ((lower <= truth) & (truth <= upper)).mean(),
    }


def quantiles(seed):
    """500 skewed rows whose spread grows, with a formula for the variance. A share is that of new rows."""
    rng, grid, found = np.random.default_rng(seed), np.linspace(0.02, 0.98, 40), {}
    x = rng.random(500)
    data = {"x": x, "y": np.sin(5 * x) + (0.3 + x) * rng.gamma(3, 0.5, 500)}
    for share, model in jaxgam.qgam(["y ~ s(x)", "~ s(x)"], data, [0.1, 0.5, 0.9]).items():
        band = model.interval({"x": grid})
        truth = np.sin(5 * grid) + (0.3 + grid) * gammaincinv(3, share) / 2
        found[f"interval: the {share} quantile"] = holds(band, truth).mean()
        heights = np.maximum(band["fit"] - np.sin(5 * grid), 0) / (0.3 + grid)
        found[f"share: share below {share}"] = gammainc(3, 2 * heights).mean()
    return found


STUDIES = {
    **{f"four smooths, {name}": partial(smooths, name) for name in ("gaussian", "binomial", "poisson")},
    **{f"one curve, {name}": partial(means, name) for name in DRAWS},
    "lm, 15 rows": linear,
    **{f"{kind}, {count} groups": partial(groups, kind, count) for kind in MIXED for count in (6, 30)},
    "cox.ph": survival,
    **{name: partial(through_theta, name) for name in ("ocat(R=4)", "ziP")},
    "tables: gam, binomial": effects,
    "tables: lm, wrong variance": wrong_variance,
    "tables: lmer, 10 groups": few_groups,
    "tables: glmer, binary": integrated,
    "shape: increasing": shaped,
    "quantiles": quantiles,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxgam.GAMWarning)
    print("| study | coverage | size |\n| --- | --- | --- |")
    for name, study in STUDIES.items():
        if not name.startswith("".join(sys.argv[2:])):
            continue
        shares = (
            pd.DataFrame(map(study, range(int(sys.argv[1]) if sys.argv[1:] else 500))).astype(float).mean()
        )
        cells = [
            "; ".join(
                f"{key.partition(': ')[2]} {v:.2f}" for key, v in shares.items() if ("test:" in key) == tests
            )
            for tests in (False, True)
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
