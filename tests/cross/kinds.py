"""Every kind of model, and every public call. A new one of either is one more line."""

import re
import tempfile
from functools import cache
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxgam
from catalogue import FAMILIES, of_family
from recorded import table


def rows():
    data = table()
    data["day"] = pd.Timestamp("2021-03-01") + pd.to_timedelta((data["v"] * 300).round(), "D")
    return data.assign(
        number=2**60 + data["g"].cat.codes.astype("int64"),
        word=np.where(data["yes"], "yes", "no"),
    )


FOLDER = tempfile.TemporaryDirectory()


@cache
def files():
    for k in range(2):
        rows()[150 * k : 150 * (k + 1)].to_parquet(Path(FOLDER.name, f"{k}.parquet"))
    return FOLDER.name


def fit(function, formula, *arguments, **options):
    return lambda: getattr(jaxgam, function)(formula, rows(), *arguments, **options)


def with_wide_factors(call):
    with patch("jaxgam.design.parametric_setup.WIDE", 12):
        return call()


# In each, x acts through terms of its own.
KINDS = {
    **{family: lambda family=family: of_family(family) for family in FAMILIES},
    "by": fit("gam", "y ~ f * z + s(x, by=f, k=6) + s(v, by=u, k=5) + s(z, by=f, k=4)", weights="w"),
    "random": fit("gam", "mixed ~ s(x) + z + s(g, bs='re') + s(g, u, bs='re')"),
    "curves": fit("gam", "mixed_count ~ s(x) + z + s(v, h, bs='fs', k=4) + offset(log(w))", "poisson"),
    "tensor": fit("gam", "mixed ~ s(x) + z + te(v, g, bs=c('cr', 're'), k=c(3, 20))", method="GCV.Cp"),
    "dates": fit(
        "gam", "word ~ s(x) + z + s(day, k=4) + s(factor(number), bs='re')", "binomial", select=True
    ),
    "no intercept": fit("gam", "y ~ 0 + f + s(x) + z + I(2 * z)", method="ML"),
    "frailty": fit("gam", "Surv(time, event) ~ s(x) + z + s(g, bs='re')", "cox.ph"),
    "two random": fit("gam", ["mixed ~ s(x) + z + s(g, bs='re')", "~ s(h, bs='re')"], "gaulss"),
    "sparse": fit("gam", "mixed ~ s(x) + z + s(g, bs='re')", execution_path="sparse"),
    "discrete": fit("bam", "count ~ s(x) + z + te(v, u, k=3)", "poisson", discrete=True),
    "rho": fit("bam", "serial ~ s(x) + z", rho=0.4, ar_start="first"),
    "files": lambda: jaxgam.bam("mixed ~ s(x) + z + f + s(g, bs='re')", files(), weights="w"),
    "updated": lambda: jaxgam.bam("y ~ s(x) + z + f", rows()[:150]).update(rows()[150:]),
    "one of many": lambda: jaxgam.fit_many("~ s(x) + z", rows(), ["hits", "count"], "nb").model("count"),
    "logs": fit("gam", "log(size + 1) ~ s(x) + z + s(g, bs='re')"),
    "lm": fit("lm", "y ~ poly(x, 3) + z + C(f, contr.sum) + o", weights="w"),
    "glm": fit("glm", "size ~ x + z * f", "Gamma(link=log)", offset="v"),
    "inverse link": fit("glm", "size ~ x + z", "Gamma"),
    "lmer": fit("lmer", "mixed ~ x + z + f + (u | number) + (1 | h)"),
    "lmer files": lambda: jaxgam.lmer("mixed ~ x + z + (u | g) + (1 | f:h)", files(), chunk_size=70),
    "singular": fit("lmer", "y ~ x + z + (u + v | h)", method="ML"),
    "glmer": fit("glmer", "cbind(mixed_hits, 12 - mixed_hits) ~ x + z + (1 | g/f)", "binomial"),
    "gamm": fit("gamm", "mixed ~ s(x) + z", random="list(g=~u)"),
    "correlated": fit("gamm", "serial ~ s(x) + z", correlation="corAR1(form=~t|g)", method="ML"),
    "NCV": lambda: jaxgam.gam(
        "serial ~ s(x) + z", rows(), method="NCV", nei=jaxgam.neighbourhoods(rows(), "t", 3, "g")
    ),
    "QNCV": fit("gam", ["varied ~ s(x) + z", "~ s(v, k=5)"], "gaulss", method="QNCV"),
    "GACV": fit("gam", "size ~ s(x) + z", "Gamma(link=log)", method="GACV.Cp"),
    "P-REML": fit("gam", "over ~ s(x) + z", "quasipoisson", method="P-REML", in_out={"sp": [3.0]}),
    "paraPen": fit("gam", "mixed ~ s(x) + z + f", paraPen={"f": [np.eye(2)]}, contrasts={"f": "contr.sum"}),
    "ridge": fit("gam", "count ~ s(x, bs='cr') + z", "poisson", H=np.eye(11), min_sp=[50]),
    "no constant": fit("gam", "y ~ s(x) + z + f + t2(v, u, k=3, ord=2)", drop_intercept=True),
    "shared": fit("gam", ["class ~ s(x, k=5) + z", "~ 1", "1 + 2 ~ s(v, k=5) + u - 1"], "multinom(K=2)"),
    "two links": fit(
        "gam", "cbind(ifelse(u > 0, y, yes), 1 + (u > 0)) ~ s(x) + z", "gfam(list(binomial, gaussian))"
    ),
    "known boundary": fit(
        "gam",
        "y ~ s(x) + z + s(v, w, bs='so', xt=list(bnd=edge, nmax=30))",
        knots={"v": [0.3, 0.7], "w": [1.0, 1.5]},
        context={"edge": [{"v": [-1, 2, 2, -1], "w": [0, 0, 4, 4], "f": [0, 1, 2, 1]}]},
    ),
    "rho counts": fit("bam", "mixed_count ~ s(x) + z", "poisson", discrete=True, rho=0.3, ar_start="first"),
    "quadrature": fit("glmer", "yes ~ x + z + (1 | g)", "binomial", nAGQ=7, use_hessian=True),
    "glmer_nb": fit("glmer_nb", "mixed_count ~ x + z + (1 | g)"),
    "ARMA": fit("gamm", "serial ~ s(x) + z", correlation="corARMA(form=~t|g, p=1, q=1)"),
    "variances": fit("gamm", "varied ~ s(x) + z", weights="varComb(varIdent(form=~1|f), varExp(form=~v))"),
    "blocked": fit("gamm", "mixed ~ s(x) + z", random="list(g=pdBlocked(list(~1, pdCompSymm(~f - 1))))"),
    "shape": fit("scam", "y ~ s(x, bs='mpi') + z + f + s(v, by=f, bs='cx', k=5)", weights="w"),
    "shape counts": fit("gam", "mixed_count ~ s(x, shape='concave') + z + s(g, bs='re')", "nb"),
    "shape files": lambda: jaxgam.bam(
        "count ~ s(x, shape='increasing') + z + s(v, u, bs='tesmd1', k=4)", files(), "poisson"
    ),
    "quantile": fit("qgam", "y ~ s(x) + z + f", 0.8, weights="w"),
    "one of two quantiles": lambda: jaxgam.qgam(
        ["varied ~ s(x, bs='cv') + z", "~ s(v, k=5)"], rows(), [0.3, 0.6]
    )[0.6],
    "quantile files": lambda: jaxgam.qgam(["varied ~ s(x) + z", "~ v"], files(), 0.25),
    "bars": fit("gam", "mixed ~ s(x) + z + (u | g) + (1 | h)", weights="w"),
    "bars sparse": fit("gam", "mixed_count ~ s(x) + z + (u | g)", "nb", execution_path="sparse"),
    "bars discrete": fit("bam", "mixed_count ~ s(x) + z + (u || g)", "poisson", discrete=True),
    "bars files": lambda: jaxgam.bam("mixed ~ s(x) + z + (u | g)", files(), chunk_size=70),
    "bars updated": lambda: jaxgam.bam("mixed ~ s(x) + z + (u | g)", rows()[::2]).update(rows()[1::2]),
    "bars rho": fit("bam", "serial ~ s(x) + z + (1 | h)", rho=0.4, ar_start="first"),
    "bars GCV": fit("gam", "mixed ~ s(x) + z + (1 | g)", method="GCV.Cp"),
    "bars NCV": fit("gam", "mixed ~ s(x) + z + (1 | g)", method="NCV"),
    "bars twice": fit("gam", ["mixed ~ s(x) + z + (u | g)", "~ (1 | h)"], "gaulss"),
    "bars shape": fit("scam", "mixed ~ s(x, bs='mpi') + z + (1 | g)"),
    "lmer shape": fit("lmer", "mixed ~ s(x, bs='mpi') + z + (1 | g)"),
    "slopes shape": fit("gam", "mixed_count ~ s(x, shape='concave') + z + (u | g)", "poisson"),
    "bars quantile": fit("qgam", "mixed ~ s(x) + z + (u | g)", 0.7),
    "bars frailty": fit("gam", "Surv(time, event) ~ s(x) + z + (1 | g)", "cox.ph"),
    "bars of many": lambda: jaxgam.fit_many("~ s(x) + z + (u | g)", rows(), ["y", "mixed"]).model("mixed"),
    "bars gamm": fit("gamm", "mixed ~ s(x) + z + (u | g)", correlation="corAR1(form=~t|g)"),
    "lmer smooth": fit("lmer", "mixed ~ s(x) + z + (u | g)"),
    "glmer smooth": fit("glmer", "mixed_size ~ s(x) + z + (1 | g)", "Gamma(link=log)"),
    "glmer quadrature scale": fit("glmer", "mixed_size ~ x + z + (1 | g)", "Gamma(link=log)", nAGQ=5),
    "glmer ordered": fit("glmer", "grade ~ x + z + (1 | g)", "ocat(R=4)"),
    "glmer twice": fit("glmer", ["mixed ~ x + z + (1 | g)", "~ v"], "gaulss"),
    "glm theta": fit("glm", "y ~ x + z", "scat"),
    "glm twice": fit("glm", ["varied ~ x + z", "~ v"], "gaulss"),
    "iterative": fit("lmer", "mixed ~ s(x) + z + (u | g) + (1 | h)", execution_path="iterative"),
    "iterative counts": fit(
        "gam", "mixed_count ~ s(x) + z + (1 | g) + s(h, bs='re')", "poisson", execution_path="iterative"
    ),
    "wide": lambda: with_wide_factors(
        fit("glm", "count ~ x + z + factor(t)", "poisson", execution_path="sparse")
    ),
    "wide smooth": lambda: with_wide_factors(fit("gam", "y ~ s(x) + z + factor(t)", execution_path="sparse")),
    "zeros": fit(
        "glmer", "I(mixed_count * event) ~ x + z + (1 | g)", "poisson", ziformula="~ v + (1 | h)", weights="w"
    ),
    "hurdle": fit("glm", "claim ~ x + z", "ziGamma(link=log)", ziformula="~ v + z"),
    "zeros files": lambda: jaxgam.bam(
        "zeros ~ s(x) + z", files(), "truncated_poisson", ziformula="~ s(v, k=4)", chunk_size=70
    ),
    "zeros spread": fit(
        "gam",
        "I(over * event) ~ s(x) + z",
        "nbinom2",
        ziformula="~ 1",
        dispformula="~ v",
        execution_path="sparse",
    ),
    "structures": fit("lmer", "mixed ~ x + z + cs(0 + f | g) + diag(u | h)"),
    "series": fit("gam", "serial ~ s(x) + z + ou(0 + numFactor(t) | g)"),
    "pql": fit("gamm", "mixed_count ~ s(x) + z", "poisson", random="list(g=~1)"),
}


