"""Every kind of model answers every call in agreement with the others, or says why it cannot."""

import inspect
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import jaxgam
from cross.kinds import (
    ALWAYS,
    COSTLY,
    KINDS,
    SOMETIMES,
    WITH_ROWS,
    drawn,
    halves,
    model_of,
    rows,
    through_file,
)
from scored import assert_scores_as_it_predicts

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
CALLS = ALWAYS | SOMETIMES | WITH_ROWS
CAUSES = (
    "mixed model|correlated|GCV|gamm|smooth|random effects|Only gam, bam|table in memory|nei names|lmer|"
    "after update|inverse link|cannot undo|extra zeros|the (structure|covariance) of|long series|with a "
    "weight"
)
NEW = rows()[3::60]


def outcome(call, model):
    """A result, or the refusal. Any other exception fails the test."""
    if call == "singular_" and not hasattr(model, call):
        return None
    try:
        return CALLS[call](model, NEW)
    except jaxgam.InputError as error:
        return error


def every_link(model, new, **options):
    """A column for each linear predictor, those of extra zeros and of the dispersion included."""
    kinds = [
        "link",
        *({"zi": "zlink", "disp": "displink"}[prefix] for prefix in model.family_.formula_prefixes),
    ]
    return np.column_stack([model.predict(new, kind, **options) for kind in kinds])


def assert_equal(a, b):
    if pickle.dumps(a) == pickle.dumps(b):  # the usual case, and much quicker to see
        return
    if isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, rtol=1e-7, atol=1e-9)
    elif isinstance(a, dict):
        assert_equal(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        assert len(a) == len(b)
        for pair in zip(a, b):
            assert_equal(*pair)
    elif isinstance(a, np.ndarray | float):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9)
    else:
        assert str(a) == str(b)


def test_the_table_has_every_public_member():
    listed = {call.split()[0] for call in CALLS | COSTLY} | {
        "fit",
        "save",
        "plot_influence",
        "to_sql",
        "to_jax",
    }
    for kind in ("gaussian", "rho", "lm", "lmer", "gamm"):
        members = inspect.getmembers(type(model_of(kind)), lambda m: callable(m) or isinstance(m, property))
        assert {name for name, _ in members if name[0] != "_"} <= listed


@pytest.mark.parametrize("kind", KINDS)
def test_each_call_is_answered_alike_before_and_after_saving(kind, tmp_path):
    model = model_of(kind)
    pickled = pickle.loads(pickle.dumps(model))
    model.save(tmp_path / "bare")
    bare, whole = jaxgam.load(tmp_path / "bare"), pickled
    if model._fit.rows.in_memory or kind == "lmer files":
        model.save(tmp_path / "whole", keep_data=True)
        whole = jaxgam.load(tmp_path / "whole")
    for call in CALLS:
        found = outcome(call, model)
        if isinstance(found, Exception):
            assert call not in ALWAYS or (kind, call) == ("two links", "plot response"), found
            assert re.search(f"{re.escape(model.family_.name)}|{CAUSES}", str(found)), (call, found)
        assert_equal(outcome(call, whole), found)
        without_rows = outcome(call, bare)
        if call in WITH_ROWS and isinstance(without_rows, Exception) and not isinstance(found, Exception):
            assert "keep_data=True" in str(without_rows)
        elif not isinstance(found, Exception) or call not in WITH_ROWS:
            assert_equal(without_rows, found)
    assert_equal(outcome("summary", pickled), outcome("summary", model))


