"""Two real Ray workers. Ray is imported only inside the fixture, after its environment is set."""

import os
import signal
import threading
import warnings

import numpy as np
import pandas as pd
import psutil
import pytest

import jaxgam
import manual
from catalogue import assert_same_fit
from distributed.cluster import local_ray
from gam_core.testing import check
from gam_distributed.manifest import Manifest
from gam_distributed.ray_path import RayPath
from recorded import table

pytestmark = pytest.mark.ray
TERMS = "te(x, z, k=4) + f + s(v, by=f, k=5) + offset(log(w))"


@pytest.fixture(scope="module", autouse=True)
def ray():
    with local_ray() as started:
        yield started


@pytest.fixture(autouse=True)
def no_worker_is_left(monkeypatch, ray):
    from gam_distributed.workers import RayWorkers

    pids, close = [], RayWorkers.close

    def closing(workers):
        pids.extend(process.pid for process in workers.processes.values())
        close(workers)

    monkeypatch.setattr(RayWorkers, "close", closing)
    yield
    assert not [p for p in psutil.wait_procs(alive(pids), 10)[1] if p.status() != psutil.STATUS_ZOMBIE]


def alive(pids):
    return [process for process in psutil.process_iter() if process.pid in pids]


@pytest.fixture
def folder(tmp_path):
    """Uneven files, sorted so that each worker lacks a level of f."""
    data = pd.concat([table(name) for name in "abc"]).astype({"f": str}).sort_values(["f", "x"])
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 2000, len(data))
    data = data.assign(id=[f"u{code}" for code in codes], by_id=data["mixed"] + rng.normal(size=2000)[codes])
    for k, rows in enumerate([slice(0, 40), slice(40, 380), slice(380, None)]):
        data[rows].to_parquet(tmp_path / f"part{k}.parquet")
    return tmp_path


def on_ray(folder, formula=f"count ~ {TERMS}", family="poisson", **options):
    return jaxgam.bam(formula, folder, family, **{"execution_path": "ray", "workers": 2, **options})


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson"), ("over", "nb")])
def test_two_workers_match_one_process(folder, tmp_path_factory, response, family):
    model = on_ray(folder, f"{response} ~ {TERMS}", family)
    alone = jaxgam.bam(f"{response} ~ {TERMS}", pd.read_parquet(folder), family)
    assert (model.execution_path_, model.converged_) == ("ray", True)
    assert "380 rows" in model.notes_[0]
    for file in folder.iterdir():
        file.unlink()
    model.save(saved := tmp_path_factory.mktemp("saved") / "model")
    loaded = jaxgam.load(saved)
    assert_same_fit(loaded, alone)
    assert (loaded.aic_, loaded.null_deviance_) == pytest.approx((alone.aic_, alone.null_deviance_))


def test_contract():
    from gam_core.problem import MemoryRows

    with RayPath.start_workers([None, None], 60) as workers:

        def place(rows):
            return workers.hold(
                rows, [MemoryRows(*rows.sample().take(part)) for part in (slice(100), slice(100, None))]
            )

        check(RayPath, place=place)


def test_a_fit_resumes_from_an_earlier_model(folder):
    earlier = jaxgam.bam(f"count ~ {TERMS}", folder, "poisson")
    assert on_ray(folder, start=earlier).n_iter_ < earlier.n_iter_


def test_a_quantile_of_a_shape_matches_one_process(folder):
    formulas = ["y ~ s(x, shape='decreasing') + f", "~ z"]
    model = jaxgam.qgam(formulas, folder, 0.7, execution_path="ray", workers=2)
    assert model.execution_path_ == "ray"
    assert_same_fit(model, jaxgam.qgam(formulas, pd.read_parquet(folder), 0.7), table(), 1e-5)


def test_the_manuals_example(tmp_path):
    manual.run(manual.ROOT / "docs" / "large.md", tmp_path, names := {})
    manual.run(manual.ROOT / "docs" / "clusters.md", tmp_path, names, "py")
    assert (names["model"].execution_path_, names["model"].n_obs_) == ("ray", 60_000)


