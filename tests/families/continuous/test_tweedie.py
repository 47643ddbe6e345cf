"""The Tweedie family."""

import numpy as np
import pytest
from scipy import stats

from catalogue import density
from jaxgam.models.options import resolve_family


def test_tweedie_is_glmmtmbs_without_a_power_and_mgcvs_with_one():
    assert (
        resolve_family("tweedie(link=sqrt)")
        == resolve_family("tweedie(sqrt)")
        == resolve_family("tw(link=sqrt)")
    )
    assert (
        resolve_family("tweedie(1.5)") == resolve_family("TWEEDIE(p=1.5)") == resolve_family("Tweedie(p=1.5)")
    )


@pytest.mark.parametrize("p", [1.01, 1.1, 1.5, 1.9, 1.99])
def test_tweedie_is_a_poisson_sum_of_gammas(p):
    mu, scale, y, N = 2.0, 0.7, np.array([0.65, 2.1, 9.0]), np.arange(1, 3000)[:, None]
    rate, shape, unit = mu ** (2 - p) / (scale * (2 - p)), (2 - p) / (p - 1), scale * (p - 1) * mu ** (p - 1)
    wanted = (stats.poisson.pmf(N, rate) * stats.gamma.pdf(y, N * shape, scale=unit)).sum(axis=0)
    np.testing.assert_allclose(
        density(f"Tweedie(p={p})", [0, *y], [np.log(mu)], scale=scale), [np.exp(-rate), *wanted], rtol=1e-8
    )
