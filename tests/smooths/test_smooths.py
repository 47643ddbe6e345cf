"""Each smooth crossed with `by`, `select`, saving and plotting; and bad arguments."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxgam
from catalogue import CONTEXT, SMOOTHS, assert_same_fit
from gam_core import DensePenalty, DiagonalPenalty, Factor, KroneckerPenalty, registry
from gam_core.testing import check
from gam_shapes.patterns import PATTERNS
from recorded import recorded, table

RNG = np.random.default_rng(0)
X, Z = RNG.random((2, 200))
G = Factor(np.arange(200) % 20, tuple(CONTEXT["nb"]))
SQUARE = {"x0": [-0.1, 1.1, 1.1, -0.1], "x1": [-0.1, -0.1, 1.1, 1.1]}
EXAMPLES = {
    **{name: {"covariates": [X, Z], "bs": "cr"} for name in ("te", "ti", "t2")},
    **{name: {"covariates": [X, G], "k": 4} for name in ("fs", "sz")},
    "re": {"covariates": [G, X]},
    "mrf": {"covariates": [G], "xt": {"nb": CONTEXT["nb"]}},
    "sos": {"covariates": [160 * X - 80, 360 * Z], "k": 12},
    "gp": {"k": 6},
}
EXAMPLES |= dict.fromkeys(
    ("so", "sf", "sw"),
    {
        "covariates": [X, Z],
        "xt": {"bnd": [SQUARE], "nmax": 40},
        "knots": {"x0": np.array([0.3, 0.7]), "x1": np.array([0.4, 0.6])},
    },
)


EXAMPLES |= {name: {"covariates": [X, Z][: len(shapes)], "bs": name} for name, shapes in PATTERNS.items()}
EXAMPLES["shape"] = {"options": {"shape": "convex"}}


@pytest.mark.parametrize("name", [entry.name for entry in registry.entries("smooth")])
def test_contract(name):
    check(registry.get("smooth", name), **EXAMPLES.get(name, {}))


def test_penalty_contracts():
    steps = np.diff(np.eye(5), axis=0)
    for core in (DiagonalPenalty(np.array([2.0, 0, 3])), DensePenalty(steps.T @ steps)):
        check(core)
        check(KroneckerPenalty(2, core, 3))


@pytest.mark.parametrize("case", SMOOTHS, ids=lambda case: case["term"])
@pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
def test_with_by_select_saving_and_plotting(case, tmp_path):
    data, term = table("b").assign(side=lambda d: d["u"] > 0), case["term"]
    terms = [term] if "by=" in term else [f"{term[:-1]}, by=w)", f"side + {term[:-1]}, by=factor(side))"]
    for term in terms:
        model = jaxgam.gam(f"y ~ {term}", data, knots=case["knots"], context=CONTEXT, select=True)
        assert model.converged_
        model.save(tmp_path / "model")
        loaded = jaxgam.load(tmp_path / "model")
        assert_same_fit(loaded, model, data, 0)
        for figure, axes in (model.plot(residuals=True, n=20), loaded.plot(n=20)):
            assert len(axes) >= len(model.edf_)
            assert all(ax.has_data() for ax in axes)
            plt.close(figure)


@pytest.mark.parametrize("bs", ["tp", "ts", "cr", "cs", "cc", "ps", "cp", "bs", "gp", "ds"])
def test_any_basis_is_a_margin(data, bs):
    model = jaxgam.gam(f"y ~ te(x, z, bs=c('{bs}', 'cr'), k=c(6, 4))", data)
    assert model.converged_
    assert model.summary().statistics["deviance_explained"] > 0.4


def test_a_soap_film_is_undefined_in_a_hole_and_outside(data):
    hole = {"x": [0.4, 0.6, 0.6, 0.4], "z": [0.4, 0.4, 0.6, 0.6]}
    inside = data[~(data["x"].between(0.39, 0.61) & data["z"].between(0.39, 0.61))]
    options = {
        "context": {"bnd": [*CONTEXT["bnd"], hole]},
        "knots": {"x": [0.2, 0.2, 0.8, 0.8], "z": [0.2, 0.8, 0.2, 0.8]},
    }
    model = jaxgam.gam("y ~ s(x, z, bs='so', k=6, xt=list(bnd=bnd, nmax=60))", inside, **options)
    assert np.isnan(model.predict({"x": [0.5, 2, 0.2], "z": [0.5, 0.5, 0.2]})).tolist() == [True, True, False]
    options["knots"]["x"][0] = 5.0
    with pytest.raises(jaxgam.InputError, match=r"s\(x,z\).*knot"):
        jaxgam.gam("y ~ s(x, z, bs='so', xt=list(bnd=bnd))", inside, **options)


def test_a_field_from_neighbours_polygons_or_a_penalty(data):
    names = list("abcdefgh")
    nb = {name: [names[j] for j in (i - 1, i + 1) if 0 <= j < 8] for i, name in enumerate(names)}
    steps = np.diff(np.eye(8), axis=0)
    context = {
        "nb": nb,
        "polys": {name: [[i, 0], [i + 1, 0], [i + 1, 1], [i, 1]] for i, name in enumerate(names)},
        "penalty": pd.DataFrame(steps.T @ steps, names, names),
    }
    first, *others = (
        jaxgam.gam(f"mixed ~ s(h, bs='mrf', xt=list({key}={key}))", data, context=context) for key in context
    )
    for model in others:
        assert_same_fit(model, first)
    figure, axes = others[0].plot()
    assert len(axes[0].collections[0].get_paths()) == 8
    plt.close(figure)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, m=-1)", r"s\(x\): m must"),
        ("s(x, z, m=1)", r"s\(x,z\): m must"),
        ("s(x, z, bs='cr')", "use te"),
        ("s(x, bs='cr', m=1)", "takes no m"),
        ("s(x, k=2)", "k must be from"),
        ("s(x, k=1e6)", "10,000"),
        ("s(x, kk=5)", "Did you mean 'k'"),
        ("s(h, bs='mrf', xt=list(nb=nb))", "'a' is in the data, but its neighbours are not listed"),
        ("s(x, bs='fs')", "a numeric covariate and a factor"),
        ("s(x, sp=c(1, 2))", "1 finite value"),
    ],
)
def test_bad_arguments_name_the_term_and_the_remedy(data, term, message):
    with pytest.raises(jaxgam.InputError, match=message):
        jaxgam.gam(f"y ~ {term}", data, context=CONTEXT)


@pytest.mark.parametrize("case", recorded("formulas")["drawn"], ids=lambda case: case["bs"])
def test_many_points_give_the_knots_that_mgcv_draws(case):
    i = np.arange(1, 2601)
    x, z = i * 7919 % 2609 / 87, i * 104729 % 211 / 50 - 2
    data = {"x": x, "z": z, "y": np.sin(x / 3) * z + i * 31 % 17 / 17}
    model = jaxgam.gam(f"y ~ s(x, z, bs='{case['bs']}', k=20, fx=TRUE)", data)
    np.testing.assert_allclose(model.fitted_values_[:10], case["fitted"], atol=1e-5)


def test_one_xt_serves_the_margin_that_has_a_use_for_it(data):
    one, each = (
        jaxgam.gam(f"y ~ te(g, x, bs=c('mrf', 'cr'), k=c(6, 4), xt={xt})", data, context=CONTEXT)
        for xt in ("list(nb=nb)", "list(list(nb=nb), NULL)")
    )
    np.testing.assert_array_equal(one.coefficients_, each.coefficients_)
    with pytest.raises(jaxgam.InputError, match=r"entries from: max\.knots"):
        jaxgam.gam("y ~ te(x, z, bs=c('cr', 'tp'), xt=list(max.nots=50))", data)
    assert "m was ignored" in jaxgam.gam("y ~ te(x, z, m=1)", data).notes_[0]


@pytest.mark.parametrize("m", [1, 2])
def test_a_long_block_is_evaluated_as_short_ones_are(m):
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=600)
    model = jaxgam.gam(f"y ~ s(x, m={m})", {"x": x, "y": np.sin(x) + rng.normal(0, 0.1, 600)})
    new = np.concatenate([x, rng.uniform(-5, 2 * x.max(), 2400)])
    pieces = [model.predict({"x": part}) for part in np.split(new, 30)]
    np.testing.assert_allclose(model.predict({"x": new}), np.concatenate(pieces), atol=1e-12)
