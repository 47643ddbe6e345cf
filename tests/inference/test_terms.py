"""Tests of terms, chosen contrasts, original units, weighted means and influence."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxgam
from recorded import recorded, table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
D = table()
SOME = D[(D["v"] > 0.3) & (D["g"].cat.codes < 12)]
GAPS = D[~((D["f"] == "b") & (D["o"].cat.codes == 1))]
NESTED = SOME.assign(f=pd.Categorical((SOME["g"].cat.codes + 1) // 5))


def mixed():
    return jaxgam.lmer("mixed ~ f * o + f * x + (1 | g)", SOME)


def crossed():
    return jaxgam.lm("y ~ f * o + h", D)


CALLS = {
    **{f"lmer {k}": lambda k=k: jaxgam.anova(mixed(), type=k) for k in (1, 2, 3)},
    **{
        f"lm {k}": lambda k=k: jaxgam.anova(jaxgam.lm("y ~ f * o * x + poly(z, 2)", D, weights="w"), type=k)
        for k in (1, 2, 3)
    },
    "glm 2": lambda: jaxgam.anova(jaxgam.glm("count ~ f * o + f * x", D, "poisson"), type="II"),
    "empty cell": lambda: jaxgam.anova(jaxgam.lm("y ~ f * o", GAPS)),
    **{f"empty cell {k}": lambda k=k: jaxgam.anova(jaxgam.lm("y ~ f * o", GAPS), type=k) for k in (1, 2)},
    "nested": lambda: jaxgam.anova(jaxgam.lm("y ~ f / g", NESTED)),
    "slopes": lambda: mixed().contrasts("f", slope="x"),
    "poly": lambda: crossed().contrasts("h", method="poly"),
    "effect": lambda: crossed().contrasts("f", "o", method="effect"),
    "own": lambda: crossed().contrasts("f", "o", method={"one": [1, -0.5, -0.5], "two": {"b": 2}}),
    "interaction": lambda: crossed().contrasts(["f", "o"], method=["pairwise", "poly"], interaction=True),
    "log10": lambda: jaxgam.lm("log10(size) ~ f + x", D).marginal_means("f", scale="original"),
    "root": lambda: jaxgam.lm("sqrt(size) ~ f + x", D).marginal_means("f", scale="original"),
    "original differences": lambda: jaxgam.lm("log(count + 1) ~ f + x", D).contrasts("f", scale="original"),
    "influence": lambda: jaxgam.lmer("mixed ~ x + f + (1 | g)", D).influence(),
    "NCV": lambda: {
        "score": [jaxgam.gam("count ~ s(x) + s(z)", D, "poisson", method="NCV", gamma=2, sp=[1, 2]).score_]
    },
}


@pytest.mark.parametrize("name", recorded("terms"))
def test_the_answer_is_that_of_r(name):
    found = CALLS[name]()
    for column, values in recorded("terms")[name].items():
        # The df of a test of several rows depend on their basis: lmerTest gives f:x 115.9 or 117.7, by type.
        limit = 1e-2 if column == "resid_df" else 1e-3
        np.testing.assert_allclose(found[column], values, rtol=limit, atol=1e-5, err_msg=column)


def test_the_table_says_its_type_and_what_it_could_not_test():
    assert [str(jaxgam.anova(crossed(), type=k)).split("  ")[0] for k in (None, 1, 2)] == [
        "Type III",
        "Type I",
        "Type II",
    ]
    with pytest.warns(jaxgam.GAMWarning, match="f, o, f:o: an empty cell"):
        assert jaxgam.anova(jaxgam.lm("y ~ f * o", GAPS)).attrs["notes"]
    repeated = jaxgam.lm("y ~ z + I(2 * z)", D)
    with pytest.warns(jaxgam.GAMWarning, match="all columns are aliased"):
        pd.testing.assert_frame_equal(jaxgam.anova(repeated), jaxgam.anova(jaxgam.lm("y ~ z", D)))
    for models, kind in [([crossed()], 4), ([crossed()], True), ([crossed(), crossed()], 3)]:
        with pytest.raises(jaxgam.InputError, match="type"):
            jaxgam.anova(*models, type=kind)


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_a_factor_with_few_contrasts_is_tested_on_those(kind):
    few = jaxgam.anova(jaxgam.lm("y ~ C(o, contr.poly, 1) * f", D), type=kind)
    line = jaxgam.anova(jaxgam.lm("y ~ k * f", D.assign(k=D["o"].cat.codes - 1)), type=kind)
    np.testing.assert_allclose(few, line, rtol=1e-8)


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_the_unit_of_a_covariate_does_not_hide_an_empty_cell(kind):
    plain, large = (
        jaxgam.anova(jaxgam.lm("y ~ f * o * x", GAPS.assign(x=GAPS["x"] * k)), type=kind) for k in (1, 1e9)
    )
    np.testing.assert_allclose(large, plain, rtol=1e-6)


LEFT_SIDES = (
    "log(size, 3)|log1p(size)|I(-1 / size)|I((size^0.3 - 1) / 0.3)|scale(size)|asinh(2 * size)|I(5 - size)"
)
LEFT_SIDES += (
    "|asin(sqrt(share))|qlogis(share)|qnorm(share)|I(y^3)|log(size - min(size) + 1)|exp(share)|I(2^share)"
)


@pytest.mark.parametrize("left", LEFT_SIDES.split("|"))
def test_the_original_scale_undoes_the_left_side(left, tmp_path):
    """With a coefficient for each row, a mean is that row's response."""
    rows, column = (
        D[:6].assign(k=list("abcdee")),
        next(name for name in ("size", "share", "y") if name in left),
    )
    jaxgam.lm(f"{left} ~ k", rows).save(tmp_path / "m")
    model = jaxgam.load(tmp_path / "m")
    found, link = model.marginal_means("k", scale="original"), model.marginal_means("k")
    np.testing.assert_allclose(found["estimate"][:4], rows[column][:4], rtol=1e-8)
    moved = jaxgam.lm(f"{left} ~ k", rows.assign(**{column: rows[column] + 1e-6 * (np.arange(6) == 1)}))
    slope = 1e-6 / (moved.marginal_means("k")["estimate"][1] - link["estimate"][1])
    if "min" not in left and "scale" not in left:  # those would move with the row
        assert found["std_error"][1] == pytest.approx(abs(slope) * link["std_error"][1], rel=1e-4)
    assert ((found["lower"] <= found["estimate"]) & (found["estimate"] <= found["upper"])).all()


