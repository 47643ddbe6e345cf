"""The exported models, by sampling them. `pytest -m stan` needs pystan, and compiles for minutes."""

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS

import jaxgam
from catalogue import of_family

MODELS = [("count ~ s(x, k=7) + f + offset(v)", "poisson"), ("y ~ s(x, bs='ad', k=9, m=3) + z", "gaussian")]


def assert_our_posterior(model, draws):
    """`draws` has a row of coefficients for each draw."""
    errors = model.predict(pred_type="link", se_fit=True, unconditional=True)[1]
    moves = (draws - model.coefficients_) @ model.predict_matrix().T
    assert np.abs(moves.mean(axis=0) / errors).mean() < 0.25
    assert np.median(moves.std(axis=0) / errors) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("formula", "family"), MODELS)
def test_numpyro_samples_our_posterior(data, formula, family):
    fitted = jaxgam.gam(formula, data, family, weights="w")
    model, arguments = fitted.to_numpyro()
    sampler = MCMC(NUTS(model, dense_mass=True), num_warmup=400, num_samples=600, progress_bar=False)
    sampler.run(jax.random.key(0), **arguments)
    assert_our_posterior(fitted, np.asarray(sampler.get_samples()["coefficients"]))


def assert_our_groups(model, effects, covariance):
    """Both have a first axis of draws."""
    table, variances = model.random_effects(), model.variance_components().query("group == 'g'")["variance"]
    ours = table.pivot(index="level", columns="term", values="estimate")[["(Intercept)", "u"]]
    np.testing.assert_allclose(effects.mean(axis=0), ours, atol=0.1)
    np.testing.assert_allclose(np.median(covariance, axis=0).diagonal(), variances, rtol=0.25)


def test_numpyro_samples_the_groups(data):
    fitted = jaxgam.lmer("mixed ~ x + (u | g)", data)
    model, arguments = fitted.to_numpyro()
    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=600, progress_bar=False)
    sampler.run(jax.random.key(0), **arguments)
    draws = sampler.get_samples()
    assert_our_groups(fitted, np.asarray(draws["effects_1"]), np.asarray(draws["covariance_1"]))


@pytest.mark.stan
def test_stan_samples_the_groups(data):
    import stan

    fitted = jaxgam.lmer("mixed ~ x + (u | g)", data)
    draws = stan.build(*fitted.to_stan(), random_seed=1).sample(num_chains=1, num_warmup=500, num_samples=800)
    assert_our_groups(fitted, *(np.moveaxis(draws[name], -1, 0) for name in ("effects_1", "covariance_1")))


@pytest.mark.stan
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        *MODELS,
        ("over ~ s(x, k=7)", "nb"),
        ("share ~ s(x, k=7)", "betar"),
        ("yes ~ x + z", "binomial(link=probit)"),
        ("I(yes * (x < 0.8) + (x < 0.2) > 0) ~ x", "binomial(link=cloglog)"),
        ("size ~ s(x, k=6)", "Gamma(link=log)"),
        ("size ~ s(x, k=6)", "inverse.gaussian(link=log)"),
    ],
)
def test_stan_samples_our_posterior(data, formula, family):
    import stan

    fitted = jaxgam.gam(formula, data, family, weights="w")
    draws = stan.build(*fitted.to_stan(), random_seed=1).sample(num_chains=1, num_warmup=500, num_samples=800)
    assert_our_posterior(fitted, draws["coefficients"].T)


@pytest.mark.parametrize(
    ("family", "export"), [("cox.ph", "to_numpyro"), ("quasipoisson", "to_numpyro"), ("shash", "to_stan")]
)
def test_unsupported_families_are_refused_by_name(family, export):
    with pytest.raises(jaxgam.InputError, match=family):
        getattr(of_family(family), export)()
