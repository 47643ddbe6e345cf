"""Every path against `dense`, and the router."""

import tracemalloc
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgam
from catalogue import CONTEXT, FAMILIES, SMOOTHS, assert_same_fit, of_family
from gam_core import registry
from gam_core.testing import check
from gam_sparse import planning
from recorded import table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
PATHS = ["jax", "chunked", "discrete", "sparse", "sharded"]
CROSSED = (
    "mixed_count ~ s(x, by=f, k=5) + f + s(z, g, bs='fs', k=4) + s(h, bs='re') + s(h, u, bs='re') + offset(v)"
)


@pytest.fixture(params=["cholmod", "superlu", "numpy"])
def backend(request, monkeypatch):
    """A small model needs no back end, so here none counts as small."""
    if request.param == "cholmod":
        pytest.importorskip("sksparse", reason="SuiteSparse's headers were missing; CI requires them")
    if request.param != "numpy":
        monkeypatch.setenv("JAXGAM_SPARSE_BACKEND", request.param)
        monkeypatch.setattr("gam_sparse.pattern.MAX_SMALL", 0)
        monkeypatch.setattr("gam_sparse.storage.MAX_SHORT_WORK", 0)
        monkeypatch.setattr("gam_sparse.storage.MAX_PAIRED", 0)
        monkeypatch.setattr(planning, "_exact", lambda pattern, *_: planning._cholesky(pattern, 0))
    return request.param


@pytest.mark.parametrize("path", ["dense", *PATHS])
def test_contract(path):
    check(registry.get("path", path))


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_on_each_path(family):
    dense = of_family(family, execution_path="dense")
    for path in PATHS:
        if family == "cox.ph":
            with pytest.raises(jaxgam.InputError, match="not independent"):
                of_family(family, execution_path=path)
        else:
            model = of_family(family, execution_path=path)
            assert (model.execution_path_, model.converged_) == (path, True)
            assert_same_fit(model, dense)


@pytest.mark.parametrize("case", SMOOTHS, ids=lambda case: case["term"])
def test_each_smooth_on_each_numpy_path(case):
    def fit(path):
        return jaxgam.gam(
            f"count ~ {case['term']}",
            table("b"),
            "poisson",
            knots=case["knots"],
            context=CONTEXT,
            execution_path=path,
        )

    dense = fit("dense")
    for path in ("chunked", "discrete", "sparse"):
        assert_same_fit(fit(path), dense, table("b"), 1e-5)


def crossed(method, path):
    return jaxgam.gam(CROSSED, table(), "poisson", method=method, weights="w", execution_path=path)


shared_crossed = cache(crossed)


@pytest.mark.parametrize("method", ["REML", "ML", "UBRE"])
def test_sparse_inference_is_that_of_dense(data, backend, method):
    dense, model = shared_crossed(method, "dense"), crossed(method, "sparse")
    assert backend.replace("numpy", "did not need") in model.notes_[-1].lower()
    assert_same_fit(model, dense, data.assign(h=data["h"].to_numpy()[::-1]), 1e-5)
    pd.testing.assert_frame_equal(model.summary().smooth, dense.summary().smooth, atol=1e-3)
    pd.testing.assert_frame_equal(model.random_effects(), dense.random_effects(), atol=1e-5)
    assert model.aic_ == pytest.approx(dense.aic_, abs=1e-3)


def test_mixed_models_on_each_path(data, backend):
    for fit in (
        lambda path: jaxgam.lmer("mixed ~ x + (u | g) + (1 | h)", data, execution_path=path),
        lambda path: jaxgam.glmer(
            "mixed_count ~ x + (yes | g) + (1 | h)", data, "poisson", execution_path=path
        ),
        lambda path: jaxgam.gamm(
            "serial ~ s(x)", data, random="list(g=~u)", correlation="corAR1()", execution_path=path
        ),
    ):
        dense = fit("dense")
        for path in ["sparse"] if backend == "cholmod" else PATHS:
            model = fit(path)
            assert_same_fit(model, dense, tolerance=1e-5)
            pd.testing.assert_frame_equal(model.random_effects(), dense.random_effects(), atol=1e-5)


def lattice(side, islands=1):
    """Neighbours on a square grid that is cut into strips."""
    cells = [(i, j) for i in range(side) for j in range(side)]

    def near(i, j):
        around = (i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)
        return [
            f"{a}_{b}"
            for a, b in around
            if 0 <= a < side and 0 <= b < side and a * islands // side == i * islands // side
        ]

    return {f"{i}_{j}": near(i, j) for i, j in cells}


