"""Each hand-worked derivative against JAX's of the family's own likelihood, row by row."""

import numpy as np
import pytest

from gam_core import Observations
from gam_core.derivatives import with_jax
from jaxgam.models.options import resolve_family

FAMILIES = [
    "nb", "nb(theta=2)", "tw", "tw(theta=1.3)", "betar", "scat", "scat(theta=c(4, 2))", "ocat(R=5)",
    "ocat(R=2)", "ziP", "ziP(b=0.3)", "gaulss", "gammals", "gammals(link=list('identity', 'identity'))",
    "multinom(K=3)",
]  # fmt: skip
N = 60


def close(found, wanted, floor):
    np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=floor)


@pytest.mark.parametrize(("spread", "theta_spread"), [(0.5, 0.5), (12.0, 0.5), (3.0, 5.0)])
@pytest.mark.parametrize("text", FAMILIES)
def test_in_the_middle_and_in_the_far_tails(text, spread, theta_spread):
    family, rng = resolve_family(text), np.random.default_rng(1)
    K, theta = family.n_predictors, np.zeros(family.n_theta)
    eta = rng.normal(0, 0.7, (K, N))
    obs = Observations(None, rng.uniform(0.5, 2, N), 0 * eta, None)
    obs = obs._replace(y=family.draw(rng, obs, eta, theta, 1.0))
    eta, theta = rng.uniform(-2, 2, (K, N)) * spread, rng.uniform(-2, 2, len(theta)) * theta_spread
    if text.startswith("ziP"):  # beyond this its loss overflows
        theta = np.minimum(theta, 1.0)
    assert family._applies(obs, eta)
    found, wanted = family.derivatives(obs, eta, theta), with_jax.derivatives(family, obs, eta, theta)
    # JAX's own rounding error is in proportion to the terms of a row's loss.
    floor = 1e-11 * (1 + np.abs(np.asarray(family.loss(obs, eta, theta)))) * (1 + np.exp(theta).sum())
    assert len([part for part in found if part is not None]) == len(wanted)
    for own, true in zip(found, wanted):
        errors = np.abs(own - np.asarray(true)) - 1e-7 * np.abs(true)
        assert (errors <= (floor if np.shape(own)[-1:] == (N,) else floor.sum())).all()
    leverage = rng.normal(size=(K, K, N))
    leverage = leverage + leverage.swapaxes(0, 1)
    found = family.curvature_gradient(obs, eta, theta, leverage)
    wanted = with_jax.curvature_gradient(family, obs, eta, theta, leverage, False)
    assert (np.abs(found[0] - wanted[0]) <= 1e-7 * np.abs(wanted[0]) + 10 * floor).all()
    close(found[1], wanted[1], 10 * floor.sum())


@pytest.mark.parametrize("log_size", [-8.0, 0.3, 12.0, 25.0])
@pytest.mark.parametrize("y", [np.arange(40.0) % 7, np.array([0, 0.5, 3, 1e6])])
def test_the_normalizer_of_nb(y, log_size):
    family, obs = resolve_family("nb"), Observations(y, 1 + np.arange(len(y)) % 3.0, np.zeros((1, len(y))))
    arguments = obs, np.array([log_size]), np.float64(0)
    for found, wanted in zip(
        family.normalizer_derivatives(*arguments), with_jax.normalizer_derivatives(family, *arguments)
    ):
        close(found, wanted, 1e-12)


@pytest.mark.parametrize("precision", [0.2, 1.0, 3.0, 40.0, 1e6])
def test_the_deviance_of_betar_is_zero_at_its_least(precision):
    family, eta = resolve_family(f"betar(theta={precision})"), np.linspace(-16, 16, 40_001)[None]
    for y in (1e-6, 0.02, 0.5, 0.9, 1 - 1e-5):
        obs = Observations(np.full(eta.size, y), np.ones(eta.size), 0 * eta)
        assert -1e-9 < family.deviance(obs, eta, np.zeros(0)).min() < 1e-7 * (1 + precision)
