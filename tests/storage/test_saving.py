"""The model file."""

import dataclasses
import json
import pickle
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies

import jaxgam
from catalogue import FUNCTIONS, assert_same_fit
from gam_core import hookimpl, registry
from gam_core.links import Log
from jaxgam.storage import model_file
from jaxgam.storage.records import RECORDS
from recorded import table
from saved.names import saved_names

SAVED = Path(__file__).parents[1] / "saved"
EXAMPLE = SAVED / "v1" / "poisson.gam"


@pytest.mark.parametrize("version", range(1, model_file.VERSION + 1))
def test_files_of_every_released_format_open_whole(version, data):
    for name, answers in json.loads((SAVED / f"v{version}" / "answers.json").read_text()).items():
        model = jaxgam.load(SAVED / f"v{version}" / f"{name}.gam")
        np.testing.assert_allclose(
            model.predict(data[:3], "link", True), answers["link"], rtol=1e-7, atol=1e-9
        )
        assert model.summary().statistics["edf"] == pytest.approx(answers["edf"])
        assert len(model.glance()) == 1
        assert not model.variance_components()["std_dev"].isna().any()
        plt.close(model.plot(n=10)[0])
    assert len(jaxgam.load(SAVED / f"v{version}" / "rows.gam").residuals()) == 300


@pytest.mark.parametrize("name", ["bam", "cox.ph", "gamm", "glm", "glmer", "nb", "sparse"])
@pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
def test_a_migrated_model_is_the_model_that_version_2_holds(name, tmp_path):
    old, new = (jaxgam.load(SAVED / version / f"{name}.gam") for version in ("v1", "v2"))
    old.save(tmp_path / "again")
    for model in (old, jaxgam.load(tmp_path / "again")):
        assert (type(model), dir(model)) == (type(new), dir(new))
        np.testing.assert_allclose(model.correlation_, new.correlation_, rtol=1e-4)
        for table_of in (
            lambda m: m.glance().drop(columns=["gradient", "n_iter"]),
            type(new).variance_components,
        ):
            pd.testing.assert_frame_equal(table_of(model), table_of(new), rtol=1e-3)
        pd.testing.assert_frame_equal(model.grid("x", n=3)[["x"]], new.grid("x", n=3)[["x"]])


def test_what_version_1_lacks_is_said(data):
    with pytest.warns(jaxgam.GAMWarning, match="without Satterthwaite"):
        jaxgam.load(SAVED / "v1" / "lmer.gam").summary()
    with pytest.warns(jaxgam.GAMWarning, match="without its random terms"):
        jaxgam.load(SAVED / "v1" / "gamm.gam").interval(data[:3], "prediction")


def test_a_fit_by_lme4s_criterion_keeps_its_numbers_and_warns(data):
    saved = json.loads((SAVED / "v2" / "glmer-scale.json").read_text())
    with pytest.warns(jaxgam.GAMWarning, match="(?i)fit it again"):
        model = jaxgam.load(SAVED / "v2" / "glmer-scale.gam")
    found = {
        "coefficients": model.coefficients_,
        "std_error": model.coefficient_table()["std_error"],
        "std_dev": model.variance_components()["std_dev"],
        "log_likelihood": model.log_likelihood_,
        "aic": model.aic_,
        "link": model.predict(data[:3], "link"),
    }
    for name, values in saved.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, err_msg=name)


def test_no_name_leaves_the_format():
    now = saved_names()
    for name, fields in json.loads((SAVED / f"v{model_file.VERSION}" / "names.json").read_text()).items():
        assert set(fields) <= set(now[name]), name


@pytest.mark.parametrize("record", RECORDS.values(), ids=list(RECORDS))
def test_every_field_is_saved_or_known_not_to_be(record):
    assert {*record.attributes.values(), *record.unsaved} == {
        field.name for field in dataclasses.fields(record.cls)
    }