@pytest.mark.parametrize("options", [{}, {"exclude": "z"}, {"terms": ["z"]}, {"varying": "exclude"}], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_predictions_matrices_draws_intervals_and_files_agree(kind, options):
    model = model_of(kind)
    eta, errors = (np.reshape(part, (len(NEW), -1)) for part in model.predict(NEW, "link", True, **options))
    if not model._fit.grouped_terms or options.keys() & {"varying", "terms"}:
        X, b = model.predict_matrix(NEW, **options), np.nan_to_num(model.coefficients_)
        own = [not name.startswith("R.") for name in model.coefficient_names_]
        b = b * [
            1 + bool(re.match(r"s\.2\(|u\.2", name)) * (kind == "shared") for name in model.coefficient_names_
        ]
        parts = every_link(model, NEW, **options) - every_link(model, NEW, terms=[])
        np.testing.assert_allclose(X[:, own] @ b[own], parts.sum(axis=1), atol=1e-9)
        if parts.shape[1] == 1:
            np.testing.assert_allclose((X @ np.nan_to_num(model.Vp_) * X).sum(axis=1), errors[:, 0] ** 2)
    draws = model.sample(NEW, 3000, "link", **options).reshape(*eta.shape, -1)
    normal = model._fit.design.positive is None
    if normal:
        assert (np.abs(draws.mean(axis=2) - eta) <= 0.1 * errors + 1e-12).all()
        np.testing.assert_allclose(draws.std(axis=2), errors, rtol=0.07, atol=1e-12)
    else:  # normal draws that were moved to the nearest that has the shape
        assert (np.abs(draws.mean(axis=2) - eta) <= 0.6 * errors + 1e-12).all()
        assert (np.abs(draws.std(axis=2) - 0.8 * errors) <= 0.27 * errors + 1e-12).all()
    response = model.predict(NEW, **options)
    np.testing.assert_allclose(through_file(model, NEW, **options), response.reshape(len(NEW), -1))
    if model.family_.independent_rows and (response.ndim == 1 or model.family_.classes):
        band = model.interval(NEW, **options)
        np.testing.assert_allclose(band["fit"], response.ravel())
        means = model.sample(NEW, 3000, **options).reshape(len(band), -1)
        inside = (band[["lower"]].to_numpy() <= means) & (means <= band[["upper"]].to_numpy())
        assert (inside.mean(axis=1) > 0.93).all()
        assert not normal or (inside.mean(axis=1) < 0.985).all()


@pytest.mark.parametrize("kind", KINDS)
def test_no_degrees_of_freedom_collapse(kind):
    assert not (model_of(kind).summary().parametric.reindex(columns=["df"]) < 2).any(axis=None)


@pytest.mark.parametrize("kind", KINDS)
def test_a_prediction_interval_holds_the_simulated_responses(kind):
    model, new = model_of(kind), NEW.assign(g="new", h="other", number=5)
    try:
        draws = model.simulate(new, 2000, allow_new_levels=True)
        band = model.interval(new, "prediction", allow_new_levels=True)
    except jaxgam.InputError as error:
        assert re.search("quasi|cox|multinom|correlated|elf", str(error))
        return
    draws = draws.reshape(len(band), -1)
    inside = (band[["lower"]].to_numpy() <= draws) & (draws <= band[["upper"]].to_numpy())
    strictly = (band[["lower"]].to_numpy() < draws) & (draws < band[["upper"]].to_numpy())
    assert inside.mean() > 0.935
    assert strictly.mean() < 0.98


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("by", "two links")])
def test_the_plotted_line_is_the_prediction_along_it(kind):
    model, data = model_of(kind), rows()
    (label,) = [name for name in model.predict(NEW, "terms") if name in ("s(x)", "x", "poly(x, 3)")]
    at = np.linspace(data["x"].min(), data["x"].max(), 4)
    (partial,), (response,) = (drawn(model.plot(label, n=4, scale=scale)) for scale in ("link", "response"))
    np.testing.assert_allclose(partial, model.predict(data[:4].assign(x=at), "terms")[label], atol=1e-9)
    offset = every_link(model, data, terms=[]).mean(axis=0)
    eta = np.array([every_link(model, data.assign(x=x)).mean(axis=0) - offset for x in at]).T
    family, theta = model.family_, model._fit.estimate.theta
    if not family.independent_rows:
        wanted = np.exp(eta[0] - model.linear_predictor_.mean())
    elif family.classes == "ordered":
        wanted = family.mean(eta, theta)
    else:
        wanted = family.predict(eta, theta).reshape(4, -1)[:, int(bool(family.classes))]
    np.testing.assert_allclose(response, wanted, rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_model_scores_in_jax_and_sql_as_it_predicts(kind, tmp_path):
    model_of(kind).save(tmp_path / "m.gam")
    model = jaxgam.load(tmp_path / "m.gam")
    new, places = (
        NEW.assign(x=np.linspace(-0.2, 1.2, len(NEW))),
        ["jax", "sqlite"][: 2 - (kind == "known boundary")],
    )
    if kind == "two links" or not model.family_.independent_rows:
        with pytest.raises(jaxgam.InputError, match="pred_type='link'"):
            model.to_jax()
        assert_scores_as_it_predicts(model, new, places, pred_type="link")
    else:
        assert_scores_as_it_predicts(model, new, places)
    for part in {"zi": ["zprob", "conditional"], "disp": ["disp"]}.get(
        next(iter(model.family_.formula_prefixes), ""), ()
    ):
        assert_scores_as_it_predicts(model, new, places, pred_type=part)


def test_a_curve_by_level_is_the_prediction_at_that_level():
    model, data = model_of("by"), rows()
    at = np.linspace(data["x"].min(), data["x"].max(), 4)
    for level in "abc":
        (line,) = drawn(model.plot(f"s(x):f{level}", n=4, scale="response"))
        np.testing.assert_allclose(line, [model.predict(data.assign(x=x, f=level)).mean() for x in at])


@pytest.mark.parametrize("kind", KINDS)
def test_means_and_slopes_over_a_table_are_those_of_its_predictions(kind):
    model = model_of(kind)
    for scale in ("link", "response")[: 1 + model.family_.independent_rows]:
        options = {"varying": "exclude"}
        values, errors = model.predict(NEW[:1], scale, True, **options)
        found = model.marginal_means(scale=scale, over=NEW[:1])
        np.testing.assert_allclose(found["estimate"], values.ravel(), atol=1e-9)
        if scale == "response" and model.family_.name in (
            "ocat",
            "ziP",
        ):  # predict takes their theta as known
            drawn = model.sample(NEW[:1], 8000).std(axis=-1).ravel()  # these count second-order terms too
            assert ((errors.ravel() < found["std_error"]) & (found["std_error"] < 1.03 * drawn)).all()
        else:
            np.testing.assert_allclose(found["std_error"], errors.ravel(), atol=1e-9)
        up, down = (
            model.predict(NEW.assign(x=NEW["x"] + h), scale, **options).mean(axis=0) for h in (1e-4, -1e-4)
        )
        np.testing.assert_allclose(
            model.slopes("x", scale=scale, over=NEW)["estimate"], (up - down) / 2e-4, 1e-3, 1e-6
        )


@pytest.mark.parametrize("kind", KINDS)
def test_what_fits_again_agrees_with_the_fit_or_is_refused(kind):
    model, wald = model_of(kind), model_of(kind).coefficient_table().dropna()
    for name, call in COSTLY.items():
        try:
            found = call(model)
        except jaxgam.InputError as error:
            causes = "no column" if kind.endswith("of many") else CAUSES  # it keeps only those that it reads
            assert re.search(f"{re.escape(model.family_.name)}|{causes}", str(error)), (name, error)
            continue
        if name == "refit":
            np.testing.assert_allclose(found.coefficients_, model.coefficients_, atol=1e-7)
        elif name == "influence":
            without = model.refit(subset=f"{halves(model)} == 1").coefficient_table().loc["z"]
            moved = (wald["estimate"]["z"] - without["estimate"]) / without["std_error"]
            same_terms = not model._fit.smooths  # refit places the knots again, and influence keeps them
            assert found[".dfbetas.z"].iloc[0] == pytest.approx(moved, abs=1e-4 if same_terms else 0.7)
        elif kind == "shash":  # its likelihood is far from quadratic in the skewness
            assert ((found["lower"] < wald["estimate"]) & (wald["estimate"] < found["upper"])).all()
        else:
            gaps = (found.dropna()[["lower", "upper"]] - wald[["lower", "upper"]]).div(
                wald["std_error"], axis=0
            )
            assert np.abs(gaps.to_numpy()).max() < (1 if "profile" in name else 3), name
