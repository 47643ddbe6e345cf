"""Extra zeros, a varying dispersion, and the questions and checks that go with them."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxgam
from gam_core import Family, Start, hookimpl
from gam_core.links import Log
from jaxgam.cli import main
from recorded import recorded

RECORDED = recorded("parts")
ROWS = pd.DataFrame(RECORDED["data"])
NEW = ROWS.iloc[RECORDED["rows"]]


@pytest.mark.parametrize("case", RECORDED["fits"], ids=lambda case: f"{case['family']} {case['formula']}")
def test_the_fit_is_that_of_glmmtmb(case):
    grouped, options = (
        "|" in case["formula"],
        {k: case.get(k) for k in ("ziformula", "dispformula", "weights")},
    )
    model = (jaxgam.glmer if grouped else jaxgam.glm)(case["formula"], ROWS, case["family"], **options)
    assert (model.log_likelihood_, model.aic_) == pytest.approx(
        (case["log_likelihood"], case["aic"]), abs=1e-4
    )
    table = model.coefficient_table()
    assert_allclose((table["estimate"] - case["estimate"]) / case["std_error"], 0, atol=2e-3)
    as_glmmtmb = not model.family_.theta_is_orthogonal  # or else the errors are lme4's
    if as_glmmtmb:
        assert_allclose(table["std_error"], case["std_error"], rtol=2e-3)
    for kind, wanted in case["predicted"].items():
        values, errors = model.predict(NEW, kind, True)
        assert_allclose(values, wanted["fit"], atol=1e-4, rtol=1e-4)
        if as_glmmtmb:  # glmmTMB also lets a group's own effect move with the variances
            assert_allclose(errors, wanted["se.fit"], rtol=0.06 if grouped else 1e-3)


@pytest.fixture(scope="module")
def model():
    return jaxgam.glmer("count ~ x + (1 | g)", ROWS, "truncated_nbinom2", ziformula="~ z", dispformula="~ x")


def test_the_parts_have_prefixes_and_make_up_the_mean(model):
    assert model.coefficient_names_ == [
        "(Intercept)",
        "x",
        "zi.(Intercept)",
        "zi.z",
        "disp.(Intercept)",
        "disp.x",
    ]
    parts = {kind: model.predict(NEW, kind) for kind in ("conditional", "zprob", "disp", "zlink", "displink")}
    assert_allclose(model.predict(NEW), parts["conditional"] * (1 - parts["zprob"]))
    assert_allclose((parts["zprob"], parts["disp"]), (expit(parts["zlink"]), np.exp(parts["displink"])))
    assert_allclose(model.predict(NEW[["z"]], "zprob"), parts["zprob"])
    assert (np.exp(model.predict(NEW, "link")) < parts["conditional"]).all()


@pytest.mark.parametrize("part", [None, "conditional", "zprob", "disp"])
@pytest.mark.parametrize("dispformula", [None, "~ x"])
def test_every_question_agrees_on_a_part(part, dispformula):
    model = jaxgam.gam(
        "count ~ s(x, k=4)", ROWS, "truncated_nbinom2", ziformula="~ z", dispformula=dispformula
    )
    values, errors = model.predict(NEW, part or "response", True)
    assert_allclose(model.sample(NEW, 4000, part or "response").std(axis=1), errors, rtol=0.08)
    band = model.interval(NEW, part=part)
    assert_allclose(band["fit"], values)
    assert_allclose(band["upper"] - band["lower"], 3.92 * errors, rtol=0.08)
    mean = model.marginal_means(scale="response", over=NEW[:1], part=part)
    assert_allclose(mean[["estimate", "std_error"]].iloc[0], [values[0], errors[0]], rtol=2e-3)


def test_ratios_of_each_part_and_of_the_whole(model):
    b, at = model.coefficient_table()["estimate"], {"z": [1, 0]}
    odds = model.contrasts("z", at=at, exponentiate=True, part="zprob")
    assert (odds["part"].item(), odds["estimate"].item()) == ("zprob", pytest.approx(np.exp(b["zi.z"])))
    means = model.marginal_means("z", at=at, scale="response")["estimate"]
    whole = model.contrasts("z", at=at, exponentiate=True, scale="response")
    assert whole["estimate"].item() == pytest.approx(means[0] / means[1])
    assert model.marginal_means()["part"].item() == "conditional"


def test_a_hurdle_is_its_two_models():
    both = jaxgam.glm("count ~ x", ROWS, "truncated_poisson", ziformula="~ z")
    apart = (
        jaxgam.glm("count ~ x", ROWS.query("count > 0"), "truncated(poisson)"),
        jaxgam.glm("I(count == 0) ~ z", ROWS, "binomial"),
    )
    assert_allclose(both.coefficients_, np.concatenate([m.coefficients_ for m in apart]), atol=1e-6)
    assert both.log_likelihood_ == pytest.approx(sum(m.log_likelihood_ for m in apart))


@dataclass(frozen=True)
class Pascal(Family):
    """A stranger's negative binomial, with no more than the protocol requires."""

    name = "pascal"
    links = (Log(),)
    n_theta = 1
    discrete = True

    def log_likelihood(self, y, eta, theta):
        size, both = jnp.exp(theta[0]), jnp.logaddexp(eta[0], theta[0])
        return (
            gammaln(y + size)
            - gammaln(size)
            - gammaln(y + 1)
            + y * (eta[0] - both)
            + size * (theta[0] - both)
        )

    def start(self, obs):
        return Start(np.log([obs.y.mean()]), np.zeros(1))

    def draw(self, rng, obs, eta, theta, scale):
        return rng.poisson(rng.gamma(np.exp(theta[0]), np.exp(eta[0] - theta[0]))).astype(float)