def test_a_left_side_that_cannot_be_undone_is_refused():
    with pytest.raises(jaxgam.InputError, match=r"cannot undo abs\(y\)"):
        jaxgam.lm("sqrt(abs(y)) ~ f", D).marginal_means("f", scale="original")


def test_the_original_mean_over_groups_is_the_lognormals():
    model = jaxgam.lmer("log(mixed_size) ~ f + (1 | g)", D)
    found = model.marginal_means("f", scale="original", varying="integrate")["estimate"]
    variance = model.variance_components()["variance"][0]
    np.testing.assert_allclose(found, np.exp(model.marginal_means("f")["estimate"] + variance / 2))


@pytest.mark.parametrize(
    ("left", "family", "is_ratio"),
    [
        ("log(size)", "gaussian", True),
        ("I(log(size / 1000))", "gaussian", True),
        ("log(size / w)", "gaussian", True),
        ("I(size / 3)", "Gamma(link=log)", True),
        ("I(size > 3)", "binomial", True),
        ("log(size + 1)", "gaussian", False),
        ("log10(size)", "gaussian", False),
        ("I(2 * log(size))", "gaussian", False),
        ("sqrt(size)", "gaussian", False),
        ("sqrt(size)", "Gamma(link=log)", False),
    ],
)
def test_an_exponential_that_is_no_ratio_is_named(left, family, is_ratio):
    model = jaxgam.glm(f"{left} ~ f", D, family)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.contrasts("f", exponentiate=True)
        model.coefficient_table(exponentiate=True)
    assert len(caught) == (0 if is_ratio else 2)
    assert all(left.replace(" ", "") in str(each.message).replace(" ", "") for each in caught)


