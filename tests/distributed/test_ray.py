"""Two real Ray workers. Ray is imported only inside the fixture, after its environment is set."""

import os
import signal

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
        pids.extend(pid for _, pid in workers.places)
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


def test_the_manuals_example(tmp_path):
    names = manual.run(manual.ROOT / "docs" / "large.md", tmp_path)
    manual.run(manual.ROOT / "docs" / "clusters.md", tmp_path, "py", names)
    assert (names["model"].execution_path_, names["model"].n_obs_) == ("ray", 60_000)


def test_too_few_resources(folder, ray):
    with pytest.raises(jaxgam.WorkerError, match=r"Worker 2 cannot be placed.*cluster has 2"):
        on_ray(folder, workers=3)
    other_job = ray.util.placement_group([{"CPU": 1}])
    other_job.wait(30)
    with pytest.raises(jaxgam.WorkerError, match=r"cannot be placed.*are free"):
        on_ray(folder, timeout=2)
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


@pytest.mark.parametrize(
    ("rank", "sent", "message"),
    [(0, signal.SIGKILL, "died"), (1, signal.SIGKILL, "died"), (1, signal.SIGSTOP, "stalled")],
)
def test_a_worker_lost_in_mid_fit(folder, monkeypatch, rank, sent, message):
    total, passes = RayPath.total, []

    def interrupted(path, kernel, *arguments):
        passes.append(kernel)
        if len(passes) == 4:
            os.kill(path._workers.places[rank][1], sent)
        return total(path, kernel, *arguments)

    monkeypatch.setattr(RayPath, "total", interrupted)
    with pytest.raises(
        jaxgam.WorkerError, match=rf"^Worker {rank} \(process \d+ on 127\.0\.0\.1\) {message}"
    ):
        on_ray(folder, timeout=8)


def test_the_library_never_starts_ray(folder, monkeypatch, ray):
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    with pytest.raises(jaxgam.InputError, match=r"ray\.init"):
        on_ray(folder)
