"""Shape-constrained smooths: against R's scam, and by the properties that they promise."""

import numpy as np
import pandas as pd
import pytest

import jaxgam
from catalogue import FAMILIES, assert_same_fit
from gam_core.engine.estimate import Settings
from gam_core.engine.outer import WorkingModels
from gam_core.engine.start import begin
from gam_core.paths.dense import DensePath
from gam_shapes.patterns import PATTERNS
from recorded import as_frame, recorded, table

pytestmark = pytest.mark.filterwarnings("ignore:.*run against its shape")

R = recorded("constrained")
DATA = as_frame(R["data"])


@pytest.mark.parametrize("case", R["shapes"], ids=lambda case: case["formula"])
def test_with_its_smoothing_parameters_the_fit_is_scams(case):
    """Surfaces with a free covariate scale their penalties otherwise, so they estimate their own."""
    model = jaxgam.scam(
        case["formula"], DATA, case["family"], sp=None if "tesm" in case["formula"] else case["sp"]
    )
    fit, errors = model.predict(DATA.iloc[R["rows"]], "link", True)
    assert model.score_ == pytest.approx(case["score"], rel=1e-6)
    np.testing.assert_allclose((fit - case["link"]) / errors, 0, atol=0.01)
    np.testing.assert_allclose(errors, case["link_se"], rtol=0.01)
    assert model.edf_total_ == pytest.approx(case["edf"], abs=0.01)


def test_the_search_ends_where_scams_does_or_in_a_better_or_smoother_minimum():
    fits = [jaxgam.scam(case["formula"], DATA, case["family"]) for case in R["shapes"]]
    gaps = np.array([fit.score_ / case["score"] - 1 for fit, case in zip(fits, R["shapes"])])
    smoother = np.array([fit.edf_total_ < case["edf"] - 1 for fit, case in zip(fits, R["shapes"])])
    assert all(fit.converged_ for fit in fits)
    assert (np.abs(gaps) < 1e-5).sum() == len(fits) - 3
    assert ((gaps < 1e-5) | smoother & (gaps < 1 / len(DATA))).all()


def assert_shaped(values, shapes):
    """`values` has an axis for each covariate, on an even grid, and then any others."""
    slack = 1e-9 * np.abs(values).max()
    for axis, shape in enumerate(shapes):
        assert (shape.slope * np.diff(values, 1, axis) >= -slack).all()
        assert (shape.bend * np.diff(values, 2, axis) >= -slack).all()
        assert not shape.positive or (values >= 0).all()


@pytest.mark.parametrize("truth", ["rises", "falls", "waves", "nothing"])
@pytest.mark.parametrize("name", [*PATTERNS, "tesmi1 cyclic", "cx uneven"])
def test_the_shape_holds_in_predictions_extrapolations_and_draws(name, truth):
    bs, _, variant = name.partition(" ")
    rng, shapes = np.random.default_rng([len(name), len(truth)]), PATTERNS[bs]
    x, z, u = rng.random((3, 150))
    mean = {
        "rises": np.exp(x + z),
        "falls": -np.exp(x + z),
        "waves": np.sin(9 * x) * np.cos(5 * z),
        "nothing": 0,
    }
    data = {"x": x, "z": z, "u": u + 0.5, "y": rng.normal(mean[truth], 0.3, 150)}
    options = ", by=u" * bs.endswith("By") + ", xt=list('cc')" * (variant == "cyclic")
    formula = f"y ~ s({'x, z' if len(shapes) > 1 else 'x'}, bs='{bs}', k=6{options})" + " - 1" * (bs == "po")
    knots = {"x": [-3, -1, -0.2, 0, 0.1, 0.8, 1, 1.1, 2, 5]} if variant == "uneven" else None
    model = jaxgam.gam(formula, data, method="GCV.Cp" if len(truth) == 5 else "REML", knots=knots)
    axis = np.linspace(-1, 2, 31)
    new = model.grid(x=axis, **({"z": axis} if len(shapes) > 1 else {}))
    assert model.converged_
    assert_shaped(model.predict(new).reshape([31] * len(shapes)), shapes)
    assert_shaped(model.sample(new, 40).reshape([31] * len(shapes) + [40]), shapes)


