"""The contract of `ExecutionPath`: on a small model of its own, it must agree with `dense` and with NumPy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gam_core import (
    Array,
    Cost,
    DensePenalty,
    DiagonalPenalty,
    ExecutionPath,
    Factor,
    Family,
    Link,
    Observations,
    Start,
)
from gam_core.arrays import Matrix, to_dense
from gam_core.covariates import Frame, categorical, numeric
from gam_core.engine import kernels
from gam_core.engine.estimate import Settings
from gam_core.engine.fit import fit
from gam_core.links import Log
from gam_core.paths.dense import DensePath
from gam_core.penalties import PenaltyBlock, PenaltySet
from gam_core.problem import Design, MemoryRows, Problem, Rows, Term
from gam_core.testing.expect import expect, expect_close

ROWS, LEVELS, POWERS = 701, 12, 5


@dataclass(frozen=True)
class Counts(Family):
    name = "counts"

    @property
    def links(self) -> tuple[Link, ...]:
        return (Log(),)

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        return y * eta[0] - Log().inverse(eta[0])

    def start(self, obs: Observations) -> Start:
        return Start(np.zeros(1), np.zeros(0))

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return rng.poisson(np.exp(eta[0]))


class Powers(Term):
    label, variables, n_coef = "powers", ("x",), POWERS

    def matrix(self, frame: Frame, n: int) -> Matrix:
        return numeric(frame["x"])[:, None] ** np.arange(POWERS)


class Levels(Term):
    label, variables, n_coef = "levels", ("g",), LEVELS

    def matrix(self, frame: Frame, n: int) -> Matrix:
        return sparse.eye_array(LEVELS, format="csr")[categorical(frame["g"]).codes]

    def nonzeros_per_row(self) -> float:
        return 1.0


def _example() -> Problem:
    rng = np.random.default_rng(0)
    x, g = rng.uniform(-1, 1, ROWS), Factor(rng.integers(0, LEVELS, ROWS), tuple(map(str, range(LEVELS))))
    offset = rng.normal(0, 0.2, (1, ROWS))
    y = rng.poisson(np.exp(np.sin(3 * x) + rng.normal(0, 0.5, LEVELS)[g.codes] + offset[0])).astype(float)
    second = np.diff(np.eye(POWERS), 2, axis=0)
    blocks = (
        PenaltyBlock(0, (DensePenalty(second.T @ second, POWERS - 2),), (0,)),
        PenaltyBlock(POWERS, (DiagonalPenalty(np.ones(LEVELS)),), (1,)),
    )
    penalties = PenaltySet(POWERS + LEVELS, blocks, ("powers", "levels"), np.full(2, np.nan))
    rows = MemoryRows({"x": x, "g": g}, Observations(y, rng.integers(0, 4, ROWS).astype(float), offset))
    return Problem(Design(((Powers(), Levels()),), penalties), Counts(), rows)


def check_path(
    kind: type[ExecutionPath], place: Callable[[Rows], Rows] | None = None, **options: object
) -> None:
    """`options` are the path's own. `place` hands the example's rows to the workers of a cluster path."""
    plain = _example()
    problem = Problem(plain.design, plain.family, place(plain.rows) if place else plain.rows, options=options)
    cost = kind.estimate(problem)
    expect(isinstance(cost, Cost) and min(cost) >= 0, f"it gives a cost for a small model, not {cost!r}")
    penalties, none = plain.design.penalties, np.zeros(0)
    b, weights = np.linspace(-0.3, 0.3, penalties.n_coef), np.array([0.7, 3.0])
    with kind(problem) as path, DensePath(plain) as dense:
        sums, wanted = path.total(kernels.expansion, b, none), dense.total(kernels.expansion, b, none)
        for name, found, right in zip(("the loss", "X'v", "X'WX"), sums, wanted):
            expect_close(to_dense(found) if name == "X'WX" else found, right, f"{name} is right")
        expect_close(
            path.total(kernels.expansion, b, none)[1], sums[1], "a repeated pass gives the same sums", 0
        )
        factor = kind.solver(penalties, sums[2]).factorize(sums[2], weights)
        S = [penalties.toarray(own) for own in np.diag(weights)]
        V = np.linalg.inv(wanted[2] + sum(S))
        expect_close(factor.log_det, -np.linalg.slogdet(V)[1], "`log_det` is right")
        expect_close(factor.solve(b), V @ b, "`solve` is right")
        expect_close(factor.traces(), [np.trace(V @ A) for A in S], "`traces` is right")
        products = [[np.trace(V @ A @ V @ B) for A in S] for B in S]
        expect_close(factor.trace_products(), products, "`trace_products` is right", 1e-6)
        root = factor.draw(np.eye(len(b)))
        expect_close(root @ root.T, V, "`draw` has the covariance of the inverse")
        expect_close(factor.row_variances(root, root), np.diag(root @ V @ root.T), "`row_variances` is right")
        for name, M, right in (
            ("inverse", factor.inverse(), V),
            ("sandwich", factor.sandwich(), V @ sum(S) @ V),
        ):
            found = path.total(kernels.weight_derivative, b, none, M)[0]
            expect_close(
                found,
                dense.total(kernels.weight_derivative, b, none, right)[0],
                f"the leverage of `{name}` is right",
                1e-6,
            )
        ours, theirs = fit(problem, path, Settings()), fit(plain, dense, Settings())
        expect_close(ours.coefficients, theirs.coefficients, "a whole fit agrees with the dense path", 1e-6)
        expect(ours.totals.n == theirs.totals.n, "each row of positive weight counts once")
