"""Tests of terms; and with them, the other answers that R recorded for the same models."""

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