@pytest.mark.parametrize(
    ("response", "family", "method"),
    [
        ("y", "gaussian", "GCV"),
        ("y", "gaussian", "REML"),
        ("count", "poisson", "UBRE"),
        ("size", "Gamma(link=log)", "GCV"),
        ("size", "Gamma(link=log)", "ML"),
        ("over", "nb", "REML"),
    ],
)
def test_the_gradient_is_that_of_the_criterion(data, response, family, method):
    problem = jaxgam.gam(
        f"{response} ~ s(x, bs='cv') + s(z, bs='mpi', k=6) + s(v, k=4)", data, family
    )._fit.problem()
    with DensePath(problem) as path, np.errstate(all="ignore"):
        context, expansion, sp = begin(problem, path, Settings(method), None)
        models, x = WorkingModels(context), context.pack(sp * np.exp(-3), expansion.theta, 0.5)

        def at(x):
            return models.converged_point(context.passes.expansion(expansion.b, x[context.theta]), x)

        slopes = [(at(x + step).value - at(x - step).value) / 2e-4 for step in 1e-4 * np.eye(len(x))]
        np.testing.assert_allclose(at(x).gradient, slopes, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_with_each_family(family):
    formula = FAMILIES[family]
    first, *others = [formula] if isinstance(formula, str) else formula
    model = jaxgam.gam([first.replace("s(x", "s(x, shape='concave'"), *others], table(), family)
    assert model.converged_
    assert_shaped(model.smooth_estimates("s(x)")[".estimate"].to_numpy(), PATTERNS["cv"])
    assert 0.9 < model.edf_[0] < 9  # a line has exactly 1 only under a canonical link


@pytest.mark.parametrize("path", ["chunked", "discrete", "jax", "sharded"])
def test_on_each_path(path):
    def fit(path):
        return jaxgam.gam(
            "count ~ s(x, bs='mpd') + s(z, k=5) + s(f, bs='re')", DATA, "poisson", execution_path=path
        )

    assert_same_fit(fit(path), fit("dense"), DATA)


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("x, shape='increasing'", "x, bs='mpi'"),
        ("x, shape=c('concave', 'increasing')", "x, bs='micv'"),
        ("x, by=u, shape='convex'", "x, by=u, bs='cxBy'"),
        ("x, z, shape='increasing', k=4", "x, z, bs='tedmi', k=4"),
    ],
)
def test_words_are_the_named_shapes(words, named):
    assert_same_fit(*(jaxgam.gam(f"both ~ s({term})", DATA) for term in (words, named)), DATA, 1e-12)


@pytest.mark.parametrize("term", ["s(x, bs='mpi')", "s(z, x, shape=c('free', 'increasing'), k=5)"])
def test_units_do_not_matter(term):
    plain, scaled = (
        jaxgam.gam(f"rise ~ {term}", DATA.assign(rise=DATA["rise"] * a, x=DATA["x"] / a)) for a in (1, 1e6)
    )
    np.testing.assert_allclose(scaled.fitted_values_ / 1e6, plain.fitted_values_, atol=1e-6)
    assert_shaped(plain.predict(plain.grid("x")), PATTERNS["mpi"])


@pytest.mark.parametrize("other", ["te(x, z, k=3)", "I(x^2)"])
def test_a_free_term_in_the_same_covariate_is_reported(other):
    with pytest.warns(jaxgam.GAMWarning, match="reads the same covariate"):
        jaxgam.gam(f"rise ~ s(x, bs='mpi') + {other}", DATA)


def test_a_convex_curve_may_rise_from_the_start():
    assert jaxgam.gam("steep ~ s(x, bs='cx')", DATA).derivatives(n=2)[".estimate"].iloc[0] > 2


def test_data_that_run_the_other_way_are_reported():
    with pytest.warns(jaxgam.GAMWarning, match=r"s\(x\): the data run against its shape"):
        model = jaxgam.gam("steep ~ s(x, shape='decreasing')", DATA)
    np.testing.assert_allclose(model.fitted_values_, DATA["steep"].mean(), atol=1e-5)


def test_a_positive_term_beside_an_intercept_is_reported():
    with pytest.warns(jaxgam.GAMWarning, match="the intercept is free"):
        jaxgam.gam("steep ~ s(x, shape='positive')", DATA)


