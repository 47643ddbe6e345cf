"""The contracts of `Smooth` and `Penalty`."""

import copy
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from gam_core import Covariate, Penalty, Smooth, SmoothSpec
from gam_core.arrays import row_kronecker, to_dense
from gam_core.testing.expect import expect, expect_close, expect_saveable


def check_penalty(penalty: Penalty) -> None:
    """Every method must describe one symmetric semi-definite matrix of the stated rank."""
    S, rng = penalty.toarray(), np.random.default_rng(0)
    expect(S.shape == (penalty.size,) * 2, "a penalty has `size` rows and columns")
    expect_close(S, S.T, "a penalty is symmetric")
    values, nullity = np.linalg.eigvalsh(S), penalty.size - penalty.rank
    expect(values[0] > -1e-10 * values[-1], "a penalty is positive semi-definite")
    in_rank = values[nullity:] > 1e-14 * values[-1]
    expect(
        in_rank.all() and (values[:nullity] < 1e-10 * values[-1]).all(),
        "`rank` counts the positive eigenvalues",
    )
    b, total = rng.normal(size=(penalty.size, 3)), np.ones(S.shape)
    penalty.add_into(total, 2.0)
    expect_close(total, 1 + 2 * S, "`add_into` adds the weighted matrix")
    expect_close(penalty.product(b), S @ b, "`product` multiplies a matrix")
    expect_close(penalty.product(b[:, 0]), S @ b[:, 0], "`product` multiplies a vector")
    expect_close(penalty.quadratic(b[:, 0]), b[:, 0] @ S @ b[:, 0], "`quadratic` is b'Sb")
    expect_close(
        penalty.log_pseudo_det(), np.log(values[nullity:]).sum(), "`log_pseudo_det` is right", 1e-5, 1.0
    )
    expect_close(penalty.scaled(3.0).toarray(), 3 * S, "`scaled` multiplies")
    expect_close(penalty.tosparse().toarray(), S, "`tosparse` is the same matrix")
    expect_close(penalty.diagonal(), S.diagonal(), "`diagonal` is the diagonal")
    expect_close(penalty.one_norm(), np.abs(S).sum(axis=0).max(), "`one_norm` is the largest column sum")
    if (diagonal := penalty.as_diagonal()) is not None:
        expect_close(np.diag(diagonal), S, "`as_diagonal` is None unless the matrix is diagonal")
    expect_saveable(penalty)


def check_smooth(kind: type[Smooth], covariates: Sequence[Covariate] | None = None, **spec: Any) -> None:
    """`covariates` default to one numeric vector. `spec` has fields of `SmoothSpec`, such as `k` or `xt`.

    The covariates are called x0, x1 and so on.
    """
    rng = np.random.default_rng(0)
    covariates = [rng.uniform(1, 3, 200)] if covariates is None else covariates
    asked = SmoothSpec("s(example)", tuple(f"x{j}" for j in range(len(covariates))), **spec)
    given, n = copy.deepcopy(covariates), len(covariates[0])
    smooth = kind.setup(asked, given)
    X = to_dense(smooth.basis(given))
    for before, after in zip(covariates, given):
        expect(
            np.array_equal(_values(before), _values(after)),
            "covariates are not changed",
        )
    expect(isinstance(smooth, kind), "`setup` returns an instance of the class")
    expect(
        X.ndim == 2 and len(X) == n and np.isfinite(X).all(),
        "the basis has a finite row for each row of data",
    )
    expect_close(to_dense(kind.setup(asked, given).basis(given)), X, "the same data give the same basis", 0)
    for rows in (np.array([n // 2]), rng.permutation(n)[: n // 3]):
        expect_close(
            to_dense(smooth.basis([x[rows] for x in given])),
            X[rows],
            "a row depends on its own covariates alone",
        )
    for penalty in smooth.penalties():
        expect(isinstance(penalty, Penalty), "each penalty is a Penalty, such as DensePenalty(matrix)")
        expect(penalty.size == X.shape[1], "each penalty has a row for each column")
        check_penalty(penalty)
    if margins := smooth.margins():
        parts = [to_dense(part.basis([given[j] for j in positions])) for part, positions in margins]
        expect_close(reduce(row_kronecker, parts), X, "the basis is the row-wise product of its margins")
    if (Z := smooth.constraint()) is not None:
        expect(
            not smooth.centred and Z.shape[0] == X.shape[1],
            "a constraint maps to the coefficients of an uncentred smooth",
        )
    expect_saveable(smooth)


def _values(column: Covariate) -> np.ndarray:
    return column if isinstance(column, np.ndarray) else column.codes