@pytest.mark.parametrize(
    ("theirs", "ours"), [("pascal", "nbinom2"), ("truncated(pascal)", "truncated_nbinom2")]
)
def test_a_family_from_outside_gets_every_wrapper(theirs, ours, register, tmp_path):
    class Plugin:
        @hookimpl
        def jaxgam_families(self):
            return {"pascal": Pascal}

    register(Plugin())
    found, wanted = (
        jaxgam.glm("count ~ x", ROWS, f, ziformula="~ z", dispformula="~ x") for f in (theirs, ours)
    )
    found.save(tmp_path / "model")
    assert_allclose(
        jaxgam.load(tmp_path / "model").predict(NEW, se_fit=True), wanted.predict(NEW, se_fit=True), 1e-5
    )
    assert found.simulate(n=30).mean() == pytest.approx(wanted.fitted_values_.mean(), rel=0.03)


def at_limits(seed=0):
    rng = np.random.default_rng(seed)
    level, mu = ROWS["season"] == 0, np.exp(1 + ROWS["x"] + rng.normal(0, 0.3, 31)[ROWS["g"]])
    even = rng.binomial(8, mu / (mu + 4))
    return ROWS.assign(
        even=even,
        level=level,
        never=np.where(level, 0, ROWS["count"]),
        always=np.where(level, ROWS["positive"], ROWS["count"]),
        tail=rng.logseries(0.9, len(mu)) * rng.choice([1, 1, 1, 6], len(mu)),
    )


