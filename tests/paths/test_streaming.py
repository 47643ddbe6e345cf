"""Rows that stay in files, in every storage, against `dense` on the whole table."""

import os
import signal
import tempfile
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from pyarrow.fs import LocalFileSystem, SubTreeFileSystem

import jaxgam
from catalogue import assert_same_fit
from gam_core.paths.residence import LocalBlocks
from jaxgam.data.files import Files
from jaxgam.data.locations import File
from paths.test_paths import lattice, many_levels
from recorded import table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")

MODELS = {
    "re": (jaxgam.bam, "mixed_count ~ s(x) + s(g, bs='re') + s(h, u, bs='re')", {"family": "poisson"}),
    "fs": (jaxgam.bam, "mixed ~ s(x, k=5) + s(z, g, bs='fs', k=4) + offset(v)", {"weights": "w"}),
    "mrf": (jaxgam.bam, "y ~ x + s(cell, bs='mrf', xt=list(nb=nb))", {"context": {"nb": lattice(4)}}),
    "by": (jaxgam.bam, "over ~ h + s(x, by=h, k=4, id=1)", {"family": "nb", "method": "REML"}),
    "two": (jaxgam.bam, ["mixed ~ s(x) + s(g, bs='re')", "~ s(h, bs='re')"], {"family": "gaulss"}),
    "ar": (jaxgam.bam, "serial ~ s(x) + s(h, bs='re')", {"rho": 0.4}),
    "lmer": (jaxgam.lmer, "mixed ~ poly(x, 2) + (u | g) + (1 | f:h)", {"weights": "w"}),
    "glmer": (jaxgam.glmer, "mixed_count ~ x + (1 | g) + (1 | h)", {"family": "poisson"}),
}


def write(data, folder, cuts=(7, 130)):
    for j, rows in enumerate(np.split(np.arange(len(data)), cuts)):
        data.iloc[rows].to_parquet(folder / f"{j}.parquet")
    return folder


@pytest.fixture
def rows():
    cells = np.random.default_rng(0).choice(list(lattice(4)), len(table()))
    return table().assign(cell=cells).astype({"g": str})


@pytest.fixture
def reads(monkeypatch):
    """An entry for each time that the files are read to their end."""
    done, tables = [], Files.tables

    def counted(files, columns, size):
        yield from tables(files, columns, size)
        done.append(columns)

    monkeypatch.setattr(Files, "tables", counted)
    return done


@pytest.mark.parametrize("path", ["chunked", "sparse", "compiled", "jax", "sharded"])
@pytest.mark.parametrize("model", MODELS)
def test_every_storage_streams(rows, tmp_path, monkeypatch, model, path):
    if path == "compiled":
        monkeypatch.setattr("gam_sparse.storage.MAX_SHORT_WORK", 0)
    function, formula, options = MODELS[model]
    path, options = path.replace("compiled", "sparse"), options | {"control": {"tolerance": 1e-8}}
    dense = function(formula, rows, execution_path="dense", **options)
    found = function(formula, write(rows, tmp_path), execution_path=path, chunk_size=64, **options)
    assert path == "chunked" or "The rows were streamed, a block at a time." in found.notes_
    assert_same_fit(found, dense, rows)
    assert (found.score_, found.edf_total_) == pytest.approx((dense.score_, dense.edf_total_), rel=1e-6)
    pd.testing.assert_frame_equal(found.variance_components(), dense.variance_components(), rtol=1e-3)
    pd.testing.assert_frame_equal(found.coefficient_table(), dense.coefficient_table(), rtol=1e-4)


def test_mixed_models_take_a_device_or_a_mesh(data):
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
    for fit in (
        lambda **own: jaxgam.lmer("mixed ~ x + (u | g)", data, **own),
        lambda **own: jaxgam.glmer("mixed_count ~ x + (1 | g)", data, "poisson", **own),
        lambda **own: jaxgam.gamm("serial ~ s(x)", data, correlation="corAR1()", **own),
    ):
        for path, options in (("jax", {"device": "cpu"}), ("sharded", {"mesh": mesh})):
            model = fit(**options)
            assert model.execution_path_ == model.refit().execution_path_ == path
            assert_same_fit(model, fit())


def test_a_device_streams_what_it_has_no_room_for(data, monkeypatch):
    long, held = (
        pd.concat([data] * 10),
        jaxgam.gam("count ~ s(x)", pd.concat([data] * 10), "poisson", device="cpu"),
    )
    monkeypatch.setattr("gam_paths.device.free_memory", lambda device: 1e5)
    streamed = jaxgam.gam("count ~ s(x)", long, "poisson", device="cpu")
    assert ["streamed" in model.notes_[-1] for model in (held, streamed)] == [False, True]
    assert_same_fit(streamed, held)