def test_too_few_resources(folder, monkeypatch, ray):
    monkeypatch.setattr("gam_distributed.workers.QUIET_SECONDS", 0.5)
    with (
        pytest.warns(jaxgam.GAMWarning, match="no room for 3 workers yet"),
        pytest.raises(jaxgam.WorkerError, match=r"cannot be placed.*After 1 s the cluster has 2"),
    ):
        on_ray(folder, workers=3, timeout=1)
    other_job = ray.util.placement_group([{"CPU": 1}])
    other_job.wait(30)
    with pytest.raises(jaxgam.WorkerError, match=r"cannot be placed.*are free"):
        on_ray(folder, timeout=0.5)
    ray.util.remove_placement_group(other_job)


def test_mismatched_versions(folder, monkeypatch):
    monkeypatch.setattr("gam_distributed.workers.installed_versions", lambda: {"numpy": "0.1"})
    with pytest.raises(jaxgam.WorkerError, match=r"Worker \d.*numpy .*, not 0\.1"):
        on_ray(folder)


def test_a_damaged_manifest(folder, monkeypatch):
    whole = Manifest.of
    monkeypatch.setattr(Manifest, "of", lambda value: whole(value)._replace(checksum="0"))
    with pytest.raises(jaxgam.WorkerError, match=r"Worker \d.*checksum"):
        on_ray(folder)


def test_mismatched_columns(folder):
    pd.read_parquet(folder / "part2.parquet").drop(columns="z").to_parquet(folder / "part2.parquet")
    with pytest.raises(jaxgam.WorkerError, match=r"Worker 1.*part2\.parquet has no column 'z'"):
        on_ray(folder)


def test_an_unreadable_file(folder):
    (folder / "part2.parquet").write_bytes(b"PAR1" + bytes(100_000))
    with pytest.raises(jaxgam.WorkerError, match=r"Worker 1.*part2\.parquet is not readable"):
        on_ray(folder)


def test_a_fit_waits_for_room(folder, monkeypatch, ray):
    other_job = ray.util.placement_group([{"CPU": 2}])
    other_job.wait(30)
    monkeypatch.setattr("gam_distributed.workers.QUIET_SECONDS", 0.2)
    threading.Timer(2, ray.util.remove_placement_group, [other_job]).start()
    with pytest.warns(jaxgam.GAMWarning, match="no room"):
        assert on_ray(folder, "y ~ s(x)", "gaussian").converged_


def interrupt(monkeypatch, act, passes):
    """Call `act(workers)` before each of these passes."""
    total, done = RayPath.total, []

    def interrupted(path, kernel, *arguments):
        done.append(kernel)
        if len(done) in passes:
            act(path._path._blocks._team)
        return total(path, kernel, *arguments)

    monkeypatch.setattr(RayPath, "total", interrupted)


@pytest.mark.parametrize(("rank", "terms"), [(0, TERMS), (1, "s(x) + s(id, bs='re')")])
def test_a_killed_worker_is_restarted(folder, monkeypatch, rank, terms):
    undisturbed = on_ray(folder, f"count ~ {terms}")
    interrupt(monkeypatch, lambda workers: os.kill(workers.processes[rank].pid, signal.SIGKILL), [4])
    model = on_ray(folder, f"count ~ {terms}")
    assert model.coefficients_.tolist() == undisturbed.coefficients_.tolist()
    assert sum(note.startswith(f"Worker {rank}") and "restarted" in note for note in model.notes_) == 1


def test_a_worker_that_keeps_dying(folder, monkeypatch):
    monkeypatch.setattr("gam_distributed.workers.RESTARTS", 1)
    interrupt(monkeypatch, lambda workers: os.kill(workers.processes[1].pid, signal.SIGKILL), [2, 4])
    with pytest.raises(jaxgam.WorkerError, match=r"^Worker 1 \(process \d+ on 127\.0\.0\.1\) died"):
        on_ray(folder)


