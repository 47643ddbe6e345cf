"""The tail of a weighted sum of chi-squares, against SciPy."""

import numpy as np
import pytest
from hypothesis import given, strategies
from scipy import integrate, stats

from jaxgam.inference.significance.chi_square_sum import upper_tail

TAILS = np.array([1e-200, 1e-50, 1e-12, 1e-6, 1e-3, 0.05, 0.3, 0.45, 0.5])


@pytest.mark.parametrize("residual_df", [1, 2, 7, 60, 2000, 1e6, 1e9, np.inf])
@pytest.mark.parametrize("df", [1, 2, 3, 10, 100, 1000, 1500, 100_000])
def test_equal_weights_give_chi_square_and_f(df, residual_df):
    law = stats.chi2(df) if np.isinf(residual_df) else stats.f(df, residual_df, scale=df)
    spread = np.exp(np.linspace(-12, 12, 25)) * df
    for x in [*law.isf(TAILS), *law.ppf(TAILS), *spread, df * (1 - 1e-12)]:
        if x < 1e90:
            found = upper_tail(2.5 * x, np.full(df, 2.5), residual_df)
            assert found == pytest.approx(law.sf(x), rel=1e-6, abs=1e-300), x


@given(
    many=strategies.sampled_from([1, 5, 1000]),
    small=strategies.floats(-4, 0).map(lambda power: 10**power),
    ratio=strategies.floats(0.05, 3),
    residual_df=strategies.sampled_from([1, 30, np.inf]),
)
def test_two_sizes_of_weight_give_their_convolution(many, small, ratio, residual_df):
    x, rest = ratio * (2 + many * small), stats.chi2(many, scale=small)

    def known_scale(at):
        """Two unit weights make an exponential, which tilts the distribution of the rest."""
        if small > 0.9:
            return integrate.quad(lambda t: rest.sf(at - t) * np.exp(-t / 2) / 2, 0, at)[0] + np.exp(-at / 2)
        tilted = stats.chi2.logcdf(at * (1 - small) / small, many)
        return rest.sf(at) + np.exp(tilted - at / 2 - many / 2 * np.log1p(-small))

    if np.isinf(residual_df) or small > 0.9:
        wanted, residual_df = known_scale(x), np.inf
    else:
        scale = stats.chi2(residual_df, scale=1 / residual_df)
        wanted = integrate.quad(lambda u: known_scale(x * scale.ppf(u)), 0, 1, epsabs=1e-9, limit=200)[0]
    found = upper_tail(x, np.append(np.full(many, small), [1, 1]), residual_df)
    assert found == pytest.approx(wanted, rel=1e-5, abs=1e-7)


def test_the_ends():
    weights = np.array([1.0, 0.5])
    assert [upper_tail(x, weights) for x in (0, 1e-300, np.inf)] == [1, 1, 0]
    assert np.isnan(upper_tail(np.nan, weights))