@pytest.mark.parametrize("function", ["glm", "glmer", "gam", "bam"])
@pytest.mark.parametrize(
    ("response", "family", "options", "said"),
    [
        ("even", "poisson", {"ziformula": "~ 1"}, "without a ziformula"),
        ("positive", "truncated_poisson", {"ziformula": "~ z"}, "without a ziformula"),
        ("never", "nbinom2", {"ziformula": "~ level"}, "run to 1"),
        ("always", "poisson", {"ziformula": "~ level"}, "run to 0"),
        ("even", "nbinom2", {"dispformula": "~ z"}, "poisson family"),
        ("even", "nbinom1", {}, "poisson family"),
        ("cbind(pmin(even, 6), 30 - pmin(even, 6))", "betabinomial", {}, "binomial family"),
        ("tail", "truncated_nbinom2", {}, "logarithmic series"),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit is singular")
def test_a_limit_gets_a_finite_fit_and_names_the_simpler_model(function, response, family, options, said):
    terms = {"glm": "x", "glmer": "x + (1 | g)", "gam": "s(x, k=5) + (1 | g)", "bam": "s(x, k=5)"}[function]
    with pytest.warns(jaxgam.GAMWarning, match=said):
        model = getattr(jaxgam, function)(f"{response} ~ {terms}", at_limits(), family, **options)
    values, errors = model.predict(se_fit=True)
    assert model.converged_
    assert (errors < values + 0.01).all()


def test_without_extra_zeros_the_fit_is_the_simpler_one():
    with pytest.warns(jaxgam.GAMWarning, match="no extra zeros"):
        model = jaxgam.glm("even ~ x", at_limits(), "poisson", ziformula="~ 1")
    simpler = jaxgam.glm("even ~ x", at_limits(), "poisson")
    assert model.log_likelihood_ == pytest.approx(simpler.log_likelihood_, abs=1e-4)
    assert_allclose(model.predict(se_fit=True), simpler.predict(se_fit=True), rtol=1e-5)


@pytest.mark.parametrize(
    ("response", "family", "options", "cause"),
    [
        ("count", "poisson", {"dispformula": "~ x"}, "no dispersion"),
        ("count", "quasipoisson", {"ziformula": "~ 1"}, "needs a likelihood"),
        ("count", "truncated_poisson", {}, "give a ziformula"),
        ("size", "ziGamma", {}, "give a ziformula"),
        ("count", "poisson", {"ziformula": "count ~ z"}, "no left side"),
        ("count", "poisson", {"ziformula": True}, "no left side"),
        ("serial", "gaussian", {"dispformula": "~ 0"}, "not offered"),
        ("I(count > 0)", "binomial", {"ziformula": "~ 1"}, "one trial"),
        ("I(count > 0)", "betabinomial", {}, "one trial"),
        ("I(0 * count)", "poisson", {"ziformula": "~ 1"}, "Every response is zero"),
        ("season", "ocat(R=5)", {"ziformula": "~ 1"}, "one plain response"),
        ("size", "truncated(Gamma)", {}, "for counts"),
        ("count", "poisson", {"ziformula": "~ 1", "method": "GCV.Cp"}, "REML"),
    ],
)
def test_what_makes_no_sense_is_refused(response, family, options, cause):
    with pytest.raises(jaxgam.InputError, match=cause):
        jaxgam.gam(f"{response} ~ x", ROWS, family, **options)


def test_a_new_response_is_of_the_whole(model):
    with pytest.raises(jaxgam.InputError, match="whole model"):
        model.interval(NEW, "prediction", part="zprob")


def test_the_simulation_tests_tell_a_wrong_family_from_the_right_one():
    wrong = jaxgam.glmer("count ~ x + (1 | g)", ROWS, "poisson").simulation_tests()
    assert ((wrong["ratio"] > 1.5) & (wrong["p_value"] < 0.01)).all()
    right = jaxgam.glmer("count ~ x + (1 | g)", ROWS, "nbinom2", ziformula="~ z + (1 | g)", dispformula="~ x")
    assert (right.simulation_tests()["p_value"] > 0.1).all()
    bars = right.rootogram(5)
    assert bars["observed"].tolist() == np.bincount(ROWS["count"])[:6].tolist()
    assert bars["observed"].between(bars["lower"], bars["upper"]).all()
    under = jaxgam.glm("even ~ x", at_limits(), "poisson").simulation_tests().loc["dispersion"]
    assert (under["ratio"] < 0.8, under["p_value"] < 0.01) == (True, True)


def test_many_small_groups_do_not_fail_a_true_model():
    rng, g = np.random.default_rng(1), np.arange(500).repeat(3)
    sets = [rng.poisson(np.exp(rng.normal(0, 0.7, 500)[g])) for _ in range(10)]
    tests = [
        jaxgam.glmer("y ~ (1 | g)", {"y": y, "g": g}, "poisson").simulation_tests(n_simulations=60)
        for y in sets
    ]
    assert (pd.concat(tests)["p_value"] < 0.05).sum() <= 2


def test_the_command_line_takes_the_parts(tmp_path, capsys):
    ROWS.to_csv(rows := tmp_path / "rows.csv", index=False)
    flags = ["--family", "nbinom2", "--ziformula", "~ z + (1 | g)", "--save", str(tmp_path / "model")]
    assert main(["fit", "count ~ x", str(rows), *flags]) == 0
    assert "Generalized linear mixed model" in capsys.readouterr().out
    assert main(["predict", str(tmp_path / "model"), str(rows), "--type", "zprob"]) == 0
    found = np.array(capsys.readouterr().out.split()[1:], float)
    assert_allclose(found, jaxgam.load(tmp_path / "model").predict(ROWS, "zprob"))


def test_a_smooth_of_a_part_has_its_prefix(data):
    model = jaxgam.gam("I(count * event) ~ s(x, k=4)", data, "poisson", ziformula="~ s(z, k=4)")
    assert list(model.predict(data, "terms")) == ["s(x)", "zi.s(z)"]
