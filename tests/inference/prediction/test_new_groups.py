"""Groups that the fit did not see, and rows that are in no group."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxgam

MODELS = {
    "gam": lambda d: jaxgam.gam("mixed ~ x + s(g, bs='re') + s(g, u, bs='re')", d),
    "lmer": lambda d: jaxgam.lmer("mixed ~ x + (u || g)", d),
    "gamm": lambda d: jaxgam.gamm("mixed ~ x", d, random="list(g=pdDiag(~u))"),
}
NEW = pd.DataFrame({"x": 0.5, "u": [0.0, 2.0, 0.0], "g": ["new", "new", "other"]})


@pytest.mark.parametrize("kind", MODELS)
def test_a_new_group_has_one_effect_of_the_fitted_variance(kind, data):
    model = MODELS[kind](data)
    level, slope, residual = model.variance_components()["variance"]
    between = np.array([[level, level, 0], [level, level + 4 * slope, 0], [0, 0, level]])
    error = model.predict(NEW, se_fit=True, allow_new_levels=True)[1] ** 2
    responses = model.simulate(NEW, 40_000, allow_new_levels=True)
    np.testing.assert_allclose(np.cov(responses), between + residual * np.eye(3), atol=0.03)
    np.testing.assert_allclose(
        np.cov(model.sample(NEW, 40_000, allow_new_levels=True)), between + error[0], atol=0.03
    )
    for name, extra in (("confidence", 0), ("prediction", residual)):
        band = model.interval(NEW, name, allow_new_levels=True)
        ratio = (band["upper"] - band["fit"]) / np.sqrt(between.diagonal() + error + extra)
        assert ratio.between(1.9599, 2.2 if kind in ("lmer", "gamm") else 1.9601).all()
    np.testing.assert_allclose(
        model.simulate(NEW, 40_000, varying="exclude").var(axis=1), residual, rtol=0.03
    )


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("numbered", [False, True])
def test_a_grid_is_at_the_population(kind, numbered, data):
    data = data.assign(g=data["g"].cat.codes) if numbered and kind != "gam" else data
    model = MODELS[kind](data)
    grid = model.grid("x", u=0, n=3)
    assert set(grid["g"]) == {"(population)"}
    pd.testing.assert_frame_equal(model.interval(grid), model.interval(grid, varying="exclude"))
    as_new = model.interval(grid.assign(g=99), "prediction", allow_new_levels=True)
    pd.testing.assert_frame_equal(model.interval(grid, "prediction"), as_new)
    assert abs(np.corrcoef(model.simulate(grid, 5000))[0, 1]) < 0.05
    assert len(set(model.grid("g")["g"])) == 20


def test_a_group_that_is_a_covariate_too_cannot_stand_for_the_population(data):
    model = jaxgam.lmer("mixed ~ x + year + (1 | year)", data.assign(year=data["g"].cat.codes))
    with pytest.warns(jaxgam.GAMWarning, match="varying='exclude'"):
        grid = model.grid("x")
    with pytest.raises(jaxgam.InputError, match="year is not only a random effect's group"):
        model.predict(grid.assign(year="(population)"))


@pytest.mark.parametrize(
    "term", ["s(x, g, bs='fs', k=5)", "te(x, g, bs=c('cr', 're'))", "t2(x, g, bs=c('tp', 're'), full=TRUE)"]
)
def test_a_new_curve_varies_as_the_fitted_ones_do(term):
    rng, g = np.random.default_rng(0), np.arange(3000) % 60
    x, (level, slope) = rng.random(3000), rng.normal(size=(2, 60))
    data = {"x": x, "g": g.astype(str), "y": level[g] + 3 * slope[g] * (x - 0.5) + rng.normal(0, 0.2, 3000)}
    model, at = jaxgam.gam(f"y ~ {term}", data), [0.1, 0.5, 0.9]
    fitted = model.predict(model.grid("g", x=at)).reshape(60, 3)
    draws = model.sample({"x": at, "g": "new"}, 4000, allow_new_levels=True)
    np.testing.assert_allclose(draws.std(axis=1), fitted.std(axis=0), rtol=0.35)


def test_balanced_groups_have_the_textbook_test_and_interval():
    rng, g = np.random.default_rng(1), np.arange(60) % 6
    data = pd.DataFrame({"g": g, "treated": g % 2, "y": rng.normal(size=6)[g] + rng.normal(size=60)})
    model, means = jaxgam.lmer("y ~ treated + (1 | g)", data), data.groupby("g")["y"].mean()
    test = stats.ttest_ind(means[1::2], means[::2])
    assert model.summary().parametric.loc["treated", ["df", "p_value"]].tolist() == pytest.approx(
        [4, test.pvalue], rel=1e-3
    )
    assert jaxgam.anova(model).loc["treated", "p_value"] == pytest.approx(test.pvalue, rel=1e-3)
    assert model.summary(df="normal").parametric["p_value"]["treated"] == pytest.approx(
        2 * stats.norm.sf(abs(test.statistic)), rel=1e-4
    )
    band, error = (
        model.interval({"treated": [0]}, varying="exclude"),
        model.summary().parametric["std_error"].iloc[0],
    )
    assert (band["upper"] - band["fit"]).item() == pytest.approx(stats.t.ppf(0.975, 4) * error, rel=1e-3)


def test_a_thousand_groups_that_do_not_differ():
    data = pd.DataFrame(
        {"g": pd.Categorical(np.arange(3000) % 1000), "y": np.random.default_rng(0).normal(size=3000)}
    )
    data["y"] -= 0.9 * data.groupby("g")["y"].transform("mean")
    assert jaxgam.gam("y ~ s(g, bs='re')", data).summary().smooth["p_value"].item() > 0.99


@pytest.mark.parametrize("family", ["binomial", "binomial(link=cloglog)", "poisson"])
@pytest.mark.parametrize("empty", ["a", "c"])
def test_a_level_with_no_events_leaves_the_rest_of_a_glmer_as_it_is(family, empty, data):
    data["yes"] = (data["mixed"] > 0.4) * (data["f"] != empty) * 1
    with pytest.warns(jaxgam.ConvergenceWarning, match="separation"):
        model = jaxgam.glmer("yes ~ f + x + (1 | g)", data, family)
    rest = data[data["f"] != empty]
    without = jaxgam.glmer("yes ~ f + x + (1 | g)", rest, family)
    np.testing.assert_allclose(model.predict(rest, "link"), without.linear_predictor_, atol=1e-4)
    np.testing.assert_allclose(
        model.variance_components()["upper"], without.variance_components()["upper"], rtol=0.02
    )


def test_gamm_fits_are_compared_by_their_likelihood(data):
    small, big = (
        jaxgam.gamm(f, data, random="list(g=~1)", method="ML") for f in ("mixed ~ s(x)", "mixed ~ s(x) + f")
    )
    row = jaxgam.anova(small, big).iloc[1]
    assert (row["df"], row["deviance"]) == pytest.approx(
        (2, 2 * (big.log_likelihood_ - small.log_likelihood_))
    )
    with pytest.raises(jaxgam.InputError, match="method='ML'"):
        jaxgam.anova(small, jaxgam.gamm("mixed ~ s(x) + f", data, random="list(g=~1)"))