def test_a_stalled_worker(folder, monkeypatch):
    def freeze(workers):
        workers._timeout = 2  # only now, as a healthy worker's first calls may take longer
        os.kill(workers.processes[1].pid, signal.SIGSTOP)

    interrupt(monkeypatch, freeze, [4])
    with pytest.raises(jaxgam.WorkerError, match=r"^Worker 1 \(process \d+ on 127\.0\.0\.1\) stalled"):
        on_ray(folder)


def test_ctrl_c_ends_the_workers(folder, monkeypatch, ray):
    interrupt(monkeypatch, lambda workers: signal.raise_signal(signal.SIGINT), [3])
    with pytest.raises(KeyboardInterrupt):
        on_ray(folder)
    assert {group["state"] for group in ray.util.placement_group_table().values()} == {"REMOVED"}


def test_workers_iterate_where_one_process_would(tmp_path):
    rng = np.random.default_rng(0)
    g, h, x = rng.integers(0, 4000, 40_000), rng.integers(0, 2500, 40_000), rng.random(40_000)
    rows = pd.DataFrame({"g": g, "h": h, "x": x, "y": rng.normal(x + np.sin(g) + np.cos(h))})
    for k in range(2):
        rows[k::2].to_parquet(tmp_path / f"{k}.parquet")
    model = jaxgam.lmer("y ~ x + (1 | g) + (1 | h)", tmp_path, execution_path="ray", workers=2)
    alone = jaxgam.lmer("y ~ x + (1 | g) + (1 | h)", rows)
    assert any("Monte Carlo" in note for note in model.notes_)
    pd.testing.assert_frame_equal(model.random_effects(), alone.random_effects(), rtol=1e-5)


def test_workers_on_cpus_see_no_gpu():
    with RayPath.start_workers([None], 60) as workers:
        assert workers.call(lambda _: os.environ["CUDA_VISIBLE_DEVICES"]) == [""]


@pytest.mark.parametrize("chunk_size", [None, 97])
@pytest.mark.parametrize("case", ["re", "bars", "lmer", "glmer"])
def test_many_levels_on_workers(folder, tmp_path_factory, case, chunk_size):
    fit = {
        "re": lambda data, **own: jaxgam.bam("count ~ s(x) + s(id, bs='re')", data, "poisson", **own),
        "bars": lambda data, **own: jaxgam.bam("by_id ~ s(x) + (1 | id) + (u | g)", data, **own),
        "lmer": lambda data, **own: jaxgam.lmer("by_id ~ poly(x, 2) + (1 | id) + (u | g)", data, **own),
        "glmer": lambda data, **own: jaxgam.glmer("count ~ x + (1 | id) + (1 | f:h)", data, "poisson", **own),
    }[case]
    with warnings.catch_warnings(action="ignore"):
        model = fit(folder, execution_path="ray", workers=2, chunk_size=chunk_size)
        alone = fit(pd.read_parquet(folder), execution_path="dense")
    assert any(f"Ray worker(s) {'streamed' if chunk_size else 'held'} 380" in note for note in model.notes_)
    assert any("sparse back end" in note for note in model.notes_)
    np.testing.assert_allclose(model.fitted_values_, alone.fitted_values_, atol=1e-6)
    model.save(saved := tmp_path_factory.mktemp("saved") / "model")
    loaded = jaxgam.load(saved)
    assert_same_fit(loaded, alone, pd.read_parquet(folder))
    pd.testing.assert_frame_equal(loaded.variance_components(), alone.variance_components(), atol=1e-4)


def test_a_worker_with_no_complete_row(folder):
    pd.read_parquet(folder / "part2.parquet").assign(x=np.nan).to_parquet(folder / "part2.parquet")
    assert_same_fit(on_ray(folder, "count ~ s(x)"), jaxgam.bam("count ~ s(x)", folder, "poisson"))


def test_the_library_never_starts_ray(folder, monkeypatch, ray):
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    with pytest.raises(jaxgam.InputError, match=r"ray\.init"):
        on_ray(folder)
