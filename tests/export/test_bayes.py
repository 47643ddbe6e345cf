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
