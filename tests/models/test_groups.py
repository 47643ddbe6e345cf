"""Groups beside smooths, in any family and any model function."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxgam
from jaxgam.sklearn import GAMRegressor
from recorded import recorded


@pytest.mark.parametrize("case", recorded("groups"), ids=lambda case: case["family"])
@pytest.mark.filterwarnings("ignore:The fit is singular")
def test_a_family_with_a_scale_has_the_fit_of_glmmtmb(case, data):
    data["mixed_share"] = expit(data["mixed"] / 2)
    data["mixed_claim"] = data["mixed_size"] * data["mixed_count"]
    model = jaxgam.glmer(case["formula"], data, case["family"], use_hessian=True)
    assert (model.log_likelihood_, model.aic_) == pytest.approx(
        (case["log_likelihood"], case["aic"]), abs=1e-3
    )
    assert_allclose(model.coefficients_, case["estimate"], atol=2e-4)
    assert_allclose(model.coefficient_table()["std_error"], case["std_error"], rtol=2e-3)
    assert_allclose(
        model.variance_components().query("group != 'Residual'")["std_dev"], case["std_dev"], atol=1e-3
    )


@pytest.mark.parametrize("family", ["Gamma(link=log)", "inverse.gaussian(link=log)", "gaussian(link=log)"])
@pytest.mark.parametrize("points", [1, 7])
def test_the_spread_of_groups_does_not_depend_on_the_unit(family, points, data):
    models = [
        jaxgam.glmer(f"I({unit} * mixed_size) ~ x + (1 | g)", data, family, nAGQ=points) for unit in (1, 1000)
    ]
    assert_allclose(*(model.variance_components()["std_dev"][0] for model in models), rtol=1e-4)


@pytest.mark.parametrize(
    ("function", "response", "options"),
    [
        ("gam", "mixed", {}),
        ("gam", "mixed", {"method": "GCV.Cp"}),
        ("gam", "mixed", {"optimizer": "efs"}),
        ("gam", "mixed_count", {"family": "nb", "method": "ML"}),
        ("bam", "mixed_count", {"family": "poisson", "discrete": True}),
        ("bam", "mixed_count", {"family": "tw"}),
        ("qgam", "mixed", {"qu": 0.3}),
    ],
)
def test_a_bar_is_a_random_effect_smooth(function, response, options, data):
    bar, smooth = (
        getattr(jaxgam, function)(f"{response} ~ s(x) + {term}", data, **options)
        for term in ("(1 | g)", "s(g, bs='re')")
    )
    assert bar.converged_
    assert_allclose(bar.predict(data, "link", True), smooth.predict(data, "link", True), atol=2e-3)


def test_each_function_fits_the_same_model(data):
    formula = "mixed ~ s(x) + z + (u | g)"
    wanted = jaxgam.lmer(formula, data)
    for function in (jaxgam.gam, jaxgam.bam, jaxgam.gamm):
        model = function(formula, data)
        assert_allclose(*(m.coefficient_table().loc["z"].astype(float) for m in (model, wanted)), rtol=2e-3)
        assert_allclose(*(m.random_effects()["estimate"] for m in (model, wanted)), atol=1e-4)
    estimator = GAMRegressor("s(x) + z + (u | g)").fit(data[["x", "z", "u", "g"]], data["mixed"])
    assert_allclose(estimator.predict(data[["x", "z", "u", "g"]]), wanted.fitted_values_, atol=1e-4)


@pytest.mark.parametrize("method", ["GCV.Cp", "NCV"])
def test_a_criterion_that_cannot_estimate_a_correlation_is_refused(method, data):
    with pytest.raises(jaxgam.InputError, match=method[:3]):
        jaxgam.gam("mixed ~ s(x) + (u | g)", data, method=method)


def test_a_treatment_of_whole_groups_has_their_degrees_of_freedom(data):
    data["treated"] = data["g"].cat.codes % 2
    data["mixed"] += 3 * np.sin(data["g"].cat.codes)
    for model, asked in (
        (jaxgam.gam("mixed ~ treated + s(x) + (1 | g)", data), {}),
        (jaxgam.gamm("mixed ~ treated + s(x)", data, random="list(g=~1)"), {}),
        (jaxgam.gam("mixed ~ treated + s(x) + s(g, bs='re')", data), {"df": "satterthwaite"}),
    ):
        assert model.summary(**asked).parametric["df"]["treated"] == pytest.approx(18, abs=0.1)


def test_z_tests_say_when_a_term_rests_on_few_groups(data):
    data["treated"] = data["h"].cat.codes % 2
    data["n"] = np.random.default_rng(0).poisson(np.exp(1 + np.sin(2.0 * data["h"].cat.codes)))
    model = jaxgam.glmer("n ~ treated + x + (1 | h)", data, "poisson")
    assert "satterthwaite" in str(model.summary())
    assert model.summary(df="satterthwaite").parametric["df"]["treated"] < 15


def test_influence_keeps_the_constants_of_the_fit(data):
    learned, plain = (jaxgam.lmer(f"mixed ~ {x} + (1 | g)", data) for x in ("poly(x, 2)", "x + I(x^2)"))
    assert_allclose(learned.influence()[".cooksd"], plain.influence()[".cooksd"], rtol=1e-4)


@pytest.mark.parametrize("term", ["(1 | g)", "s(g, bs='re')"])
@pytest.mark.filterwarnings("ignore:The random effects absorb")
def test_gams_that_differ_in_a_term_of_whole_groups_are_compared_as_mixed_models(term, data):
    data["treated"] = data["g"].cat.codes % 2
    found = jaxgam.anova(*(jaxgam.gam(f"mixed ~ {x} + {term}", data) for x in ("x", "x + treated")))
    wanted = jaxgam.anova(*(jaxgam.lmer(f"mixed ~ {x} + (1 | g)", data) for x in ("x", "x + treated")))
    assert_allclose(found["p_value"], wanted["p_value"], rtol=1e-4)


def test_groups_of_no_variance_add_nothing_to_a_glm_with_a_scale():
    rows = {"g": np.arange(2000) % 20, "y": np.random.default_rng(0).gamma(1, 1, 2000)}
    with pytest.warns(jaxgam.GAMWarning, match="singular"):
        mixed = jaxgam.glmer("y ~ (1 | g)", rows, "Gamma(link=log)")
    table = jaxgam.anova(jaxgam.glm("y ~ 1", rows, "Gamma(link=log)"), mixed)
    assert table["deviance"].iloc[1] == pytest.approx(0, abs=1e-5)


def test_a_variance_that_the_data_cannot_tell_is_named(data):
    with pytest.warns(jaxgam.GAMWarning, match="fixed effects explain"):
        jaxgam.lmer("mixed ~ g + (1 | g)", data)
    with pytest.raises(jaxgam.InputError, match="residual"):
        jaxgam.gam("mixed ~ x + (1 | row)", data.assign(row=range(len(data))))
