"""A formula written for formulaic, patsy or statsmodels gives that model."""

import formulaic
import numpy as np
import pytest

import jaxgam
from catalogue import FUNCTIONS
from recorded import table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
DATA = table()[["y", "x", "z", "u", "f", "g", "count"]].assign(f=lambda rows: rows["f"].astype(str))
DATA["a b"], DATA["flag"] = DATA["u"] ** 2, DATA["u"] > 0
NEW = DATA.query("0.1 < x < 0.9 and 0.1 < z < 0.9")[:20]


@pytest.mark.parametrize(
    "terms",
    [
        "np.log1p(x) + np.square(z) + np.power(u, 3) + np.add(x, u)",
        "np.clip(x, 0.2, 0.7) + np.maximum(z, 0.5) + np.where(u > 0, z, 0) + np.sin(2 * np.pi * x)",
        "I(3 * count % 4) + I(count // 2) + {x**2 / 3} + Q('a b') + I(~flag) + np.logical_xor(x > 0.5, flag)",
        "center(x) + standardize(z) + scale(u, ddof=0)",
        "C(f, Treatment(reference='b')) * x",
        "C(f, contr.treatment('c'))",
        "C(f, Sum, levels=['c', 'b', 'a'])",
        "C(f, Helmert)",
        "C(f, contr.helmert(reverse=False, scale=True))",
        "C(f, Diff)",
        "C(f, Poly(scores=[1, 2, 8]))",
        "C(f, [[1], [0], [-1]])",
        "cr(x, df=4, constraints='center') + cc(z, df=4, constraints='center')",
        "0 + bs(x, df=5, include_intercept=True, lower_bound=0, upper_bound=1)",
        "bs(x, knots=np.linspace(0.3, 0.7, 3), degree=1) + poly(z, 3)",
    ],
)
def test_the_coefficients_and_predictions_are_those_of_formulaic(terms, tmp_path):
    y, X = formulaic.model_matrix(f"y ~ {terms}", DATA)
    wanted = np.linalg.lstsq(X.to_numpy(float), np.ravel(y))[0]
    for formula in (f"y ~ {terms}", formulaic.Formula(f"y ~ {terms}")):
        jaxgam.lm(formula, DATA).save(tmp_path / "m.gam")
        model = jaxgam.load(tmp_path / "m.gam")
        np.testing.assert_allclose(np.sort(model.coefficients_), np.sort(wanted), atol=1e-9)
        np.testing.assert_allclose(model.predict(NEW), X.model_spec.get_model_matrix(NEW) @ wanted, atol=1e-9)


@pytest.mark.parametrize(
    ("patsy", "r"),
    [("Treatment(2)", "contr.SAS"), ("Sum(omit='a')", "cbind_of_sum"), ("Treatment", "contr.treatment")],
)
def test_the_contrasts_of_patsy(patsy, r):
    context = {"cbind_of_sum": [[-1, -1], [1, 0], [0, 1]]}
    found, wanted = (jaxgam.lm(f"y ~ C(f, {text})", DATA, context=context) for text in (patsy, r))
    np.testing.assert_allclose(found.coefficients_, wanted.coefficients_)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_model_function_takes_them(function):
    smooth = "s" if "am" in function else "I"
    python = f"np.exp(y / 4) ~ {smooth}(np.sqrt(Q('a b'))) + center(x) + C(f, Sum)"
    r = f"exp(y / 4) ~ {smooth}(sqrt(`a b`)) + scale(x, scale=FALSE) + C(f, contr.sum)"
    found, wanted = (FUNCTIONS[function](text, DATA) for text in (python, r))
    np.testing.assert_allclose(found.coefficients_, wanted.coefficients_, atol=1e-9)


def test_an_object_stands_wherever_a_formula_does():
    Formula = formulaic.Formula
    model = jaxgam.gam(
        Formula("count ~ s(x, k=5) + `a b` - 1"), DATA, "poisson", ziformula=Formula("~ {z + 1}")
    )
    assert (model.formula, model.ziformula) == ("count ~ 0 + s(x, k=5) + `a b`", "~ I(z + 1)")
    assert jaxgam.gam([Formula("y ~ x"), "~ z"], DATA, "gaulss").formula == ["y ~ x", "~ z"]
    assert jaxgam.lm("y ~ x", DATA).refit(Formula("y ~ z")).coefficient_names_ == ["(Intercept)", "z"]
    assert jaxgam.fit_many(Formula("~ x"), DATA, ["y"]).model("y").coefficient_names_ == ["(Intercept)", "x"]
    for text, message in [("y + z ~ x", "2 responses"), ("y ~ x | z", "several parts")]:
        with pytest.raises(jaxgam.InputError, match=message):
            jaxgam.lm(Formula(text), DATA)


def test_a_transform_learns_from_the_rows_that_it_has():
    gaps = DATA.assign(x=DATA["x"].where(DATA.index % 7 > 0))
    formula = "y ~ center(x) + cr(x, df=3, constraints='center'):z + poly(x, 2):u"
    found, wanted = jaxgam.lm(formula, gaps), jaxgam.lm(formula, gaps.dropna())
    np.testing.assert_allclose(found.coefficients_, wanted.coefficients_)
    assert np.isnan(found.predict(gaps[:1])).all()


def test_files_give_the_constants_of_all_their_rows(tmp_path, monkeypatch):
    for module in ("survey", "file_rows"):
        monkeypatch.setattr(f"jaxgam.design.{module}.SAMPLE_ROWS", 50)
    DATA.to_parquet(tmp_path / "rows.parquet")
    formula = "y ~ center(x) + standardize(z) + standardize(u, ddof=3, center=False)"
    found = jaxgam.bam(formula, tmp_path / "rows.parquet", chunk_size=70)
    np.testing.assert_allclose(found.coefficients_, jaxgam.lm(formula, DATA).coefficients_)


def test_the_scale_of_a_response_is_undone_under_either_name():
    found, wanted = (
        jaxgam.lm(f"{name}(count + 1) ~ f", DATA).marginal_means("f", scale="original")["estimate"]
        for name in ("np.log", "log")
    )
    np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("np.load('a')", "each row alone"),
        ("np.cumsum(x)", "each row alone"),
        ("np.log.__call__(x)", "each row alone"),
        ("np.log(x, 2)", "1 unnamed argument"),
        ("{x.__class__}", "no column"),
        ("{[v for v in x]}", "Cannot read"),
        ("I(x - x.mean())", "no methods"),
        ("I((x > 1).astype(int))", "no attributes"),
        ("I(~flag & x > 0.5)", "brackets"),
        ("te(cr(x, df=3), cr(z, df=3))", "patsy's tensor product"),
        ("C(f, Treatment('q'))", "'q' is not one of its levels"),
        ("s(x, xt={'a': 1})", "For a dict"),
    ],
)
def test_what_is_code_or_means_something_else_is_refused(term, message):
    with pytest.raises(jaxgam.InputError, match=message):
        jaxgam.gam(f"y ~ {term}", DATA)
