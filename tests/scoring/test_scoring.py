"""A model as SQL and as a JAX function."""

import sqlite3
from dataclasses import dataclass
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
import sqlglot
from hypothesis import given, strategies

import jaxgam
from gam_core import DiagonalPenalty, Piecewise, Smooth, hookimpl
from jaxgam.cli import main
from jaxgam.scoring.curves import as_pieces
from scored import PLACES, assert_scores_as_it_predicts, run_query, scored

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")


def simulate(seed, n=200, spread=1):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": 3 + spread * rng.uniform(-2, 2, n), "z": 0.5 + spread * (rng.random(n) - 0.5)})
    rows = rows.assign(
        u=rng.normal(size=n),
        p=rng.uniform(1, 3, n),
        f=rng.choice(list("abcd"), n),
        g=rng.choice([f"g{j}" for j in range(6)], n),
        k=10 * rng.integers(1, 5, n),
        q=rng.choice([0.1, 0.25, 1.5], n),
        b=rng.random(n) < 0.5,
        o=pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi"], ordered=True),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300 * spread, n), "D"),
    )
    groups = np.linspace(-1, 1, 6)[rows["g"].str[1].astype(int)]
    mean = (
        np.sin(2 * rows["x"]) + rows["z"] * np.cos(rows["x"]) + (rows["f"] == "b") + groups * (1 + rows["z"])
    )
    return rows.assign(
        id=2**60 + rows["k"], y=mean + rng.normal(0, 0.2, n), count=rng.poisson(np.exp(mean / 2))
    )


DATA = simulate(0)
NEW = pd.concat([simulate(1, 30, spread=3), DATA[:10]], ignore_index=True)
NEW.loc[0, "x"], NEW.loc[1, "f"], NEW.loc[2, "z"] = np.nan, None, np.nan
CURVES = [f"s(x, bs='{bs}')" for bs in ("tp", "cs", "cc", "cp", "ps", "ds", "gp", "cx", "po")]
CURVES += ["s(x, m=1)", "s(x, m=3)", "s(x, bs='ps', m=c(-1, 1))", "s(x, bs='bs', m=c(5, 2))"]
CURVES += ["s(x, bs='ad', k=12, m=3)"]
PRODUCTS = """\
te(x, z, bs=c('cc', 'tp'), k=4); t2(x, z, k=3); te(x, z, u, k=3); s(x, z, bs='tedmi', k=4)
s(x, g, bs='fs', k=4); s(x, k=4) + s(x, f, bs='sz', k=4); s(g, f, bs='re') + s(g, z, bs='re')
o + s(x, by=o, k=4) + s(u, by=z, k=4); s(log(p), k=4) + s(day, k=4) + s(factor(id), bs='re')
(z | g) + (1 | k) + (1 | q); x + (1 | g/b); (0 + poly(x, 2) | g)"""
PARAMETRIC = """\
f * x * o; 0 + C(f, Sum):poly(x, 3); poly(x, z, degree=2) + poly(u, 2, raw=TRUE); bs(x, 5) * ns(z, 2)
cr(x, df=4, constraints='center') + cc(z, df=4, constraints='center'); bs(x, df=5, extrapolation='na')
cut(x, c(-Inf, 2, 3, Inf)) + cut(k, c(10, 20, 40), include.lowest=TRUE); factor(q) + b + factor(round(p))
I(k / 7) + I(k %/% 15) + I(k %% 15); I(x > 2 & z < 0.5) + I(!b | x > 4) + I(k %in% c(10, 30))
ifelse(f == 'a', x, 0) + ifelse(is.na(z), 0, z); pmin(x, 3) + pmax(z, 0.2, u) + round(k / 20) + sign(u)
sqrt(x) + log(z, 2) + I(z^1.5) + lgamma(p) + pnorm(u) + plogis(x) + atan2(x, u)
tanh(u) + asinh(x) + np.cbrt(u) + np.clip(x, 2, 4) + np.sinc(u) + ceiling(x) + trunc(u)
C(k // 25) + I(round(p, 1) %% 0.2) + floor(k * 4.9 / 49); interaction(f, o)
I(x - mean(x)) + scale(z) + as.numeric(o) + poly(u, 3)[, 2]
I(day > '2020-06-01') + difftime(day, '2020-01-01', units='weeks'); x + I(2 * x) + offset(log(p)); 1"""
SURFACES = ["s(x, z, k=12)", "s(x, z, bs='gp', k=12)", "s(x, z, bs='sos', k=12, m=1)"]
SURFACES += ["te(x, z, u, d=c(2, 1), bs=c('ds', 'cr'), k=c(6, 3))"]


@cache
def fitted(terms, family="gaussian"):
    return jaxgam.gam(f"{'y' if family == 'gaussian' else 'count'} ~ {terms}", DATA, family)


