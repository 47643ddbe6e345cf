"""The solvers alone, `solver="cholesky"`, and other names for options."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxgam
from gam_core.jax_runtime import scope
from jaxgam import linalg

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")


def design(n, repeats):
    rng = np.random.default_rng(n)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 5)) * [1, 100, 1, 0.01, 1]])
    if repeats:
        X[:, 2], X[:, 4] = 3 * X[:, 1] - 1, 0
    return X, rng.normal(size=n)


@pytest.mark.parametrize("repeats", [False, True])
def test_qr_is_lm_and_svd_is_the_shortest_answer(repeats):
    X, y = design(40, repeats)
    found, model, shortest = linalg.qr_solve(X, y), jaxgam.lm(X, y), linalg.svd_solve(X, y)
    np.testing.assert_allclose(found.coef, model.coefficients_, rtol=1e-9)
    np.testing.assert_allclose(found.vcov, model.Vp_, rtol=1e-8)
    np.testing.assert_allclose(shortest.coef, np.linalg.pinv(X) @ y, atol=1e-9)
    np.testing.assert_allclose(
        shortest.vcov, model.scale_ * np.linalg.pinv(X) @ np.linalg.pinv(X).T, atol=1e-9
    )
    assert found.rank == shortest.rank == 40 - found.df_resid == 6 - 2 * repeats
    assert linalg.detect_rank_deficiency(X, "abcdef").dropped == ["c", "e"] * repeats


@pytest.mark.parametrize("name", ["qr_solve", "svd_solve"])
@pytest.mark.parametrize(("n", "repeats"), [(40, False), (40, True), (3, False)])
def test_under_jit_the_answer_is_the_same(name, n, repeats):
    X, y = design(n, repeats)
    with scope():
        found = jax.jit(getattr(linalg, f"{name}_jax"))(X, y)
    for a, b in zip(found, getattr(linalg, name)(X, y)):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("backend", ["", "superlu"])
def test_a_sparse_factor_solves_and_takes_new_values(backend, monkeypatch):
    monkeypatch.setenv("JAXGAM_SPARSE_BACKEND", backend)
    rng = np.random.default_rng(0)
    Z, rhs = (
        sparse.csr_array(rng.normal(size=(80, 50)) * (rng.random((80, 50)) < 0.04)),
        rng.normal(size=(50, 2)),
    )
    A, B = Z.T @ Z + sparse.eye_array(50), Z.T @ Z + 5 * sparse.eye_array(50)
    first = linalg.sparse_cholesky(A)
    for factor, matrix in ((first.refactor(B), B.toarray()), (first, A.toarray())):
        np.testing.assert_allclose(factor.solve(rhs), np.linalg.solve(matrix, rhs), atol=1e-12)
        assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(linalg.schur_covariance(A, 3), np.linalg.inv(A.toarray())[:3, :3], atol=1e-12)
    for wrong, message in (
        (-A, "positive definite"),
        (sparse.triu(A), "symmetric"),
        (A.toarray() + 1, "other non-zero"),
    ):
        with pytest.raises(jaxgam.InputError, match=message):
            first.refactor(wrong)


def test_cholesky_refuses_an_ill_conditioned_design_unless_forced(data):
    for formula in ("count ~ x * f", "count ~ x + g"):
        fits = [jaxgam.glm(formula, data, "poisson", weights="w", solver=s) for s in ("cholesky", "qr")]
        np.testing.assert_allclose(fits[0].Vp_, fits[1].Vp_, rtol=1e-6, atol=1e-12)
    near = "y ~ x + I(x + 1e-6 * z)"
    with pytest.raises(jaxgam.InputError, match="force=True"):
        jaxgam.lm(near, data, solver="cholesky")
    forced = jaxgam.lm(near, data, solver="cholesky", force=True)
    assert "forced" in forced.notes_[0]
    np.testing.assert_allclose(forced.predict(), jaxgam.lm("y ~ x + z", data).predict(), atol=1e-7)


def test_other_names_for_options(data):
    for name, path in (("dense_gpu", "jax"), ("sparse_cpu", "sparse")):
        assert jaxgam.bam("y ~ s(x)", data, execution_path=name).execution_path_ == path
    assert jaxgam.gam("y ~ s(x)", data, optimizer="fellner_schall").lambda_strategy_ == "efs"
    with pytest.raises(jaxgam.InputError, match="missing values"):
        jaxgam.lmer("y ~ x + (1 | g)", data.assign(x=data["x"].where(data["z"] > 0.1)), missing="fail")
