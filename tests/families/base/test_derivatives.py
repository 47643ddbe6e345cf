"""The derivatives of every family, in closed form, on NumPy and by JAX."""

import jax
import numpy as np
import pytest
from scipy.special import gammaln, polygamma

from catalogue import FAMILIES
from gam_core import Observations, registry
from gam_core.derivatives import with_jax
from gam_core.jax_runtime import scope
from gam_core.testing import check
from gam_families.base import stirling
from jaxgam.models.options import resolve_family


@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson", "Gamma", "inverse.gaussian"])
def test_closed_forms_hold_for_every_valid_link(name):
    kind = registry.get("family", name)
    for link in kind.valid_links:
        check(kind(link=link))


@pytest.mark.parametrize(
    ("text", "eta", "theta"),
    [
        ("nb", [2.0], [18.0]),
        ("nb", [-4.0], [-2.0]),
        ("betar", [4.0], [5.5]),
        ("tw", [1.0], [-5.0]),
        ("tw", [-1.0], [5.0]),
        ("ziP", [-1.0], [-2.0, 0.5]),
        ("gevlss", [0.0, 0.0, np.log(2)], None),
        ("binomial(link=cloglog)", [1.5], None),
    ],
)
def test_derivatives_at_the_extremes(text, eta, theta):
    check(resolve_family(text), eta=eta, theta=theta)


@pytest.mark.parametrize("text", [text for text in FAMILIES if not text.startswith(("cox", "quasi", "gfam"))])
def test_derivatives_on_numpy_are_those_of_jax(text):
    family, rng = resolve_family(text), np.random.default_rng(0)
    K, theta = family.n_predictors, rng.normal(0, 0.5, family.n_theta)
    eta, leverage = rng.normal(0, 0.3, (K, 50)), rng.normal(size=(K, K, 50))
    obs = Observations(None, np.ones(50), 0 * eta, np.ones(50))
    obs = obs._replace(y=family.draw(rng, obs, eta, theta, 1.0), weights=np.arange(50.0) % 3)
    for name, arguments in {
        "derivatives": (obs, eta, theta),
        "normalizer_derivatives": (obs, theta, np.float64(0.3 * family.has_scale)),
    }.items():
        for found, wanted in zip(
            getattr(family, name)(*arguments), getattr(with_jax, name)(family, *arguments)
        ):
            np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-9)
    move = 1e-5 * rng.normal(size=eta.shape)
    near, far = (
        np.subtract(*(with_jax.derivatives(family, obs, eta + h * move, theta)[2] for h in (k, -k)))
        for k in (1, 2)
    )
    slope = (family.curvature_gradient(obs, eta, theta, leverage)[0] * move).sum()
    assert slope == pytest.approx((leverage * (8 * near - far)).sum() / 12, rel=1e-5, abs=1e-14)


@pytest.mark.parametrize("order", range(5))
def test_the_stirling_remainder_has_the_derivatives_that_jax_finds(order):
    x, function = np.array([1e-6, 0.03, 1.0, 9.999, 10.0, 57.0, 1e7]), stirling.remainder
    for _ in range(order):
        function = jax.grad(function)
    with scope():
        wanted = jax.jit(jax.vmap(function))(x)
    np.testing.assert_allclose(stirling._remainder_derivative(order, x), wanted, rtol=1e-8)
    x, wanted = x[:-1], np.asarray(wanted)[:-1]  # at 1e7, SciPy's functions cancel
    formula = [
        (x - 0.5) * np.log(x) - x + np.log(2 * np.pi) / 2,
        np.log(x) - 0.5 / x,
        1 / x + 0.5 / x**2,
        -1 / x**2 - 1 / x**3,
        2 / x**3 + 3 / x**4,
    ]
    whole = polygamma(order - 1, x) if order else gammaln(x)
    np.testing.assert_allclose(wanted, whole - formula[order], rtol=1e-8)