@pytest.mark.parametrize("terms", CURVES + f"{PRODUCTS}\n{PARAMETRIC}".replace("\n", "; ").split("; "))
def test_each_term_scores_as_it_predicts_beyond_the_data_too(terms):
    assert_scores_as_it_predicts(fitted(terms), NEW)


@pytest.mark.parametrize("terms", SURFACES)
def test_a_surface_is_for_jax_alone(terms):
    assert_scores_as_it_predicts(fitted(terms), NEW, ["jax"])
    with pytest.raises(jaxgam.InputError, match=r"\(x,z.*SQL has no surfaces"):
        fitted(terms).to_sql("rows")


@pytest.mark.parametrize(
    "options",
    [{"pred_type": "terms"}, {"varying": "exclude"}, {"varying": "integrate"}, {"exclude": "s(x)"}],
    ids=str,
)
@pytest.mark.parametrize("groups", ["(z | g)", "s(z, g, bs='fs', k=3)"])
def test_the_options_are_those_of_predict(groups, options):
    assert_scores_as_it_predicts(fitted(f"s(x, k=4) + f + {groups}", "poisson"), NEW, **options)


@pytest.mark.parametrize("terms", ["(z | g) + (1 | k)", "s(g, bs='re') + (1 | k:b)"])
def test_an_unseen_group_is_null_unless_it_is_allowed(terms):
    model, rows = fitted(f"f + {terms}"), NEW[3:].assign(g=["new", None, *NEW["g"][5:]])
    rows.loc[5, "k"] = 55
    assert_scores_as_it_predicts(model, rows, allow_new_levels=True)
    assert_scores_as_it_predicts(model, NEW[3:].assign(g="(population)"))
    for place in ("sqlite", "duckdb"):
        assert np.flatnonzero(np.isnan(scored(model, rows, place))).tolist() == [0, 1, 2]
        assert np.isnan(scored(model, rows.assign(f="new"), place, allow_new_levels=True)).all()
    with pytest.raises(jaxgam.InputError, match="which the fit did not see"):
        model.to_jax()[1](rows)


@pytest.mark.parametrize("dialect", ["sqlite", "duckdb"])
def test_names_and_levels_stay_text(dialect):
    odd = {"a": "l'est", "b": 'the "west"', "c": "x'); DROP TABLE t; --", "d": "back\\slash\n*/ é"}
    rows = DATA[["y", "x", "f"]].assign(f=DATA["f"].map(odd)).set_axis(["y", 'a "b"; --', "select"], axis=1)
    model = jaxgam.gam('y ~ s(`a "b"; --`) + select', rows)
    query = model.to_sql("my 'table'", dialect, keep="select", name="it's")
    found = run_query(query, rows, dialect, "my 'table'")
    assert list(found) == ["select", "it's"]
    np.testing.assert_allclose(found["it's"], model.predict(rows), atol=1e-6)


def test_what_is_no_number_is_null():
    model, database = fitted("I(x > 3)"), sqlite3.connect(":memory:")
    database.executescript("CREATE TABLE t (x TEXT); INSERT INTO t VALUES ('4'), (''), ('NA')")
    found = [row[1] for row in database.execute(model.to_sql("t", "sqlite"))]
    assert found == [pytest.approx(model.predict({"x": [4]})[0]), None, None]
    assert np.isnan(scored(model, pd.DataFrame({"x": [np.inf]}), "duckdb")).all()


def test_a_factor_of_thousands_of_levels():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": [f"g{j % 5000}" for j in range(15_000)], "x": rng.random(15_000)})
    rows["y"] = np.tile(rng.normal(size=5000), 3) + rng.normal(size=15_000)
    assert_scores_as_it_predicts(jaxgam.lm("y ~ x + g", rows), rows[::100])


@pytest.mark.parametrize(
    "dialect", ["postgres", "mysql", "tsql", "oracle", "snowflake", "bigquery", "spark", "trino", "redshift"]
)
def test_other_dialects_give_a_query_that_duckdb_can_translate_back(dialect):
    model = fitted("s(x, bs='cr', k=4) + f + (1 | k)", "poisson")
    query = sqlglot.transpile(model.to_sql("rows", dialect, keep="x"), dialect, "duckdb")[0]
    found = run_query(query.replace(" FLOAT)", " DOUBLE)").replace(" REAL)", " DOUBLE)"), NEW, "duckdb")
    np.testing.assert_allclose(found["prediction"], model.predict(NEW), 1e-9)
    assert len(sqlglot.parse(model.to_sql("rows", dialect), dialect)) == 1


def test_only_an_approximation_is_reported():
    assert fitted("s(x, bs='tp')").to_sql("rows").startswith("-- s(x) is approximated")
    assert "--" not in fitted("s(x, bs='ps')").to_sql("rows")
    assert fitted("s(x, bs='tp')").to_jax()[0].approximations == []