@pytest.mark.parametrize(("shift", "passes"), [(0, 1), (1e7, 2)])
def test_lmer_takes_one_pass_unless_it_would_lose_digits(rows, tmp_path, monkeypatch, shift, passes):
    rows, kernels, total = rows.assign(mixed=rows["mixed"] + shift), [], LocalBlocks.total
    dense = jaxgam.lmer("mixed ~ x + (u | g)", rows)
    monkeypatch.setattr(
        LocalBlocks, "total", lambda self, *given: kernels.append(given[0]) or total(self, *given)
    )
    model = jaxgam.lmer("mixed ~ x + (u | g)", write(rows, tmp_path), chunk_size=100)
    assert len(kernels) == passes
    assert (model.score_, model.scale_) == pytest.approx((dense.score_, dense.scale_), rel=1e-7)


def test_long_files_give_lmer_all_that_a_table_does(rows, tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setattr("jaxgam.models.mixed.LONG_FILES", 50)
    for module in ("survey", "file_rows"):
        monkeypatch.setattr(f"jaxgam.design.{module}.SAMPLE_ROWS", 40)
    rows.loc[rows.index[:5], "v"] = np.nan
    exact, files = (
        "poly(x, 3) + scale(log(w)) + I((z - mean(z)) / sd(z)) + I(v / var(v))",
        write(rows, tmp_path),
    )
    for terms, options in ((exact, {}), ("ns(x, 3)", {}), ("x", {"weights": rows["w"].to_numpy()})):
        model, whole = (
            jaxgam.lmer(f"mixed ~ {terms} + (1 | g:f)", data, **options) for data in (files, rows)
        )
        assert (
            model._fit.rows.in_memory
            == any("read whole" in note for note in model.notes_)
            == (terms != exact)
        )
        np.testing.assert_allclose(model.coefficients_, whole.coefficients_, rtol=1e-6)
        np.testing.assert_allclose(model.augment()[["x", ".hat"]], whole.augment()[["x", ".hat"]], rtol=1e-5)
        model.save(saved := tmp_path_factory.mktemp("saved") / "model", keep_data=True)
        np.testing.assert_allclose(jaxgam.load(saved).residuals(), whole.residuals(), atol=1e-6)
    with pytest.raises(jaxgam.InputError, match="nAGQ above 1 holds all the rows"):
        jaxgam.glmer("count ~ x + (1 | g)", files, "poisson", nAGQ=5, chunk_size=50)


def test_memory_does_not_follow_the_rows(tmp_path_factory, monkeypatch, small_samples):
    monkeypatch.setattr("gam_sparse.storage.MAX_SHORT_WORK", 0)  # so that the first fit loads Numba
    one, peaks = many_levels(2000).astype({"g": int}), []
    for copies in (1, 20, 60):  # from 20, every block and sample has its full size
        folder = write(
            pd.concat([one] * copies), tmp_path_factory.mktemp("rows"), len(one) * np.arange(1, copies)
        )
        if copies > 1:
            tracemalloc.start()
        jaxgam.lmer("y ~ poly(x, 4) + (1 | g)", folder, chunk_size=8000)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[2] - peaks[1]) / (40 * len(one)) < 20  # bytes a row; the matrix would take 56


def test_files_are_decoded_once_if_there_is_room(rows, tmp_path, monkeypatch, reads):
    found, files = {}, write(rows, tmp_path)
    for room in ("1e9", "100", "0"):
        monkeypatch.setenv("JAXGAM_CACHE_BYTES", room)
        reads.clear()
        model = jaxgam.bam("count ~ s(x) + f", files, "poisson", weights="w")
        found[room] = (
            len(reads),
            any("no room" in note for note in model.notes_),
            model.coefficients_.tolist(),
        )
    assert found["1e9"][:2] == (3, False)
    assert found["100"][0] == found["0"][0] > 8
    assert (found["100"][1], found["0"][1]) == (True, False)
    assert found["1e9"][2] == found["100"][2] == found["0"][2]


