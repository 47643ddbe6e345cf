"""One formula for many responses."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxgam
from catalogue import FAMILIES
from jaxgam.models import many
from jaxgam.pipeline import freeze


def assert_single_fit(fits, name, single):
    summary, own = single.summary(), fits.tests[fits.tests["response"] == name].set_index("term")
    for table in (summary.parametric, summary.smooth):
        np.testing.assert_allclose(own.loc[table.index, table.columns], table, rtol=1e-8)
    assert fits.statistics.loc[name, "score"] == pytest.approx(single.score_, rel=1e-10)
    assert fits.statistics.loc[name, "notes"] == " ".join(single.notes_)
    np.testing.assert_allclose(fits.model(name).predict(), single.predict(), rtol=1e-8)


@pytest.mark.parametrize("workers", [1, 2])
def test_each_result_is_its_single_fit_and_failures_are_marked(data, workers, monkeypatch):
    monkeypatch.setattr(many, "START_SECONDS", 0.0)
    data = data.assign(
        gaps=data["over"].where(data["x"] < 0.8), negative=-data["over"], few=(5 * data["v"]).round()
    )
    names, terms = ["negative", "gaps", "count", "over", "zeros"], "~ s(x) + s(few) + f + offset(z)"
    with pytest.warns(jaxgam.GAMWarning, match="1 failed and 0 did not"):
        fits = jaxgam.fit_many(terms, data, names, "nb", weights="w", workers=workers)
    assert fits.statistics["converged"].tolist() == [False, True, True, True, True]
    assert "negative" in fits.statistics.loc["negative", "error"]
    for name in names[1:]:
        with pytest.warns(jaxgam.GAMWarning, match="k was lowered"):
            assert_single_fit(fits, name, jaxgam.gam(name + terms, data, "nb", weights="w"))


@pytest.mark.parametrize(
    "family", [family for family in FAMILIES if "(" not in str(FAMILIES[family]).partition("~")[0]]
)
@pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
def test_every_family(data, family):
    first, *others = [FAMILIES[family]] if isinstance(FAMILIES[family], str) else FAMILIES[family]
    name, terms = first.split(" ", 1)
    fits = jaxgam.fit_many([terms, *others], data, [name], family)
    assert_single_fit(fits, name, jaxgam.gam(FAMILIES[family], data, family))


def test_the_design_is_built_once(data, monkeypatch):
    built, build = [], freeze.build_design
    monkeypatch.setattr(freeze, "build_design", lambda *a, **k: built.append(1) or build(*a, **k))
    jaxgam.fit_many("~ s(x)", data, ["y", "mixed", "heavy"], workers=1)
    assert len(built) == 1


def test_responses_in_any_container_and_inside_a_left_side(data, tmp_path):
    hits, covariates = data[["hits", "mixed_hits"]], data[["x"]].assign(n=12)
    covariates.to_csv(tmp_path / "d.csv", index=False)
    single = jaxgam.gam("cbind(mixed_hits, 12 - mixed_hits) ~ s(x)", data, "binomial")
    for source in (covariates, pl.from_pandas(covariates).lazy(), tmp_path / "d.csv"):
        for responses in (hits, hits.to_numpy(), hits.to_dict("list"), pl.from_pandas(hits)):
            fits = jaxgam.fit_many("cbind(k, n - k) ~ s(x)", source, responses, "binomial")
            assert_single_fit(fits, fits.statistics.index[1], single)
    fits.model("mixed_hits").save(tmp_path / "model")
    np.testing.assert_allclose(jaxgam.load(tmp_path / "model").predict(covariates), single.predict())


def test_later_edits_change_nothing(data):
    Y = data[["y", "mixed"]].to_numpy().copy()
    fits = jaxgam.fit_many("y ~ s(x)", data, Y)
    Y[:], data["x"] = 0, 0.0
    assert fits.model(1).score_ == fits.statistics.loc[1, "score"]


@pytest.mark.parametrize(
    ("formula", "responses", "message"),
    [
        ("~ s(xx)", ["y", "mixed"], "no column 'xx'"),
        ("~ s(x)", ["y", "mixd"], "Did you mean 'mixed'"),
        ("~ s(x)", ["y", "y"], "twice"),
        ("~ s(x)", [], "empty"),
        ("~ s(x)", "y", "list of column names"),
        ("~ s(x)", np.zeros((2, 300)), "Each response is a column"),
        ("~ s(x)", pd.DataFrame(np.zeros((300, 2)), columns=["a", "a"]), "two columns"),
        ("cbind(a, b) ~ s(x)", ["y"], "exactly one name"),
    ],
)
def test_a_mistake_that_all_fits_share_is_raised(data, formula, responses, message):
    with pytest.raises(jaxgam.InputError, match=message):
        jaxgam.fit_many(formula, data, responses)


def test_a_response_may_bear_the_name_of_a_constant(data):
    fits = jaxgam.fit_many("~ I(sin(pi * x))", data[["x"]], {"pi": data["y"], "same": data["y"]})
    assert fits.statistics.loc["pi", "score"] == fits.statistics.loc["same", "score"]


def test_a_constant_proportion_fails_alone(data):
    responses = np.column_stack([np.zeros(len(data)), data["z"] / 2 + 0.2])
    with pytest.warns(jaxgam.GAMWarning, match="1 failed"):
        fits = jaxgam.fit_many("~ s(x)", data, responses, "betar")
    assert "constant" in fits.statistics.loc[0, "error"]