def test_the_function_is_pure():
    model, rows = fitted("s(x, z, k=12) + s(u, bs='cc', k=4) + (1 | g:b)"), DATA[:20]
    function, encode = model.to_jax()
    with pytest.warns(jaxgam.GAMWarning, match="single precision"):
        np.testing.assert_allclose(function(encode(rows)), model.predict(rows), atol=1e-3)
    with jax.enable_x64():
        columns, (n,) = encode(rows), jax.export.symbolic_shape("n")
        shapes = {name: jax.ShapeDtypeStruct((n,), column.dtype) for name, column in columns.items()}
        for run in (jax.vmap(function), jax.export.export(jax.jit(function))(shapes).call):
            np.testing.assert_allclose(run(columns), model.predict(rows), atol=1e-11)
        slope = jax.grad(lambda x: function({**columns, "x": x}).sum())(columns["x"])
    up, down = (model.predict(rows.assign(x=rows["x"] + step)) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(slope, (up - down) / 2e-5, atol=1e-6)


def test_the_branch_that_is_not_taken_does_not_spoil_the_gradient():
    model = fitted("ifelse(x > 2, sqrt(x - 2), 0)")
    with jax.enable_x64():
        slopes = jax.grad(lambda x: model.to_jax()[0]({"x": x}).sum())(np.array([1.0, 3.0]))
    np.testing.assert_allclose(slopes, [0, model.coefficients_[1] / 2])


@dataclass(frozen=True, eq=False)
class Foreign(Smooth):
    """It declares no pieces, and JAX cannot trace it."""

    steps: bool

    @classmethod
    def setup(cls, spec, covariates):
        return cls(bool(spec.m))

    def basis(self, covariates):
        x, centres = np.asarray(covariates[0])[:, None], np.arange(2.0, 5)
        return np.hstack(
            [
                x**0,
                1.0 * (x > centres) + (x == 2.5) + (x >= DATA["x"].max())
                if self.steps
                else np.sin(x * centres),
            ]
        )

    def penalties(self):
        return [DiagonalPenalty(np.arange(4.0))]


@pytest.mark.parametrize("steps", [0, 1])
def test_the_basis_of_a_plugin_is_fitted_by_pieces(steps, register):
    class Plugin:
        @hookimpl
        def jaxgam_smooths(self):
            return {"foreign": Foreign}

    register(Plugin())
    model = jaxgam.gam(f"y ~ s(x, bs='foreign', m={steps})", DATA)
    assert_scores_as_it_predicts(model, NEW.assign(x=[2, 2.5, DATA["x"].max(), *NEW["x"][3:]]))
    (remark,) = model.to_jax()[0].approximations
    assert ("missing outside" in remark) != steps
    assert np.isnan(scored(model, NEW.assign(x=1e6), "sqlite")).all() != steps


@given(strategies.floats(-1e6, 1e6), strategies.floats(1e-3, 1e3), strategies.floats(0.05, 0.95))
def test_pieces_meet_the_error_that_they_state(low, span, kink):
    def curve(x):
        t = (x - low) / span
        return (np.abs(t - kink) + np.exp(-(t**2)))[:, None]

    found = as_pieces("curve", curve, Piecewise(np.array([low, low + span])), np.eye(1), 0)
    x = low + span * np.linspace(-3, 4, 200)
    assert found.error < 1e-7
    np.testing.assert_allclose([found.columns[0](each) for each in x], curve(x)[:, 0], atol=3e-7)


@pytest.mark.parametrize("place", PLACES[:2])
def test_what_cannot_be_exported_is_named(place):
    own = jaxgam.gam("y ~ s(twice(x)) + z", DATA, context={"twice": lambda x: 2 * x})
    with pytest.raises(jaxgam.InputError, match=r"twice\(x\) cannot be exported"):
        scored(own, NEW, place)
    assert_scores_as_it_predicts(own, NEW, [place], exclude="s(twice(x))")
    offset = jaxgam.lm("y ~ x", DATA, offset=DATA["u"].to_numpy())
    with pytest.raises(jaxgam.InputError, match="Name that column in offset="):
        scored(offset, NEW, place)
    assert_scores_as_it_predicts(offset, NEW, [place], offset="u")


def test_the_command_line(tmp_path, capsys):
    model, saved = fitted("x + (1 | g/b)"), str(tmp_path / "m.gam")
    model.save(saved)
    assert main(["export", saved, "--sql", "sqlite", "--table", "t", "--varying", "exclude"]) == 0
    assert capsys.readouterr().out == model.to_sql("t", "sqlite", varying="exclude") + "\n"
    assert main(["export", saved, "--sql", "sqlight"]) == 2
    assert "'sqlite'" in capsys.readouterr().err
