"""Each way to factorize the sparse coefficients, against the dense inverse."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxgam
from gam_sparse import planning
from gam_sparse.blockwise import Blocks
from gam_sparse.cholesky import Analysis
from gam_sparse.elimination import ToDense, ToSparse, Wide
from gam_sparse.iteration import Iteration
from gam_sparse.pattern import Pattern


def groups(design, n, rng):
    g, h = rng.integers(0, n // 8, n), rng.integers(0, n // 20, n)
    if design == "nested":
        h = g // 4
    elif design == "nearly nested":
        h = np.where(rng.random(n) < 0.02, h, g % (n // 200) * 10 + h % 10)
    elif design == "disconnected":
        h = h // 3 * 3 + g % 3
    elif design == "tiny groups":
        g = rng.integers(0, n * 2 // 3, n)
    return [np.unique(own, return_inverse=True)[1] for own in (g, h, rng.integers(0, 6, n))]


def matrix(design, sizes, rng, n=1000):
    """Z'Z + I for three terms, of which the second is the widest; with its pattern and its terms."""
    parts = []
    for own, size in zip(np.array(groups(design, n, rng))[[1, 0, 2]], sizes):
        values = np.column_stack([np.ones(n), rng.normal(size=(n, size - 1))])
        columns = own[:, None] * size + np.arange(size)
        parts.append(sparse.csr_array((values.ravel(), columns.ravel(), np.arange(n + 1) * size)))
    Z, ends = sparse.hstack(parts, "csr"), np.cumsum([part.shape[1] for part in parts]).tolist()
    A = Z.T @ Z + sparse.eye_array(ends[-1])
    return A, Pattern(A), [slice(*pair) for pair in zip([0, *ends], ends)]


def analysis(way, pattern, terms, size):
    assert pattern.run_size(terms[1]) == size
    wide = Wide(pattern, terms[1], size)
    return {
        "blocks": lambda: Blocks(pattern),
        "cholesky": lambda: Analysis(pattern),
        "dense": lambda: ToDense(wide),
        "paired": lambda: ToSparse(wide),
        "planned": lambda: planning.analysis(pattern, terms, False),
        "iterative": lambda: Iteration(wide, terms),
    }[way]()


@pytest.mark.parametrize("way", ["blocks", "cholesky", "dense", "paired", "planned", "iterative"])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (2, 3, 1)], ids=str)
@pytest.mark.parametrize("design", ["mixed", "nested", "nearly nested", "disconnected", "tiny groups"])
def test_a_factor_gives_the_dense_inverse(design, sizes, way, monkeypatch):
    monkeypatch.setattr("gam_sparse.elimination.SHARED_ENTRIES", 500)
    monkeypatch.setattr("gam_sparse.iteration.MAX_CLUSTER", 20)
    rng = np.random.default_rng(0)
    A, pattern, terms = matrix(design, sizes, rng)
    factor, X = analysis(way, pattern, terms, sizes[1]).factor(pattern.place(A)), np.linalg.inv(A.toarray())
    rhs, error = rng.normal(size=(len(X), 3)), 1e-9 if factor.is_exact else 0.03
    assert_allclose(factor.solve(rhs), X @ rhs, atol=1e-8)
    assert_allclose(factor.solve(rhs[:, 0]), X @ rhs[:, 0], atol=1e-8)
    root = factor.draw(np.eye(len(X)))
    assert_allclose(root @ root.T, X, atol=1e-5)
    sampled = factor.sampling(np.ones(len(X)))
    errors = (4 * sampled.log_det, 4 * sampled.trace) if sampled else (0, 0)
    assert factor.log_det == pytest.approx(-np.linalg.slogdet(X)[1], abs=1e-6 + errors[0])
    assert factor.diagonal.sum() == pytest.approx(X.trace(), abs=1e-6 + errors[1])
    assert_allclose(factor.inverse, X[pattern.rows, pattern.columns], atol=error)
    rows, columns = rng.integers(0, len(X), (2, 500))
    assert_allclose(factor.entries(rows, columns), X[rows, columns], atol=error)
    for own, size in zip(terms, sizes):
        count = (own.stop - own.start) // size
        wanted = np.einsum("iaib->ab", X[own, own].reshape(count, size, count, size))
        assert_allclose(factor.block_sum(own, size), wanted, atol=error * count**0.5)
    left = sparse.random_array((60, len(X)), density=3 / len(X), format="csr", rng=rng)
    for right in (left, left[::-1]):
        assert_allclose(factor.row_variances(left, right), (left @ X @ right.T).diagonal(), atol=error)


