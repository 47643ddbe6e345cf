"""Predictions by term, their matrix, and draws."""

import numpy as np
import pytest
from scipy import stats

import jaxgam


@pytest.fixture
def model(data):
    return jaxgam.gam("y ~ f + s(x, by=f) + s(z)", data)


def test_terms_and_the_matrix_add_up_to_the_prediction(model, data):
    link, errors = model.predict(data, "link", True)
    X = model.predict_matrix(data)
    np.testing.assert_allclose(X @ model.coefficients_, link)
    np.testing.assert_allclose(np.sqrt((X @ model.Vp_ * X).sum(axis=1)), errors)
    np.testing.assert_allclose(model.predict(data, "terms").sum(axis=1) + model.coefficients_[0], link)
    assert model.augment()[".hat"].sum() == pytest.approx(model.edf_total_)
    for wider, narrower in ((model.Vc_, model.Vp_), (model.Vp_, model.Ve_)):
        assert np.linalg.eigvalsh(wider - narrower)[0] > -1e-9


def test_draws_are_seeded_and_honour_offsets(data):
    model = jaxgam.gam("count ~ s(x) + offset(log(w))", data, "poisson")
    new = {"x": [0.3, 0.3], "w": [1.0, 100.0]}
    np.testing.assert_array_equal(model.simulate(new, 5, seed=1), model.simulate(new, 5, seed=1))
    assert (model.simulate(new, 5, seed=1) != model.simulate(new, 5, seed=2)).any()
    for draws in (model.simulate(new, 4000), model.sample(new, 4000)):
        np.testing.assert_allclose(draws.mean(axis=1), model.predict(new), rtol=0.03)
    inner, outer = model.interval(new), model.interval(new, "prediction")
    assert ((outer["lower"] < inner["lower"]) & (inner["upper"] < outer["upper"])).all()
    assert (
        stats.kstest(
            jaxgam.gam("count ~ s(x) + s(z) + f", data, "poisson").residuals("quantile"), "norm"
        ).pvalue
        > 0.05
    )


def test_an_unseen_combination_of_seen_levels_is_refused(data):
    model = jaxgam.lmer("mixed ~ x + (1 | g:f)", data.query("g != 'g01' or f != 'a'"))
    with pytest.raises(jaxgam.InputError, match="'g01:a'"):
        model.predict({"x": [0.5], "g": ["g01"], "f": ["a"]})


def test_a_smooths_label_stands_for_all_its_levels():
    model = jaxgam.gam("y ~ site + s(x, by=site) + s(z)", jaxgam.example_data())
    assert len(model.plot("s(x)")[1]) == 3
    assert list(model.predict(None, "terms", exclude="s(x)")) == ["site", "s(z)"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, event) ~ x", "pred_type='link'"),
        ("Surv(z, z + time, event) ~ x", "third argument is the stratum"),
        ("Surv(time, event) ~ x + strata(site)", r"Surv\(time, event, "),
    ],
)
def test_habits_from_other_survival_models_are_answered(formula, message):
    with pytest.raises(jaxgam.InputError, match=message):
        jaxgam.gam(formula, jaxgam.example_data(), "cox.ph").predict({"x": [0.5]})
