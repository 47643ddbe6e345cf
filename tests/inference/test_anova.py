"""Comparisons of several models."""

import pytest

import jaxgam


def test_anova_refuses_other_rows(data):
    with pytest.raises(jaxgam.InputError, match="different rows"):
        jaxgam.anova(jaxgam.gam("y ~ s(x)", data[1:]), jaxgam.gam("y ~ s(x) + s(z)", data[:-1]))


def test_mixed_models_are_compared_by_maximum_likelihood(data):
    formulas = "mixed ~ x + (1 | g)", "mixed ~ x + z + (u | g)"
    row = jaxgam.anova(*(jaxgam.lmer(formula, data) for formula in formulas)).iloc[1]
    small, big = (jaxgam.lmer(formula, data, method="ML").log_likelihood_ for formula in formulas)
    assert (row["df"], row["deviance"]) == pytest.approx((3, 2 * (big - small)))