def test_more_rows_and_known_correlation():
    whole = jaxgam.bam("rise ~ s(x, bs='mpi')", DATA, knots={"x": [0, 1]})
    later = jaxgam.bam("rise ~ s(x, bs='mpi')", DATA[:150], knots={"x": [0, 1]}).update(DATA[150:])
    assert_same_fit(later, whole, DATA, 1e-4)
    correlated = jaxgam.bam("rise ~ s(x, bs='mpi')", DATA, rho=0.3)
    assert_shaped(correlated.predict(correlated.grid("x")), PATTERNS["mpi"])


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(x, shape='rising')", {}, "no shape 'rising'"),
        ("s(x, shape=c('increasing', 'decreasing'))", {}, "a direction and a bend"),
        ("s(x, z, shape='convex')", {}, "With two covariates"),
        ("s(x, shape='convex', bs='cr')", {}, "no other basis"),
        ("s(x, shap='convex')", {}, "Did you mean 'shape'"),
        ("s(x, z, bs='mpi')", {}, "takes 1 covariate"),
        ("s(x, z, bs='tedmi', xt='cc')", {}, "one free covariate"),
        ("te(x, z, bs='mpi')", {}, "constrained shape"),
        ("s(x, f, bs='fs', xt='mpi')", {}, "constrained shape"),
        ("s(x, bs='mpi', pc=0.5)", {}, "takes no pc"),
        ("s(x, bs='mpi') + x", {}, "another term can undo"),
        ("s(x, bs='mpi')", {"select": True}, "select=True"),
        ("s(x, bs='mpi')", {"method": "NCV"}, "REML, ML, GCV or UBRE"),
        ("s(x, bs='mpi')", {"execution_path": "sparse"}, "sparse path cannot.*constrained"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(jaxgam.InputError, match=message):
        jaxgam.gam(f"rise ~ {terms}", DATA, **options)


def test_gamm_and_exports_refuse():
    model = jaxgam.gam("rise ~ s(x, bs='mpi')", DATA)
    for call in (model.to_stan, model.to_numpyro, lambda: jaxgam.gamm("rise ~ s(x, bs='mpi')", DATA)):
        with pytest.raises(jaxgam.InputError, match="constrained shape"):
            call()


def test_the_estimators():
    from jaxgam.sklearn import GAMClassifier, GAMRegressor

    grid = pd.DataFrame({"x": np.linspace(-1, 2, 50)})
    assert_shaped(
        GAMRegressor("s(x, shape='increasing')").fit(DATA[["x"]], DATA["rise"]).predict(grid), PATTERNS["mpi"]
    )
    chances = GAMClassifier("s(x, bs='mpi')").fit(DATA[["x"]], DATA["rise"] > 1.5).predict_proba(grid)
    assert_shaped(chances[:, 1], PATTERNS["mpi"])


@pytest.mark.parametrize("bars", ["(1 | g)", "(z | g)"])
@pytest.mark.parametrize("family", ["gaussian", "Gamma(link=log)"])
def test_a_shape_that_the_data_obey_leaves_the_uncertainty_of_the_groups_as_it_is(family, bars):
    rng = np.random.default_rng(0)
    x, z, g = rng.random(400), rng.normal(size=400), rng.integers(0, 20, 400)
    between, levels, slopes = rng.normal(size=(3, 20))[:, g]
    eta = 3 * x**2 + levels + (0.3 + 0.5 * slopes) * z
    y = eta + rng.normal(size=400) / 2 if family == "gaussian" else rng.gamma(5, np.exp(eta) / 5)
    data = {"x": x, "z": z, "g": g.astype(str), "between": between, "y": y}
    free, held = (
        jaxgam.gam(f"y ~ s(x, bs='{basis}') + z + between + {bars}", data, family) for basis in ("ps", "mpi")
    )
    inverse_df = [1 / model.summary(df="satterthwaite").parametric["df"] for model in (held, free)]
    limits = [model.variance_components()[["lower", "upper"]][1:] for model in (held, free)]
    np.testing.assert_allclose(*inverse_df, atol=1e-3)
    np.testing.assert_allclose(*limits, rtol=0.03)