@cache
def model_of(kind):
    return KINDS[kind]()


def drawn(result):
    """The heights of every line in a figure."""
    figure, axes = result
    plt.close(figure)
    return [
        np.asarray(line.get_ydata(), float) for ax in axes for line in ax.lines if line.get_marker() != "|"
    ]


def through_file(model, new, **options):
    with tempfile.TemporaryDirectory() as folder:
        new.to_parquet(Path(folder, "in.parquet"))
        model.predict_file(Path(folder, "in.parquet"), Path(folder, "out.parquet"), **options)
        return pd.read_parquet(Path(folder, "out.parquet"))


def halves(model):
    """A column of 0 and 1 that the model does not read.

    `yes` halves the rows, and `event` keeps four in five. Two models need those: one has no constant to
    absorb a change of centring, and one has a random spread, whose likelihood has two maxima on half the
    rows.
    """
    return "event" if re.search(r"yes|word|ord=2|~ \(1 \| h\)", str(model.formula)) else "yes"


def unseen(new):
    return new.assign(g="new", h="other", number=5)


# Every model answers these, with or without its rows.
ALWAYS = {
    "predict": lambda m, new: m.predict(new, se_fit=True),
    "predict terms": lambda m, new: m.predict(new, "terms", True),
    "predict new": lambda m, new: m.predict(unseen(new), "link", allow_new_levels=True),
    "predict_matrix": lambda m, new: m.predict_matrix(new),
    "predict_file": lambda m, new: through_file(m, new, se_fit=True, varying="exclude"),
    "sample link": lambda m, new: m.sample(unseen(new), 5, "link", allow_new_levels=True),
    "sample coefficients": lambda m, new: m.sample(n=3, pred_type="coefficients"),
    "grid": lambda m, new: m.predict(m.grid("x", n=3), "link"),
    "summary": lambda m, new: (str(m.summary()), m.summary().to_dict(), m.summary()._repr_html_()),
    "glance": lambda m, new: m.glance(),
    "anova": lambda m, new: [jaxgam.anova(m, type=kind) for kind in (1, 2, 3)],
    "plot": lambda m, new: drawn(m.plot(parametric=True, n=8)),
    "plot response": lambda m, new: drawn(m.plot(parametric=True, scale="response", n=8, with_mean=True)),
    "variance_components": lambda m, new: m.variance_components(),
    "marginal_means": lambda m, new: m.marginal_means("z", at={"z": [0.2, 0.7]}),
    "contrasts": lambda m, new: m.contrasts("x", at={"x": [0.1, 0.4, 0.9]}),
    "contrasts of slopes": lambda m, new: m.contrasts(
        "z", at={"z": [0.2, 0.7]}, method={"a": [1, 2]}, slope="x"
    ),
    "contrasts of contrasts": lambda m, new: m.contrasts(
        ["x", "z"], at={"x": [0.1, 0.4], "z": [0.2, 0.7]}, interaction=True
    ),
    "slopes": lambda m, new: m.slopes("x", at={"x": [0.3, 0.6]}),
    "predictions": lambda m, new: m.predictions("x", "z", scale="link", n=3),
    "plot_predictions": lambda m, new: drawn(m.plot_predictions("x", "z", scale="link", n=3)),
    "coefficient_table": lambda m, new: m.coefficient_table(),
    **{
        name: lambda m, new, name=name: getattr(m, name)
        for name in [
            "coefficients_",
            "coefficient_names_",
            "n_obs_",
            "edf_",
            "edf_total_",
            "smoothing_params_",
            "score_",
            "deviance_",
            "scale_",
            "family_",
            "theta_",
            "correlation_",
            "variance_function_",
            "converged_",
            "n_iter_",
            "execution_path_",
            "execution_path_reason_",
            "routing_diagnostics_",
            "timing_",
            "notes_",
            "lambda_strategy_",
            "lambda_strategy_reason_",
            "Vp_",
            "Ve_",
            "null_deviance_",
            "log_likelihood_",
            "aic_",
            "bic_",
        ]
    },
}
# A model may refuse these, and say why.
SOMETIMES = {
    "Vc_": lambda m, new: m.Vc_,
    "predict unconditional": lambda m, new: m.predict(new, "link", True, unconditional=True),
    "interval": lambda m, new: m.interval(new, n_draws=100),
    "interval prediction": lambda m, new: m.interval(
        unseen(new), "prediction", n_draws=100, allow_new_levels=True
    ),
    "interval grid": lambda m, new: m.interval(
        m.grid("x", n=3), "prediction", weights=[2, 2, 2], n_draws=100
    ),
    "sample": lambda m, new: m.sample(new, 5, varying="exclude"),
    "simulate": lambda m, new: m.simulate(unseen(new), 3, allow_new_levels=True),
    "smooth_estimates": lambda m, new: m.smooth_estimates(n=6, simultaneous=True, with_mean=True),
    "derivatives": lambda m, new: m.derivatives(n=6, order=2),
    "differences": lambda m, new: m.differences(n=6),
    "random_effects": lambda m, new: m.random_effects(),
    "baseline_hazard": lambda m, new: m.baseline_hazard(),
    "survival": lambda m, new: m.survival(new, [5, 10], varying="exclude"),
    "marginal_means response": lambda m, new: m.marginal_means(
        scale="response", over=new, varying="integrate"
    ),
    "predict zprob": lambda m, new: m.predict(new, "zprob", True),
    "marginal_means conditional": lambda m, new: m.marginal_means(scale="response", part="conditional"),
    "predict integrate": lambda m, new: m.predict(new, se_fit=True, varying="integrate"),
    "interval integrate": lambda m, new: m.interval(new, varying="integrate", n_draws=100),
    "sample integrate": lambda m, new: m.sample(new, 5, varying="integrate"),
    "predictions original": lambda m, new: m.predictions(
        "x", scale="original", n=3, over=new, weights="w", exclude="z"
    ),
    "summary freq": lambda m, new: m.summary(freq=True).parametric,
    "compare": lambda m, new: jaxgam.compare(m),
    "plot_derivatives": lambda m, new: drawn(m.plot_derivatives(n=4)),
    "plot_differences": lambda m, new: drawn(m.plot_differences(n=4)),
    "plot_random_effects": lambda m, new: drawn(m.plot_random_effects()),
    "plot_survival": lambda m, new: drawn(m.plot_survival(new, varying="exclude")),
    "singular_": lambda m, new: m.singular_,
}
# These need the rows too.
WITH_ROWS = {
    "fitted_values_": lambda m, new: m.fitted_values_,
    "linear_predictor_": lambda m, new: m.linear_predictor_,
    **{
        f"residuals {kind}": lambda m, new, kind=kind: m.residuals(kind)
        for kind in ("deviance", "pearson", "working", "response", "quantile", "normalized", "score")
    },
    "simulate rows": lambda m, new: m.simulate(n=2),
    "interval rows": lambda m, new: m.interval(kind="prediction", n_draws=100),
    "augment": lambda m, new: m.augment().filter(regex=r"^\."),
    "concurvity": lambda m, new: m.concurvity(full=False),
    "k_check": lambda m, new: m.k_check(n_permutations=3),
    "qq": lambda m, new: m.qq(n_simulations=3),
    "simulation_tests": lambda m, new: m.simulation_tests(n_simulations=3),
    "rootogram": lambda m, new: m.rootogram(n_simulations=3),
    "plot_rootogram": lambda m, new: drawn(m.plot_rootogram(4, n_simulations=3)),
    "check": lambda m, new: drawn(m.check(n_simulations=3)),
    "plot residuals": lambda m, new: drawn(m.plot(residuals=True, scale="response", n=8)),
    "slopes data": lambda m, new: m.slopes("z", scale="response", over="data"),
    "coefficient_table robust": lambda m, new: m.coefficient_table(vcov="HC1"),
    "coefficient_table kenward-roger": lambda m, new: m.coefficient_table(df="kenward-roger"),
    "autocorrelation": lambda m, new: m.autocorrelation(lags=3),
    "plot_autocorrelation": lambda m, new: drawn(m.plot_autocorrelation("deviance", lags=3)),
    "shares_below": lambda m, new: m.shares_below("x", bins=3),
    "plot_shares_below": lambda m, new: drawn(m.plot_shares_below("f", rows())),
    "update": lambda m, new: m.update(new).coefficients_,
    "to_stan": lambda m, new: m.to_stan(),
    "to_numpyro": lambda m, new: m.to_numpyro()[1],
}
# These fit the model again, so each is tried once.
COSTLY = {
    "refit": lambda m: m.refit(),
    "influence": lambda m: m.influence(halves(m)),
    "coefficient_table profile": lambda m: m.coefficient_table("profile"),
    "coefficient_table bootstrap": lambda m: m.coefficient_table("bootstrap", n_boot=20),
}