def simulate(design, spread, family="gaussian", n=6000):
    rng = np.random.default_rng(1)
    (g, h, k), x = groups(design, n, rng), rng.random(n)
    eta = np.sin(4 * x) + spread * (
        rng.normal(size=n)[g] + 0.8 * rng.normal(size=n)[h] + rng.normal(size=6)[k] / 2
    )
    eta += x * rng.normal(0, spread, n)[h]
    y = rng.normal(eta) if family == "gaussian" else rng.poisson(np.exp(eta))
    return pd.DataFrame({"x": x, "y": y, "g": g, "h": h, "k": k}).astype(dict.fromkeys("ghk", "category"))


@pytest.mark.parametrize(
    ("design", "spread", "function", "formula", "family"),
    [
        *(
            (design, spread, "lmer", "y ~ x + (1 | g) + (1 | h)", "gaussian")
            for design in ("mixed", "nested", "nearly nested", "disconnected", "tiny groups")
            for spread in (0.5, 30)
        ),
        ("mixed", 0.5, "gam", "y ~ s(x) + (1 | g) + (x | h) + (1 | k)", "gaussian"),
        ("mixed", 0.5, "bam", "y ~ s(x) + s(g, bs='re') + s(h, bs='re')", "poisson"),
        ("tiny groups", 0.5, "glmer", "y ~ x + (1 | g) + (1 | h)", "poisson"),
    ],
)
def test_an_iterative_fit_is_the_exact_one_within_its_stated_errors(
    design, spread, function, formula, family
):
    data, options = simulate(design, spread, family), {} if function == "lmer" else {"family": family}
    exact, found = (
        getattr(jaxgam, function)(formula, data, execution_path=path, **options)
        for path in ("sparse", "iterative")
    )
    assert found.converged_
    assert any("Monte Carlo" in note for note in found.notes_)
    assert not any("Monte Carlo" in note for note in exact.notes_)
    sampled = found._fit.posterior.sampling()
    assert found.score_ == pytest.approx(exact.score_, abs=0.01 + 4 * sampled.log_det)
    assert_allclose(*(m.variance_components()["std_dev"] for m in (found, exact)), rtol=0.01)
    tables = [m.coefficient_table() for m in (found, exact)]
    assert (abs(tables[0]["estimate"] - tables[1]["estimate"]) < 0.02 * tables[1]["std_error"]).all()
    assert_allclose(tables[0]["std_error"], tables[1]["std_error"], rtol=0.01)
    new = data[:200].assign(h=data["h"][200:400].to_numpy())
    ratios = found.predict(new, "link", True)[1] / exact.predict(new, "link", True)[1]
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.005 + 2 * sampled.variance


def test_an_iterative_fit_repeats_itself_and_is_saved_whole(tmp_path):
    data = simulate("mixed", 0.5)
    first, second = (
        jaxgam.lmer("y ~ x + (1 | g) + (x | h) + (1 | k)", data, execution_path="iterative") for _ in "ab"
    )
    assert first.score_ == second.score_
    first.save(tmp_path / "model")
    for other in (second, jaxgam.load(tmp_path / "model")):
        pd.testing.assert_frame_equal(first.random_effects(), other.random_effects(), rtol=1e-7)


def test_a_chain_of_groups_is_solved_exactly_and_its_errors_are_refined_if_not():
    rng = np.random.default_rng(0)
    g = rng.integers(0, 3000, 20_000)
    h = np.where(
        rng.random(len(g)) < 0.003, rng.integers(0, 2000, len(g)), g * 2 // 3 + rng.integers(0, 12, len(g))
    )
    data = {"g": g, "h": h, "y": rng.normal(rng.normal(0, 5, 3000)[g] + rng.normal(0, 5, 3000)[h])}
    exact, found = (
        jaxgam.lmer("y ~ (1 | g) + (1 | h)", data, execution_path=p) for p in ("auto", "iterative")
    )
    assert exact.execution_path_ == "sparse"
    ratios = found.random_effects()["std_error"] / exact.random_effects()["std_error"]
    assert ratios.std() < 0.015
    assert ratios.between(0.9, 1.1).all()


def test_conjugate_gradients_that_do_not_converge_say_so(monkeypatch):
    monkeypatch.setattr("gam_sparse.conjugate_gradients.MAX_STEPS", 2)
    with pytest.warns(jaxgam.ConvergenceWarning) as caught:
        jaxgam.lmer(
            "y ~ x + (1 | g) + (1 | h)",
            simulate("mixed", 0.5),
            execution_path="iterative",
            control={"max_iter": 5},
        )
    assert any("Conjugate gradients did not converge" in str(each.message) for each in caught)


@pytest.mark.parametrize(("design", "path"), [("mixed", "iterative"), ("nested", "sparse")])
def test_the_router_iterates_only_where_a_factor_would_fill_in(design, path):
    assert jaxgam.lmer("y ~ x + (1 | g) + (1 | h)", simulate(design, 0.5, n=60_000)).execution_path_ == path