def test_a_weighted_average_is_that_of_repeated_rows():
    data = D.assign(k=np.arange(len(D)) % 3)
    model, repeated = (
        jaxgam.gam("count ~ f + s(x) + s(z)", data, "poisson"),
        data.loc[data.index.repeat(data["k"])],
    )
    for question, of in [("marginal_means", "f"), ("contrasts", "f"), ("slopes", "x"), ("predictions", "x")]:
        ask = getattr(model, question)
        wanted = ask(of, scale="response", over=repeated, exclude="s(z)")
        for over, weights in [("data", "k"), ("data", data["k"].to_numpy()), (data, "k")]:
            found = ask(of, scale="response", over=over, weights=weights, exclude="s(z)")
            pd.testing.assert_frame_equal(found, wanted, rtol=1e-6)
    each = model.predict(repeated.assign(f="a"), exclude="s(z)")
    assert model.marginal_means("f", None, None, "response", repeated, exclude="s(z)")["estimate"][
        0
    ] == pytest.approx(each.mean())
    with pytest.raises(jaxgam.InputError, match="A grid weights all alike"):
        model.marginal_means("f", weights="k")


def test_intervals_and_draws_over_the_population_of_groups():
    model, new = jaxgam.glmer("mixed_count ~ x + (u | g)", D, "poisson"), D[:4].drop(columns="g")
    mean, band = model.predict(new, varying="integrate"), model.interval(new, varying="integrate")
    np.testing.assert_allclose(band["fit"], mean)
    draws = model.sample(new, 20_000, varying="integrate")
    np.testing.assert_allclose(
        np.quantile(draws, [0.025, 0.975], axis=1).T, band[["lower", "upper"]], rtol=0.02
    )
    np.testing.assert_allclose(model.simulate(new, 40_000, varying="integrate").mean(axis=1), mean, rtol=0.03)
    linear = jaxgam.lmer("mixed ~ x + (u | g)", D)
    pd.testing.assert_frame_equal(
        linear.interval(new, "prediction", varying="integrate"),
        linear.interval(new.assign(g="(population)"), "prediction"),
    )


def test_the_influence_of_single_rows_as_groups_is_that_of_the_rows():
    model = jaxgam.lm("y ~ x + f", D[:20].assign(row=range(20)))
    by_group = model.influence("row")[[".sigma", ".covratio", ".cooksd"]]
    np.testing.assert_allclose(by_group, model.influence()[by_group.columns], rtol=1e-7)


def test_a_group_that_alone_has_a_level_is_marked():
    data = D.assign(rare=np.where(D["g"] == "g03", "yes", "no"))
    with pytest.warns(jaxgam.GAMWarning, match="Without g03"):
        found = jaxgam.lmer("mixed ~ x + rare + (1 | g)", data).influence()
    assert list(found.index[found[".cooksd"].isna()]) == ["g03"]


@pytest.mark.parametrize("value", [0, 3])
def test_a_constant_response_has_nothing_to_explain(value):
    found = jaxgam.fit_many(
        "~ s(x) + offset(log(w))" if not value else "~ s(x)", D, {"a": 0 * D["y"] + value}, "poisson"
    )
    assert found.statistics[["deviance_explained", "adj_r_squared"]].isna().all(axis=None)


def test_counts_with_no_excess_variance_say_so():
    assert any(
        "poisson family" in note
        for note in jaxgam.glmer_nb("hits ~ x + z + f + poly(x, 4) + (1 | g)", D).notes_
    )
    assert not jaxgam.gam("over ~ s(x)", D, "nb").notes_


def test_scams_spelling_of_a_free_margin():
    fits = [jaxgam.scam(f"y ~ s(x, z, k=4, {bs})", D) for bs in ("bs=c('tesmd1', 'ps')", "bs='tesmd1'")]
    assert fits[0].score_ == fits[1].score_
    with pytest.raises(jaxgam.InputError, match=r"s\(x, f, bs='fs'\)"):
        jaxgam.gam("y ~ te(x, f, bs='fs')", D)
