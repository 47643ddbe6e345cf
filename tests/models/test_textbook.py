"""Models whose answers are known without R."""

import numpy as np
import pytest
from scipy import stats

import jaxgam


@pytest.fixture
def model(data):
    return jaxgam.gam("y ~ f + s(x, by=f) + s(z)", data)


def test_a_linear_model_has_the_textbook_answers(data):
    small, big, line = (
        jaxgam.lm("y ~ x", data),
        jaxgam.lm("y ~ x + z + f", data),
        stats.linregress(data["x"], data["y"]),
    )
    statistics = small.summary().statistics
    assert (statistics["r_squared"], statistics["f_p_value"]) == pytest.approx((line.rvalue**2, line.pvalue))
    row, F = jaxgam.anova(small, big).iloc[1], (small.deviance_ - big.deviance_) / 3 / big.scale_
    assert (row["df"], row["statistic"], row["p_value"]) == pytest.approx((3, F, stats.f.sf(F, 3, 295)))
    (value,), (error,) = small.predict({"x": [0.2]}, se_fit=True)
    upper = value + stats.t.ppf(0.975, 298) * np.sqrt(error**2 + small.scale_)
    assert small.interval({"x": [0.2]}, "prediction")["upper"].item() == pytest.approx(upper)


def test_plain_arrays_svd_and_devices(data):
    X, y = data[["x", "z"]].to_numpy(), data["y"].to_numpy()
    wanted = np.linalg.lstsq(np.column_stack([np.ones(300), X]), y)[0]
    for options in ({}, {"solver": "svd"}, {"device": "cpu"}):
        model = jaxgam.lm(X, y, intercept=True, **options)
        np.testing.assert_allclose(model.coefficients_, wanted)
        np.testing.assert_allclose(model.predict(X[:2]), wanted[0] + X[:2] @ wanted[1:])
    near = np.column_stack([X, X[:, 0] + 1e-6 * data["v"]])
    with pytest.raises(jaxgam.InputError, match="ill-conditioned"):
        jaxgam.lm(near, y, device="cpu")
    with pytest.warns(jaxgam.GAMWarning, match="x3"):
        assert np.isnan(
            jaxgam.glm(
                np.column_stack([X, X.sum(axis=1)]), data["count"], "poisson", solver="svd"
            ).coefficients_[2]
        )


def test_the_three_spellings_of_a_random_intercept_agree(data):
    tables = [
        jaxgam.lmer("mixed ~ x + (1 | g)", data).variance_components(),
        jaxgam.gam("mixed ~ x + s(g, bs='re')", data).variance_components(),
        jaxgam.gamm("mixed ~ x", data, random={"g": "~1"}).variance_components(),
    ]
    for other in tables[1:]:
        np.testing.assert_allclose(
            other[["std_dev", "lower", "upper"]], tables[0][["std_dev", "lower", "upper"]], rtol=2e-3
        )
    assert tables[0]["icc"][0] == pytest.approx(tables[0]["variance"][0] / tables[0]["variance"].sum())


def test_a_variance_can_be_exactly_zero(data):
    data["y"] -= data.groupby("g")["y"].transform("mean")
    with pytest.warns(jaxgam.GAMWarning, match="singular"):
        model = jaxgam.lmer("y ~ 1 + (1 | g)", data)
    assert (model.variance_components()["std_dev"][0], model.singular_, model.converged_) == (0, True, True)


def test_matern_of_one_half_is_exponential(data):
    a, b = (
        jaxgam.gamm("field ~ s(x)", data[:100], correlation=c)
        for c in ("corExp(form=~z+v)", "corMatern(form=~z+v, nu=0.5)")
    )
    np.testing.assert_allclose(a.correlation_, b.correlation_, rtol=1e-4)


def test_a_repeated_smooth_is_reported():
    with pytest.warns(jaxgam.GAMWarning, match=r"has s\(x\) more than once"):
        jaxgam.gam("y ~ s(x)", jaxgam.example_data()).refit(". ~ . + s(x, k=20)")