@pytest.mark.parametrize("islands", [1, 3])
def test_a_large_field_stays_sparse(backend, islands):
    rng, nb = np.random.default_rng(0), lattice(33, islands)
    i, j = rng.integers(0, 33, (2, 2500))
    data = pd.DataFrame(
        {
            "r": [f"{a}_{b}" for a, b in zip(i, j)],
            "y": np.sin(i / 5) * np.cos(j / 7) + rng.normal(0, 0.5, 2500),
        }
    )
    dense, model = (
        jaxgam.gam("y ~ s(r, bs='mrf', xt=list(nb=nb))", data, context={"nb": nb}, execution_path=p)
        for p in ("dense", "auto")
    )
    assert model.execution_path_ == "sparse"
    assert_same_fit(model, dense, data)
    assert model.score_ == pytest.approx(dense.score_, rel=1e-9)


def many_levels(levels=20_000):
    rng = np.random.default_rng(0)
    g, x = np.arange(3 * levels) % levels, rng.random(3 * levels)
    return pd.DataFrame(
        {
            "g": pd.Categorical(g),
            "x": x,
            "y": np.sin(6 * x) + rng.normal(size=levels)[g] + rng.normal(size=len(g)),
        }
    )


def test_nothing_is_levels_by_levels(tmp_path):
    data = many_levels()
    for fit in (
        lambda d: jaxgam.gam("y ~ s(x, bs='cr') + s(g, bs='re')", d),
        lambda d: jaxgam.lmer("y ~ x + (1 | g)", d),
    ):
        fit(data.iloc[::20]).summary()
        tracemalloc.start()
        model = fit(data)
        model.save(tmp_path / "model")
        loaded = jaxgam.load(tmp_path / "model")
        assert str(loaded.summary()) == str(model.summary())
        assert np.isfinite(loaded.predict(data[:500], se_fit=True)).all()
        assert len(loaded.random_effects()) == 20_000
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * 20_000**2 / 10


def test_without_the_extra_a_large_model_is_refused_and_a_small_one_fits(data, monkeypatch):
    entries = registry.entries
    monkeypatch.setattr(
        registry, "entries", lambda kind=None: [e for e in entries(kind) if e.package != "gam-sparse"]
    )
    with pytest.raises(jaxgam.InputError, match="uv sync --extra sparse"):
        jaxgam.gam("y ~ s(g, bs='re')", many_levels(100_000))
    with pytest.raises(jaxgam.InputError, match="uv sync --extra sparse"):
        jaxgam.gam("y ~ s(x)", data, execution_path="sparse")
    assert jaxgam.lmer("mixed ~ x + (u | g)", data).execution_path_ == "dense"


def test_a_fit_continues_on_another_path(data):
    first = jaxgam.gam(CROSSED, data, "poisson", execution_path="dense")
    again = jaxgam.gam(CROSSED, data, "poisson", execution_path="sparse", start=first)
    assert again.n_iter_ < first.n_iter_
    assert_same_fit(again, first, tolerance=1e-5)
    with pytest.raises(jaxgam.InputError, match="start has other terms"):
        jaxgam.gam("mixed_count ~ s(x)", data, "poisson", start=first)


def test_the_router_streams_what_would_not_fit(monkeypatch):
    data = pd.concat([table()] * 400)
    monkeypatch.setenv("JAXGAM_MEMORY_BYTES", "4e7")
    model = jaxgam.gam("count ~ s(x, bs='cr', k=30)", data, "poisson")
    assert model.execution_path_ == "chunked"
    assert "dense: it needs" in model.execution_path_reason_


def test_a_device_or_a_mesh_chooses_its_path(data):
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("any",))
    assert jaxgam.gam("y ~ s(x)", data, device="cpu").execution_path_ == "jax"
    assert "2 JAX device" in jaxgam.gam("y ~ s(x)", data, mesh=mesh).notes_[0]
    with pytest.raises(jaxgam.InputError, match="does not take mesh"):
        jaxgam.gam("y ~ s(x)", data, mesh=mesh, execution_path="dense")


@pytest.mark.parametrize("n", [21, 513, 4101])
def test_sharding_takes_any_number_of_rows(n):
    data = pd.concat([table()] * 14)[:n]
    dense, model = (
        jaxgam.gam("count ~ s(x, k=4)", data, "poisson", execution_path=p) for p in ("dense", "sharded")
    )
    assert model.n_obs_ == n
    assert_same_fit(model, dense)


def test_sharding_counts_memory_and_traffic():
    from gam_core.problem import Problem
    from gam_distributed.sharded import too_much_traffic
    from gam_paths.jax_path import device_cost

    fit = jaxgam.gam("y ~ s(g, bs='re')", many_levels(4000))._fit
    problem = Problem(fit.design, fit.family, fit.rows)
    assert "GB free" in device_cost(problem, 2, 1e8, False)
    assert "p-by-p sums" in too_much_traffic(problem, 64)


def test_a_new_row_count_compiles_nothing(data):
    compiled, family = [], "nb(theta=-2.71)"  # one that no other test has compiled
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    for path in ("dense", "jax"):
        jaxgam.gam("over ~ s(x, k=7)", data, family, execution_path=path)
        before = len(compiled)
        jaxgam.gam("over ~ s(x, k=7)", data[:-17], family, execution_path=path)
        assert len(compiled) == before
    assert compiled
