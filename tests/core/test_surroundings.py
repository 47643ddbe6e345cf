"""Processes, threads, containers and other libraries."""

import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import jaxgam
from gam_core import blas, machine
from gam_core.engine import newton
from gam_sparse import planning


def test_a_forked_pool_fits_or_says_why_it_cannot():
    script = """
import multiprocessing, warnings, numpy as np, jaxgam
from gam_sparse import planning
warnings.simplefilter("ignore")
data = {"x": np.arange(20_000.0) % 100, "y": np.arange(20_000) * 7 % 11}
def fit(options):
    try:
        return jaxgam.gam("y ~ s(x)", data, **options).score_
    except jaxgam.InputError as error:
        return str(error)
options = [{"family": "nb"}, {"family": "tw"}, {"device": "cpu"}]
here = list(map(fit, options))
with multiprocessing.get_context("fork").Pool(1) as pool:
    there = pool.map_async(fit, options).get(60)
assert there[:2] == here[:2] and "get_context('spawn')" in there[2], there
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def overlapping(limit, report):
    """Two threads, of which the first to enter is the first to leave. Each reports inside, and at the end."""
    steps = threading.Barrier(2)

    def hold(late):
        seen = []
        for _ in range(late):
            steps.wait()
        with limit():
            for _ in range(2 - late):
                steps.wait()
            seen.append(report())
            for _ in range(late):
                steps.wait()
        for _ in range(2 - late):
            steps.wait()
        return [*seen, report()]

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(hold, (0, 1)))


def test_the_last_of_two_threads_restores_the_limit_that_the_first_set():
    def counts():
        return {
            entry["num_threads"] for entry in threadpoolctl.threadpool_info() if entry["user_api"] == "blas"
        }

    blas._limiter.cache_clear()  # an earlier test may have loaded CHOLMOD, which brings a BLAS
    with threadpoolctl.threadpool_limits(2, "blas"):
        assert overlapping(blas.single_threaded_blas, counts) == [[{1}, {2}]] * 2


def test_a_limit_for_each_thread_is_restored_by_that_thread():
    class ByThread(threading.local):
        count = 4

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library = ByThread()
    assert overlapping(blas.Limiter([library]).one_thread, library.get_num_threads) == [[1, 4]] * 2


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/pod/job",
            {
                "pod/job/memory.max": "max",
                "pod/job/cpu.max": "max 100000",
                "pod/memory.max": "4000000",
                "pod/memory.current": "3500000",
                "pod/memory.stat": "active_file 7\ninactive_file 500000",
                "pod/cpu.max": "50000 100000",
            },
        ),
        (
            "4:memory:/outside\n2:cpu,cpuacct:/outside",
            {
                "memory/memory.limit_in_bytes": "4000000",
                "memory/memory.usage_in_bytes": "3000000",
                "cpu/cpu.cfs_quota_us": "50000",
                "cpu/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_a_container_has_what_its_limits_leave(membership, files, tmp_path, monkeypatch):
    for name, content in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(machine, "cpu_quota", machine.cpu_quota.__wrapped__)
    for name in ("JAXGAM_NUM_THREADS", "OMP_NUM_THREADS", "JAXGAM_MEMORY_BYTES"):
        monkeypatch.delenv(name, raising=False)
    assert (machine.available_memory(), machine.n_threads()) == (1e6, 1)


def test_derivatives_by_jax_stay_off_the_default_device(monkeypatch):
    import jax

    from gam_core import Observations
    from gam_core.derivatives import with_jax

    used, jit = [], jax.jit

    def watched(function, **options):
        return lambda *given: used.append(jit(function, **options)(*given)) or used[-1]

    monkeypatch.setattr(jax, "jit", watched)
    doubled = with_jax.over_rows(by_row=(0,))(lambda _, obs: (2 * obs.y,))
    with jax.default_device(jax.devices()[1]):
        doubled(None, Observations(np.ones(3), np.ones(3), np.zeros((1, 3))))
    assert used[0][0].devices() == {jax.devices("cpu")[0]}


def test_another_interface_of_scikit_sparse_leaves_superlu(data, monkeypatch):
    monkeypatch.setattr(planning, "_exact", lambda pattern, *_: planning._cholesky(pattern, 0))
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", types.ModuleType("sksparse.cholmod"))
    model = jaxgam.lmer("mixed ~ x + (1 | g) + (1 | h)", data, execution_path="sparse")
    assert "SuperLU" in model.notes_[-1]


def test_a_failure_of_lapack_is_no_step(monkeypatch):
    monkeypatch.setattr(newton.lapack, "dsyevd", lambda matrix: (np.ones(2), np.eye(2), 1))
    assert np.isnan(newton.newton_step(np.ones(2), np.eye(2))).all()


@pytest.mark.parametrize("function", [jaxgam.gam, jaxgam.lmer])
@pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
def test_converged_means_that_the_tolerance_was_met(function, data):
    formula = "mixed ~ s(x) + s(z)" if function is jaxgam.gam else "mixed ~ x + (u | g)"
    for most in range(1, 9):
        row = function(formula, data, control={"max_iter": most, "tolerance": 1e-7}).glance().iloc[0]
        assert row["converged"] == (row["gradient"] <= 1e-7)
    row = function(formula, data, control={"tolerance": 1e-18}).glance().iloc[0]
    assert row["converged"] == (row["gradient"] <= 1e-18)
