"""The probabilities and draws of families for counts."""

import numpy as np
import pytest
from scipy import stats

from catalogue import density
from gam_core import Observations
from jaxgam.models.options import resolve_family


@pytest.mark.parametrize(
    ("text", "support", "eta", "theta"),
    [
        ("ziP", range(60), [1], [-0.5, 0.2]),
        ("ziplss", range(60), [1, -0.3], []),
        ("truncated_nbinom2", range(1, 200), [1], [-0.3]),
        ("zero_inflated(dispersed(nbinom1))", range(200), [1, -0.3, 0.5], []),
        ("ocat(R=4)", [1, 2, 3, 4], [0.5], [0.1, 0.3]),
        ("multinom(K=2)", [0, 1, 2], [0.5, -1], []),
    ],
)
def test_probabilities_sum_to_one(text, support, eta, theta):
    assert density(text, list(support), eta, theta).sum() == pytest.approx(1, abs=1e-10)


def test_the_beta_binomial_is_that_of_scipy():
    family, k, n, eta = (
        resolve_family("betabinomial"),
        np.arange(8.0),
        np.full(8, 7.0),
        np.full((1, 8), np.log(2)),
    )
    obs, known, theta = Observations(k / n, n, 0 * eta, n), stats.betabinom(7, 4, 2), np.log([6.0])
    np.testing.assert_allclose(family.log_density(obs, eta, theta, 1.0), known.logpmf(k))
    np.testing.assert_allclose(family.cdf(obs, eta, theta, 1.0), [known.cdf(k - 1), known.cdf(k)], atol=1e-12)
    np.testing.assert_allclose(family.row_variance(obs, eta, theta), known.var() / 49)


@pytest.mark.parametrize(("eta", "theta"), [(-9.0, -11.0), (-4.0, 0.0), (2.0, -3.0)])
def test_truncated_counts_are_drawn_rightly_where_zero_is_likely(eta, theta):
    family, etas, ones = resolve_family("truncated_nbinom2"), np.full((1, 40_000), eta), np.ones(40_000)
    y = family.draw(np.random.default_rng(0), Observations(ones, ones, etas), etas, np.array([theta]), 1.0)
    shares = [(y == k).mean() for k in range(4)]
    np.testing.assert_allclose(
        shares, [0, *density("truncated_nbinom2", [1, 2, 3], [eta], [theta])], atol=0.008
    )
    assert y.mean() == pytest.approx(family.mean(etas[:, :1], np.array([theta])).item(), rel=0.04)
