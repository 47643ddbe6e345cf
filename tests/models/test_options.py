"""Criteria, penalties, terms, families and error structures that need more than a formula, against R."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import jaxgam
from catalogue import CONTEXT, assert_same_fit
from recorded import recorded, table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")

ROWS = np.arange(0, 300, 23)
STEPS = np.diff(np.eye(20), axis=0).T @ np.diff(np.eye(20), axis=0)
OWN = pd.DataFrame({"lin": [1, 0, -1], "bend": [1, -2, 1]})
KNOTS = {"x": np.tile([0.2, 0.5, 0.8], 3), "z": np.repeat([0.2, 0.5, 0.8], 3)}
OBJECTS = CONTEXT | {"S": [np.eye(20), STEPS], "edge": [CONTEXT["bnd"][0] | {"f": [0.2, -0.3, 0.5, 1, 0.2]}]}


@cache
def rows():
    d = table()
    names, exact = d["g"].to_numpy(str), d["event"] == 1
    first = np.where(exact & (d["u"] > 1), np.floor(d["y"]), d["y"])
    second = np.where(exact, first + (d["u"] > 1), np.where(d["u"] > 0, np.inf, -np.inf))
    return dict(d) | {
        "Z": pd.get_dummies(d["g"]).to_numpy(float),
        "pair": np.column_stack([names, np.roll(names[::-1], -100)]),
        "L": np.column_stack([d["w"], -np.ones(300)]),
        "limits": np.column_stack([first, second]),
        "step": np.tile(np.arange(15), 20),
        "stratum": pd.factorize(d["f"])[0],
        "five": np.repeat(np.arange(75), 4),
    }


def call(function, formula, *arguments, **options):
    return partial(getattr(jaxgam, function), formula, rows(), *arguments, context=OBJECTS, **options)


def gam(formula, *arguments, **options):
    return call("gam", formula, *arguments, **options)


def gamm(formula, **options):
    return call("gamm", formula, **options)


def soap(bs, boundary="bnd"):
    return f"s(x, z, bs='{bs}', xt=list(bnd={boundary}, nmax=200))"


TWO = "~ s(x) + s(z)"
SERIES = {"discrete": True, "rho": 0.4, "ar_start": "first"}
CALLS = {
    "GACV gaussian": gam(f"y {TWO}", method="GACV.Cp"),
    "GACV Gamma": gam(f"size {TWO}", "Gamma(log)", method="GACV.Cp"),
    "GACV gamma": gam(f"size {TWO}", "Gamma(log)", method="GACV.Cp", gamma=1.3, sp=[0.3, 2]),
    "GACV poisson": gam(f"count {TWO}", "poisson", method="GACV.Cp"),
    **{
        f"{method} {name}": gam(f"{y} {TWO}", family, method=method)
        for method in ("P-REML", "P-ML")
        for name, y, family in [
            ("gaussian", "y", "gaussian"),
            ("Gamma", "size", "Gamma(log)"),
            ("quasi", "over", "quasipoisson"),
        ]
    },
    "paraPen": gam("mixed ~ Z + u + s(x)", paraPen={"Z": [np.eye(20)]}),
    "paraPen two": gam(
        "mixed_count ~ Z + h + s(x)",
        "poisson",
        method="ML",
        paraPen={"Z": {1: np.eye(20), 2: STEPS, "sp": [-1, 0.5]}, "h": np.eye(7)},
    ),
    "paraPen linked": gam(
        "mixed ~ Z + x", method="GCV.Cp", paraPen={"Z": {1: np.eye(20), 2: STEPS, "L": [1, 1]}}
    ),
    "H": gam("count ~ f + s(x, bs='cr')", "poisson", H=np.diag([0, 30, 30, *[2] * 9])),
    "H GCV": gam("y ~ u + s(x, bs='cr')", method="GCV.Cp", H=3 * np.eye(11)),
    "min_sp": gam(f"y {TWO}", min_sp=[3, 0.001]),
    "min_sp fixed": gam(f"y {TWO}", min_sp=[0.2, 0], sp=[0.1, -1]),
    "drop_intercept": gam("y ~ f + u + s(x)", drop_intercept=True),
    "re S": gam("mixed ~ s(x) + s(g, bs='re', xt=list(S=S, rank=c(20, 19)))"),
    "re matrix": gam("mixed ~ s(x) + s(pair, by=L, bs='re')"),
    "shared": gam(["class ~ s(z, k=5)", "~ z", "1 + 2 ~ s(x) + u - 1"], "multinom(K=2)"),
    "shared mvn": gam(["y ~ f", "second ~ s(v, k=5)", "1 + 2 ~ s(x) - 1"], "mvn(d=2)"),
    "ord": gam(f"y {TWO} + t2(x, z, ord=2)"),
    "ord 0": gam("y ~ t2(x, z, ord=c(0, 1))"),
    "list m": gam("y ~ te(x, z, bs=c('ps', 'ps'), m=list(c(2, 1), c(1, 2)))"),
    "rough soap known": gam(f"y ~ {soap('so', 'edge')}", knots=KNOTS),
    "rough soap parts": gam(f"y ~ {soap('sf')} + {soap('sw')}", knots=KNOTS),
    "gumbls": gam(["extreme ~ s(x) + z", "~ s(v, k=5)"], "gumbls"),
    "twlss": gam(["claim ~ s(x, k=6)", "~ v", "~ z"], "twlss", sp=[0.05]),
    "partial names": gam("over ~ s(x)", "quasi(var=mu, l=log)"),
    "rough rho poisson": call("bam", "mixed_count ~ s(x, bs='cr') + z", "poisson", **SERIES),
    "rough rho Gamma": call("bam", "mixed_size ~ s(x, bs='cr') + z", "Gamma(log)", **SERIES),
    "censored gaussian": gam("limits ~ x + f", "cnorm", method="ML"),
    "censored logistic": gam("limits ~ x + f", "clog", method="ML"),
    "contrasts": call(
        "lm", "y ~ f * h + o", contrasts={"f": "contr.SAS", "h": "contr.helmert", "o": "contr.treatment"}
    ),
    "contrasts matrix": call(
        "glm", "count ~ f + o + h", "poisson", contrasts={"f": OWN, "o": OWN[["lin"]], "h": "contr.poly"}
    ),
    "contrasts lmer": call("lmer", "mixed ~ f + (1 | g)", contrasts={"f": "contr.sum"}),
    "quadrature": call("glmer", "I(mixed_hits > 6) ~ x + (1 | g:f)", "binomial", nAGQ=15),
    "quadrature probit": call(
        "glmer", "I(mixed_hits > 6) ~ x + (0 + w | g)", "binomial(probit)", nAGQ=7, use_hessian=True
    ),
    "quadrature poisson": call("glmer", "mixed_count ~ x + offset(v) + (1 | g:f)", "poisson", nAGQ=5),
    "hessian": call("glmer", "mixed_count ~ x + f + (u | g)", "poisson", use_hessian=True),
    "glmer_nb": call("glmer_nb", "mixed_count ~ x + (1 | g)"),
    "ARMA": gamm(
        "serial ~ s(x)", random="list(g=~1)", correlation="corARMA(form=~1|g, p=2, q=1)", method="ML"
    ),
    "MA gaps": gamm("serial ~ s(x)", correlation="corARMA(form=~t|g, q=2)"),
    "AR whole": gamm("serial ~ s(x)", correlation="corARMA(p=3)"),
    "ARMA fixed": gamm("serial ~ s(x)", correlation="corARMA(c(0.5, 0.2), ~step|g, p=1, q=1, fixed=TRUE)"),
    "corSymm": gamm("serial ~ s(x)", correlation="corSymm(form=~1|five)", method="ML"),
    "varIdent": gamm("y ~ s(x)", weights="varIdent(form=~1|stratum)", method="ML"),
    "varExp": gamm(
        "varied ~ s(x)", random="list(g=~1)", weights="varExp(form=~v)", correlation="corAR1()", method="ML"
    ),
    "varPower": gamm("varied ~ s(x)", weights="varPower(form=~I(10 * v + 1))"),
    "varPower fitted": gamm("size ~ s(x)", weights="varPower()"),
    "varFixed": gamm("y ~ s(x)", weights="varFixed(~w)"),
    "pdIdent": gamm("mixed ~ s(x)", random="list(g=pdIdent(~u))", method="ML"),
    "pdDiag": gamm("mixed ~ s(x)", random="list(g=pdDiag(~f - 1))", method="ML"),
    "pdCompSymm": gamm("mixed ~ s(x)", random="list(g=pdCompSymm(~f - 1))", method="ML"),
    "pdBlocked": gamm(
        "mixed ~ s(x) + u + f", random="list(g=pdBlocked(list(pdSymm(~u), pdIdent(~f - 1))))", method="ML"
    ),
}
# quantity: (how to get it, absolute limit, relative limit)
QUANTITIES = {
    "link_se": (lambda m: m.predict(None, "link", True)[1][ROWS], 0, 0.005),
    "edf_total": (lambda m: m.edf_total_, 0.02, 0),
    "score": (lambda m: m.score_, 0, 1e-6),
    "scale": (lambda m: m.scale_, 0, 0.002),
    "sp": (lambda m: m.smoothing_params_, 0, 0.005),
    "estimate": (lambda m: m.coefficients_, 1e-4, 0.001),
    "std_error": (lambda m: np.sqrt(m.Vp_.diagonal()), 0, 0.005),
    "std_dev": (lambda m: m.variance_components()["std_dev"], 0.002, 0),
    "theta": (lambda m: m.theta_, 0, 0.003),
    "aic": (lambda m: m.aic_, 0.1, 0),
    "log_likelihood": (lambda m: m.log_likelihood_, 0.002, 0),
    "n_parameters": (lambda m: m._conventions.likelihood_df(), 0, 0),
    "residuals": (lambda m: m.residuals()[ROWS], 0.002, 0),
    "correlation": (lambda m: m.correlation_, 0.002, 0),
    "variance_function": (lambda m: list(m.variance_function_.values()), 0.002, 0.002),
}


def test_every_recorded_fit_has_its_call():
    assert CALLS.keys() == recorded("options").keys()


@pytest.mark.parametrize("name", CALLS)
def test_the_fit_is_that_of_r(name):
    """A `rough` one rests on a grid in R: that of a soap film, or of `discrete=TRUE`."""
    model, wanted = CALLS[name](), dict(recorded("options")[name])
    slack = 20 if name.startswith("rough") else 1
    assert model.converged_
    assert wanted.pop("names", model.coefficient_names_) == model.coefficient_names_
    if "link" in wanted:
        gaps = (model.linear_predictor_[ROWS].ravel() - wanted.pop("link")) / wanted["link_se"]
        assert np.abs(gaps).max() < 0.01 * slack
    for quantity, values in wanted.items():
        get, absolute, relative = QUANTITIES[quantity]
        found = np.ravel(get(model))[: len(values)]
        np.testing.assert_allclose(found, values, relative * slack, absolute * slack, err_msg=quantity)


def test_values_of_a_variance_function_go_to_the_strata_that_they_name():
    both = gamm("y ~ s(x)", weights="varIdent(form=~1|f, fixed=c(c=2, a=3))")().variance_function_
    assert both == pytest.approx({"b": 1, "c": 2, "a": 3})
    one = gamm("y ~ s(x)", weights="varExp(form=~v|f, fixed=list(b=0.5))")().variance_function_
    assert one["expon b"] == pytest.approx(0.5)
    assert len(set(np.round(list(one.values()), 3))) == 3


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (gam("y ~ Z", paraPen={"Z": [-np.eye(20)]}), "positive semi-definite"),
        (gam("y ~ Z", paraPen={"Z": [np.eye(3)]}), "20"),
        (gam("y ~ Z", paraPen={"Y": [np.eye(20)]}), "'Y'"),
        (gam("y ~ x", H=[[1, 3], [3, 1]]), "positive semi-definite"),
        (gam("y ~ s(x)", min_sp=[1, 2]), "min_sp"),
        (
            gam("y ~ s(x)", method="NCV", nei={"a": [1, 301], "ma": [2], "d": [1], "md": [1]}),
            "301, out of range",
        ),
        (gam("y ~ s(x)", nei={"a": [1], "ma": [1]}), "NCV"),
        (gam("y ~ s(x)", method="P-REML", gamma=2), "gamma"),
        (gam("cbind(y, Inf) ~ x", "cnorm"), "on one side"),
        (gam("y ~ g + s(x)", method="NCV", nei=jaxgam.neighbourhoods(table(), groups="g")), "undetermined"),
        (gam("y ~ f", paraPen={"f": [pd.DataFrame(np.eye(2), columns=["c", "b"])]}), "order b, c"),
        (gam("cbind(y, y - 1) ~ x", "cnorm"), "runs backwards"),
        (gam("cbind(y, t) ~ x", "gfam(list(gaussian, gaussian))"), "from 1 to 2"),
        (call("lm", "y ~ f", contrasts={"x": "contr.sum"}), "'x'"),
        (call("glmer", "yes ~ x + (u | g)", "binomial", nAGQ=5), "single random effect"),
        (gamm("y ~ s(x)", weights="varIdent(form=~1|f, fixed=c(d=2))"), "no stratum"),
    ],
)
def test_bad_input_is_named(fit, message):
    with pytest.raises(jaxgam.InputError, match=message):
        fit()


def test_censored_counts_maximize_their_likelihood(data):
    count, x = data["count"].to_numpy(), data["x"].to_numpy()
    low = np.select([count > 4, count > 1], [4.5, 1.5], count)
    high = np.select([count > 4, count > 1], [np.inf, 4.5], count)

    def loss(b):
        law = stats.poisson(np.exp(b[0] + b[1] * x))
        return -np.log(np.where(count > 1, law.cdf(high) - law.cdf(low), law.pmf(count))).sum()

    model, best = (
        jaxgam.gam("cbind(low, high) ~ x", {"low": low, "high": high, "x": x}, "cpois"),
        minimize(loss, [0, 0]),
    )
    np.testing.assert_allclose(model.coefficients_, best.x, atol=1e-4)
    assert model.log_likelihood_ == pytest.approx(-best.fun)


def test_grouped_families_with_no_common_term_are_the_separate_fits(data):
    parts = [("over", "nb"), ("size", "Gamma(log)"), ("yes", "binomial")]
    stacked = pd.concat([data.assign(y=data[y].astype(float), j=j) for j, (y, _) in enumerate(parts, 1)])
    family = f"gfam(list({', '.join(family for _, family in parts)}))"
    joint = jaxgam.gam("cbind(y, j) ~ factor(j) + s(x, by=factor(j))", stacked, family)
    for j, (y, family) in enumerate(parts, 1):
        alone = jaxgam.gam(f"{y} ~ s(x)", data, family)
        np.testing.assert_allclose(joint.predict(data.assign(j=j)), alone.predict(), rtol=1e-4)


@pytest.mark.parametrize("path", ["jax", "chunked", "discrete", "sparse", "sharded"])
@pytest.mark.parametrize(
    "name", ["GACV Gamma", "P-REML Gamma", "paraPen two", "H", "min_sp", "re S", "shared", "rough soap known"]
)
def test_each_path_gives_the_same_fit(name, path):
    assert_same_fit(CALLS[name](execution_path=path), CALLS[name](), rows(), 1e-5)


def test_likelihoods_with_other_limits_or_another_quadrature_do_not_compare():
    with pytest.raises(jaxgam.InputError, match="different rows, responses"):
        jaxgam.anova(gam("Surv(y, event) ~ x", "cnorm")(), gam("y ~ x + z", "cnorm")())
    with pytest.raises(jaxgam.InputError, match="nAGQ"):
        jaxgam.compare(*(call("glmer", "yes ~ x + (1 | g)", "binomial", nAGQ=n)() for n in (1, 9)))
