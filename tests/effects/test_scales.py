"""Means in original units, with weights, and over the population of groups."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxgam
from recorded import table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")


D = table()


LEFT_SIDES = (
    "log(size, 3)|log1p(size)|I(-1 / size)|I((size^0.3 - 1) / 0.3)|scale(size)|asinh(2 * size)|I(5 - size)"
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