def test_a_folder_that_cannot_be_written_only_slows_the_fit(rows, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert any("no room" in note for note in jaxgam.bam("y ~ s(x)", write(rows, tmp_path)).notes_)


def test_ctrl_c_leaves_no_file(rows, tmp_path, tmp_path_factory, monkeypatch):
    def opened():
        return [
            fd
            for fd in os.listdir("/proc/self/fd")
            if str(temporary) in os.path.realpath(f"/proc/self/fd/{fd}")
        ]

    def interrupted(*given):
        during.extend(opened())
        signal.raise_signal(signal.SIGINT)

    temporary, during = tmp_path_factory.mktemp("temporary"), []
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.setattr(LocalBlocks, "total", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jaxgam.bam("count ~ s(x)", write(rows, tmp_path), "poisson")
    assert (len(during), opened(), list(temporary.iterdir())) == (1, [], [])


def test_progress_and_timing(rows, tmp_path, capsys, monkeypatch):
    shown = []
    monkeypatch.setattr("jaxgam.progress.Monitor.__call__", lambda monitor, *_: shown.append(str(monitor)))
    model = jaxgam.bam("count ~ s(x)", write(rows, tmp_path), "poisson", progress=True)
    assert "Fitting [00:00]" in capsys.readouterr().err
    assert shown[0].startswith("optimizing, ")
    assert shown[-1].endswith("rows read in all passes")
    assert list(model.timing_) == ["read", "terms", "fit", "finish"]
    assert min(model.timing_.values()) > 0


def test_the_routers_table():
    found = jaxgam.gam(
        "y ~ s(x, bs='cr') + s(g, bs='re')", many_levels(100_000)
    ).routing_diagnostics_.set_index("path")
    assert found.index[found["chosen"]].tolist() == ["sparse"]
    assert found.loc["sparse", "seconds"] > 0
    assert found.loc["dense", "reason"].startswith("it needs")
    assert found.loc["ray", "reason"] == "it runs only when asked for"


def test_concurvity_leaves_out_a_large_term():
    data = many_levels(6000).assign(z=lambda own: own["x"] ** 2 + np.sin(np.arange(len(own))))
    with pytest.warns(jaxgam.GAMWarning, match=r"leaves out s\(g\)"):
        found = jaxgam.gam("y ~ s(x) + s(g, bs='re') + s(z)", data).concurvity()
    pd.testing.assert_series_equal(found["worst"], jaxgam.gam("y ~ s(x) + s(z)", data).concurvity()["worst"])


def test_a_copy_on_another_node_may_have_another_time(rows, tmp_path):
    (share,) = Files.find([write(rows, tmp_path)]).divide(1)
    os.utime(tmp_path / "0.parquet", (1e9, 1e9))
    assert share.read(["x"]).n_rows == len(rows)
    content = (tmp_path / "1.parquet").read_bytes()
    (tmp_path / "1.parquet").write_bytes(content[:50] + bytes([content[50] ^ 1]) + content[51:])
    with pytest.raises(jaxgam.InputError, match=r"1\.parquet has changed"):
        share.read(["x"])


@pytest.mark.parametrize("kind", ["text", "accents", "category", "whole", "floats"])
def test_the_short_cuts_for_many_levels_change_nothing(tmp_path, monkeypatch, kind):
    rng = np.random.default_rng(1)
    labels = {
        "text": ["a", "B", "b", "A", "_", "a b", "10", "9", "Ab", "aB"],
        "accents": ["e", "é", "E", "f", "É"],
        "whole": [3, -2, 10, 0, 7],
        "floats": [1.5, 2.0, -1.0, 0.1],
    }.get(kind, ["z", "m", "a", "unused"])
    g = pd.Series(rng.choice(labels[: 3 if kind == "category" else None], 200))
    g = g.astype(pd.CategoricalDtype(labels)) if kind == "category" else g
    data = pd.DataFrame({"g": g.mask(rng.random(200) < 0.05), "y": rng.normal(size=200)})
    plain = jaxgam.lm("y ~ factor(g)", data)
    monkeypatch.setattr("jaxgam.values.levels.MANY_LEVELS", 1)
    quick = jaxgam.bam("y ~ factor(g)", write(data, tmp_path))
    assert quick.coefficient_names_ == plain.coefficient_names_
    np.testing.assert_allclose(quick.predict(data), plain.predict(data), atol=1e-9)
    with pytest.raises(jaxgam.InputError, match="did not see"):
        quick.predict(
            pd.DataFrame({"g": [labels[0], labels[1], "new" if isinstance(labels[0], str) else 99]})
        )


@pytest.fixture
def small_samples(monkeypatch):
    for module in ("survey", "learned", "file_rows"):
        monkeypatch.setattr(f"jaxgam.design.{module}.SAMPLE_ROWS", 40)


@pytest.mark.parametrize(
    "term",
    [
        "scale(x, scale=FALSE)",
        "scale(x, FALSE)",
        "scale(x, 0.2)",
        "scale(x, TRUE, 3)",
        "scale(day)",
        "I(day - mean(day))",
        "I(day > mean(day))",
        "I(as.numeric(day) / sd(day))",
        "poly(day, 2)",
        "I(x - mean(f == 'a'))",
    ],
)
def test_moments_are_those_of_all_the_rows(rows, tmp_path, small_samples, term):
    rows = rows.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta((300 * rows["z"]).round(), "D"))
    found, wanted = (jaxgam.bam(f"y ~ {term}", data, chunk_size=50) for data in (write(rows, tmp_path), rows))
    np.testing.assert_allclose(found.coefficients_, wanted.coefficients_, rtol=1e-9)
    assert not any("took centres" in note for note in found.notes_)


def test_a_refusal_that_rests_on_the_sample_says_so(rows, tmp_path, small_samples):
    rare = np.zeros(len(rows))
    rare[[11, 52, 93]] = 1, 2, 3
    with pytest.raises(jaxgam.InputError, match="judged on 40 of the rows"):
        jaxgam.bam("y ~ poly(rare, 3)", write(rows.assign(rare=rare), tmp_path), chunk_size=50)


def test_an_object_store_may_round_its_times(tmp_path):
    (tmp_path / "a.csv").write_text("x\n1\n")
    store = SubTreeFileSystem(str(tmp_path), LocalFileSystem())
    file = File.of(store, store.get_file_info("a.csv"), "s3://")
    assert file._replace(modified=file.modified + 123_000_000).checked() == file
    with pytest.raises(jaxgam.InputError, match="has changed"):
        file._replace(modified=file.modified - 2_000_000_000).checked()
