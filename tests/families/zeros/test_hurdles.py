"""Hurdle families."""

import numpy as np

import jaxgam


def test_zaga_is_its_binomial_and_gamma_parts(data):
    model = jaxgam.gam(["claim ~ x + z", "~ 1", "~ x"], data, "zaga")
    positive = jaxgam.glm("claim ~ x + z", data[data["claim"] > 0], "Gamma(link=log)")
    np.testing.assert_allclose(model.coefficients_[:3], positive.coefficients_, atol=1e-6)
    np.testing.assert_allclose(
        model.coefficients_[4:], jaxgam.glm("I(claim == 0) ~ x", data, "binomial").coefficients_, atol=1e-6
    )
