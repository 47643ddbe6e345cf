"""Tables, intervals and pictures."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxgam


@pytest.fixture
def model(data):
    return jaxgam.gam("y ~ f + s(x, by=f) + s(z)", data)


def test_terms_and_the_matrix_add_up_to_the_prediction(model, data):
    link, errors = model.predict(data, "link", True)
    X = model.predict_matrix(data)
    np.testing.assert_allclose(X @ model.coefficients_, link)
    np.testing.assert_allclose(np.sqrt((X @ model.Vp_ * X).sum(axis=1)), errors)
    np.testing.assert_allclose(model.predict(data, "terms").sum(axis=1) + model.coefficients_[0], link)
    assert model.augment()[".hat"].sum() == pytest.approx(model.edf_total_)
    for wider, narrower in ((model.Vc_, model.Vp_), (model.Vp_, model.Ve_)):
        assert np.linalg.eigvalsh(wider - narrower)[0] > -1e-9


def test_derivatives_and_differences_are_those_of_predictions(model):
    grid = model.grid(z=[0.5 - 1e-4, 0.5 + 1e-4])
    slope = model.derivatives("s(z)", {"z": [0.5]})[".estimate"].item()
    assert slope == pytest.approx(np.diff(model.predict(grid)).item() / 2e-4, rel=1e-5)
    found = model.differences("s(x)", {"x": [0.3]}, group_means=True).iloc[0]
    X = model.predict_matrix(model.grid(x=0.3, f=["a", "b"]))
    contrast = X[0] - X[1]
    assert (found[".estimate"], found[".se"]) == pytest.approx(
        (contrast @ model.coefficients_, np.sqrt(contrast @ model.Vp_ @ contrast))
    )


def test_a_simultaneous_band_covers_whole_draws(model):
    band = model.smooth_estimates("s(z)", simultaneous=True)
    own = [name.startswith("s(z)") for name in model.coefficient_names_]
    curves = (
        model.predict_matrix(model.grid(z=band["z"]))[:, own]
        @ model.sample(n=4000, pred_type="coefficients", seed=3)[own]
    )
    inside = (band[[".lower"]].to_numpy() <= curves) & (curves <= band[[".upper"]].to_numpy())
    assert inside.all(axis=0).mean() == pytest.approx(0.95, abs=0.015)


def test_draws_are_seeded_and_honour_offsets(data):
    model = jaxgam.gam("count ~ s(x) + offset(log(w))", data, "poisson")
    new = {"x": [0.3, 0.3], "w": [1.0, 100.0]}
    np.testing.assert_array_equal(model.simulate(new, 5, seed=1), model.simulate(new, 5, seed=1))
    assert (model.simulate(new, 5, seed=1) != model.simulate(new, 5, seed=2)).any()
    for draws in (model.simulate(new, 4000), model.sample(new, 4000)):
        np.testing.assert_allclose(draws.mean(axis=1), model.predict(new), rtol=0.03)
    inner, outer = model.interval(new), model.interval(new, "prediction")
    assert ((outer["lower"] < inner["lower"]) & (inner["upper"] < outer["upper"])).all()
    assert (
        stats.kstest(
            jaxgam.gam("count ~ s(x) + s(z) + f", data, "poisson").residuals("quantile"), "norm"
        ).pvalue
        > 0.05
    )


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


def test_anova_refuses_other_rows(data):
    with pytest.raises(jaxgam.InputError, match="different rows"):
        jaxgam.anova(jaxgam.gam("y ~ s(x)", data[1:]), jaxgam.gam("y ~ s(x) + s(z)", data[:-1]))


def test_mixed_models_are_compared_by_maximum_likelihood(data):
    formulas = "mixed ~ x + (1 | g)", "mixed ~ x + z + (u | g)"
    row = jaxgam.anova(*(jaxgam.lmer(formula, data) for formula in formulas)).iloc[1]
    small, big = (jaxgam.lmer(formula, data, method="ML").log_likelihood_ for formula in formulas)
    assert (row["df"], row["deviance"]) == pytest.approx((3, 2 * (big - small)))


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


def test_an_unseen_combination_of_seen_levels_is_refused(data):
    model = jaxgam.lmer("mixed ~ x + (1 | g:f)", data.query("g != 'g01' or f != 'a'"))
    with pytest.raises(jaxgam.InputError, match="'g01:a'"):
        model.predict({"x": [0.5], "g": ["g01"], "f": ["a"]})


def test_matern_of_one_half_is_exponential(data):
    a, b = (
        jaxgam.gamm("field ~ s(x)", data[:100], correlation=c)
        for c in ("corExp(form=~z+v)", "corMatern(form=~z+v, nu=0.5)")
    )
    np.testing.assert_allclose(a.correlation_, b.correlation_, rtol=1e-4)


def test_a_plot_draws_its_table_into_the_users_axes(model):
    figure, ax = plt.subplots()
    assert model.plot("s(z)", axes=ax, residuals=True)[0] is figure
    np.testing.assert_allclose(ax.lines[0].get_ydata(), model.smooth_estimates("s(z)")[".estimate"])
    assert len(ax.collections[1].get_offsets()) == 300
    with pytest.raises(jaxgam.InputError, match="needs 4 matplotlib axes"):
        model.plot(axes=ax)
    plt.close(figure)


def test_the_response_scale_is_the_mean_prediction(data):
    model = jaxgam.gam("count ~ s(x) + z", data, "poisson")
    figure, (smooth, line) = model.plot(parametric=True, scale="response")
    for ax, name in ((smooth, "x"), (line, "z")):
        value, height = ax.lines[0].get_xydata()[10]
        assert height == pytest.approx(np.exp(model.predict(data.assign(**{name: value}), "link").mean()))
    plt.close(figure)


def test_names_and_levels_stay_text(data):
    data = data.assign(
        **{"$a^$": data["x"], "f": data["f"].cat.rename_categories(["_a", "$\\b$", "<script>"])}
    )
    model = jaxgam.gam("y ~ f + s(`$a^$`, by=f) + s(z, f, bs='sz', k=4)", data)
    assert "<script>" not in model.summary()._repr_html_()
    assert "script" not in jaxgam.gam("y ~ f + s(z, by=f)", data).to_stan()[0]
    figure, axes = model.plot(parametric=True)
    figure.savefig(io.BytesIO())
    assert axes[3].get_legend().get_texts()[0].get_text() == "_a"
    plt.close(figure)


def test_a_smooths_label_stands_for_all_its_levels():
    model = jaxgam.gam("y ~ site + s(x, by=site) + s(z)", jaxgam.example_data())
    assert len(model.plot("s(x)")[1]) == 3
    assert list(model.predict(None, "terms", exclude="s(x)")) == ["site", "s(z)"]


def test_a_repeated_smooth_is_reported():
    with pytest.warns(jaxgam.GAMWarning, match=r"has s\(x\) more than once"):
        jaxgam.gam("y ~ s(x)", jaxgam.example_data()).refit(". ~ . + s(x, k=20)")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, event) ~ x", "pred_type='link'"),
        ("Surv(z, z + time, event) ~ x", "third argument is the stratum"),
        ("Surv(time, event) ~ x + strata(site)", r"Surv\(time, event, "),
    ],
)
def test_habits_from_other_survival_models_are_answered(formula, message):
    with pytest.raises(jaxgam.InputError, match=message):
        jaxgam.gam(formula, jaxgam.example_data(), "cox.ph").predict({"x": [0.5]})
