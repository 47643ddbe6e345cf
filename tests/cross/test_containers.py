"""One table in every container and file layout gives one fit, in every model function."""

import json
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxgam
from cross.containers import CONTAINERS, ON_DISK, STATING, awkward
from jaxgam.cli import main

FIXED = "town + flag + year + factor(code) + day"
FITS = {
    "gam": lambda d: jaxgam.gam(
        f"sold ~ {FIXED} + s(x, k=5) + s(factor(id), bs='re')", d, "binomial", weights="w"
    ),
    "bam": lambda d: jaxgam.bam(
        f"sold ~ {FIXED} + s(x, k=5) + s(factor(id), bs='re')", d, "binomial", weights="w"
    ),
    "gamm": lambda d: jaxgam.gamm(f"y ~ {FIXED} + s(x, k=5)", d, random="list(id=~1)"),
    "lm": lambda d: jaxgam.lm(f"y ~ {FIXED} + x + factor(id)", d, offset="w"),
    "glm": lambda d: jaxgam.glm(f"sold ~ {FIXED} + x", d, "binomial"),
    "lmer": lambda d: jaxgam.lmer(f"y ~ {FIXED} + x + (1 | id)", d),
    "glmer": lambda d: jaxgam.glmer(f"sold ~ {FIXED} + x + (1 | id)", d, "binomial"),
}
pytestmark = pytest.mark.filterwarnings("error::jaxgam.GAMWarning")


@cache
def clean(function):
    return FITS[function](awkward())


def assert_same(model, wanted):
    assert (model.n_obs_, model.coefficient_names_) == (wanted.n_obs_, wanted.coefficient_names_)
    np.testing.assert_allclose(model.coefficients_, wanted.coefficients_, rtol=1e-4, atol=1e-6)


def test_the_clean_fit_has_sorted_levels_and_distinct_identifiers():
    names = clean("lm").coefficient_names_
    assert names[1:4] == ["townBergen", "townoslo", "townZug"]
    assert [name for name in names if "code" in name] == ["factor(code)002", "factor(code)010"]
    assert names[-11:] == [f"factor(id){2**53 + j}" for j in range(1, 12)]
    assert "Success is sold = yes" in str(clean("glm").summary())


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_function_fits_and_predicts_alike(container, tmp_path):
    table = awkward()
    data = CONTAINERS[container](table, tmp_path)
    for function, fit in FITS.items():
        model, wanted = fit(data), clean(function).predict(table)
        assert_same(model, clean(function))
        np.testing.assert_allclose(model.predict(table), wanted, atol=1e-5)
        np.testing.assert_allclose(np.sort(clean(function).predict(data)), np.sort(wanted))
        np.testing.assert_allclose(np.sort(model.fitted_values_), np.sort(wanted)[:-3], atol=1e-5)
        pd.testing.assert_frame_equal(
            model.grid("day", "town", n=3), clean(function).grid("day", "town", n=3)
        )


@pytest.mark.parametrize("container", CONTAINERS)
def test_an_update_reads_it_alike(container, tmp_path):
    data = CONTAINERS[container](awkward(), tmp_path)
    for function in ("lm", "glm"):
        assert_same(clean(function).update(data), clean(function).update(awkward()))


@pytest.mark.parametrize("container", ON_DISK)
def test_the_reader_the_command_and_predict_file_read_it_alike(container, tmp_path, capsys):
    path, model = ON_DISK[container](awkward(), tmp_path / "in"), clean("glm")
    assert_same(FITS["glm"](jaxgam.read_table(path)), model)
    assert main(["fit", f"sold ~ {FIXED} + x", str(path), "--family", "binomial", "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)["parametric"]
    assert list(shown) == model.coefficient_names_
    np.testing.assert_allclose([row["estimate"] for row in shown.values()], model.coefficients_, rtol=1e-5)
    wanted = awkward().assign(fit=model.predict(awkward())).sort_values("y", ignore_index=True)
    for name, read in {
        "out.csv": lambda p: pd.read_csv(p, dtype={"code": str}),
        "out.parquet": pd.read_parquet,
    }.items():
        model.predict_file(path, tmp_path / name, keep=["id", "code", "town"])
        found = read(tmp_path / name).sort_values("fit", ignore_index=True).dropna()
        assert found[["id", "code", "town"]].to_numpy().tolist() == (
            wanted.sort_values("fit").dropna()[["id", "code", "town"]].to_numpy().tolist()
        )


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("container", STATING)
def test_an_order_that_the_user_stated_is_kept(container, ordered, tmp_path):
    table = awkward()
    table["town"] = pd.Categorical(table["town"], ["Zug", "oslo", "Århus", "Bergen"], ordered)
    table["sold"] = pd.Categorical(table["sold"], ["yes", "no"], ordered)
    data = STATING[container](table, tmp_path)
    for function in ("gam", "bam", "glmer"):
        model = FITS[function](data)
        assert_same(model, FITS[function](table))
        assert model.coefficient_names_[1] == ("town.L" if ordered else "townoslo")
        assert "Success is sold = no" in str(model.summary())


def test_an_enum_is_a_stated_order(tmp_path):
    table = awkward().dropna()[["x", "sold"]]
    frame = pl.DataFrame(table.to_dict("list")).cast({"sold": pl.Enum(["yes", "maybe", "no"])})
    frame.write_parquet(tmp_path / "t.parquet", row_group_size=50)
    wanted = jaxgam.glm("I(sold == 'no') ~ x", table, "binomial")
    for data in (frame, frame.lazy(), frame.to_arrow(), tmp_path / "t.parquet"):
        for function in (jaxgam.glm, jaxgam.bam):
            assert_same(function("sold ~ x", data, "binomial"), wanted)


@pytest.mark.parametrize("container", ["dict of arrays", "view", "arrow", "polars"])
def test_a_model_owns_its_rows(container):
    import pyarrow as pa

    table = awkward().dropna().assign(x=lambda t: t["x"] * 1.0, w=lambda t: t["w"] * 1.0, spare=1.0)
    arrays = {name: table[name].to_numpy().copy() for name in ("x", "y", "w", "id", "spare")}
    wrap = {"view": lambda a: pd.DataFrame(a, copy=False), "arrow": pa.table, "polars": pl.DataFrame}
    data, centre = wrap.get(container, dict)(arrays), np.array([0.5])
    given = {"weights": arrays["w"], "offset": arrays["x"], "context": {"centre": centre}}
    terms = {"gam": "s(x)", "bam": "s(x)", "gamm": "s(x)", "lm": "x", "lmer": "x + (1 | id)"}
    models = [
        getattr(jaxgam, name)(f"y ~ {own} + abs(x - centre)", data, **given) for name, own in terms.items()
    ]

    def results(model):
        return (
            model.predict({"x": [0.1], "id": [2**53]}, offset=[0.0]),
            model.residuals(),
            model.augment().to_numpy(float),
        )

    before = [results(model) for model in models]
    for values in (*arrays.values(), centre):
        values *= 3
    for model, wanted in zip(models, before):
        for a, b in zip(results(model), wanted):
            np.testing.assert_array_equal(a, b)
        assert model.grid("x")["x"].max() == table["x"].max()