def test_a_plugin_may_rename_a_field(register, tmp_path, data):
    def plugin(name, **metadata):
        fields = [(name, float, dataclasses.field(default=0.0, metadata=metadata))]
        shifted = dataclasses.make_dataclass("Shifted", fields, bases=(Log,), frozen=True)
        return shifted, type("Hooks", (), {"jaxgam_links": hookimpl(lambda: {"shifted": shifted})})

    first, hooks = plugin("b")
    registry.register(hooks, "first")
    try:
        jaxgam.gam("count ~ x", data, registry.get("family", "poisson")(first(2.0))).save(tmp_path / "model")
    finally:
        registry.unregister(hooks)
    register(plugin("shift", saved_as="b")[1])
    assert jaxgam.load(tmp_path / "model").family_.links[0].shift == 2.0


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_kind_of_model_saves_and_pickles(name, data, tmp_path):
    model = FUNCTIONS[name]("mixed ~ x + f", data, weights="w")
    model.save(tmp_path / "model")
    for copy in (jaxgam.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert type(copy) is type(model)
        assert_same_fit(copy, model, tolerance=0)
        assert str(copy.summary()) == str(model.summary())
        assert copy.glance().equals(model.glance())


def test_a_new_process_predicts_identically(data, tmp_path):
    model = jaxgam.gam("over ~ te(x, z) + s(g, bs='re')", data, "nb")
    model.save(tmp_path / "model")
    data.to_parquet(tmp_path / "d.parquet")
    script = "import jaxgam; print(jaxgam.load('model').predict('d.parquet').tolist())"
    shown = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    ).stdout
    assert json.loads(shown) == model.predict(data).tolist()


def test_rows_are_kept_only_if_asked(data, tmp_path):
    model = jaxgam.gam("y ~ s(x, bs='cr')", data)
    for keep in (False, True):
        model.save(tmp_path / "model", keep_data=keep)
        assert (data["y"].to_numpy().tobytes() in (tmp_path / "model").read_bytes()) == keep
    np.testing.assert_array_equal(jaxgam.load(tmp_path / "model").residuals(), model.residuals())
    with pytest.raises(jaxgam.InputError, match="keep_data=True"):
        jaxgam.load(EXAMPLE).residuals()


def test_a_killed_save_leaves_the_old_file_whole(tmp_path):
    (tmp_path / "model").write_bytes(EXAMPLE.read_bytes())
    script = """
import os, signal, jaxgam, numpy
model = jaxgam.load("model")
numpy.lib.format.write_array = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
model.save("model")
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGKILL
    assert (tmp_path / "model").read_bytes() == EXAMPLE.read_bytes()


def rewritten(path, change):
    with zipfile.ZipFile(EXAMPLE) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(
                name, change(source.read(name).decode()) if name == "model.json" else source.read(name)
            )
    return path


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 99', "format version 99"),
        (
            '"name": "tp", "package": "gam-smooths"',
            '"name": "wavelet", "package": "gam-wavelets"',
            "gam-wavelets",
        ),
        ('"class": "jaxgam.Fit"', '"class": "subprocess.Popen"', "subprocess"),
        ("jaxgam model", "something else", "not a jaxgam model"),
    ],
)
def test_newer_and_foreign_files_are_refused(tmp_path, old, new, message):
    with pytest.raises(jaxgam.InputError, match=message):
        jaxgam.load(rewritten(tmp_path / "model", lambda text: text.replace(old, new)))


def test_the_unpacked_size_is_limited(monkeypatch):
    monkeypatch.setattr(model_file, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(jaxgam.InputError, match="past the limit"):
        jaxgam.load(EXAMPLE)


@given(place=strategies.floats(0, 0.999), byte=strategies.none() | strategies.integers(0, 255))
@settings(max_examples=200)
def test_a_damaged_file_is_refused_or_unharmed(tmp_path_factory, place, byte):
    content, path = EXAMPLE.read_bytes(), tmp_path_factory.getbasetemp() / "damaged"
    at = int(place * len(content))
    path.write_bytes(content[:at] if byte is None else content[:at] + bytes([byte]) + content[at + 1 :])
    try:
        model = jaxgam.load(path)
    except jaxgam.InputError as error:
        assert "damaged" in str(error) or "limit" in str(error)
    else:
        assert_same_fit(model, jaxgam.load(EXAMPLE), table()[:5], 0)
