"""AR(1) errors, made independent by subtracting a multiple of the row before.

With `c = rho sqrt(w[i-1] / w[i])`, row i becomes `row[i] - c row[i-1]`, with weight `w[i] / (1 - rho^2)`.
Each block carries its rows' predecessors, so any exact path can hold the result.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gam_core import InputError, Observations, registry
from gam_core.arrays import Matrix
from gam_core.covariates import Covariate, Frame, join, numeric
from gam_core.problem import Problem, RowBlock, Rows, Term
from gam_core.protocols.covariance import Covariance
from jaxgam.annotations import Values
from jaxgam.data.table import Table
from jaxgam.design.linear import linear_predictor
from jaxgam.design.variables import read_argument

BEFORE, MULTIPLE, SERIES = "before ", " multiple", " series"


class LaggedRows(Rows):
    """A new series begins wherever the frame has a `SERIES` that changes."""

    def __init__(self, rows: Rows, rho: float) -> None:
        self._rows, self.n_rows, self._rho = rows, rows.n_rows, rho

    def sample(self) -> RowBlock:
        return self._rows.sample()

    def blocks(self, size: int) -> Iterator[RowBlock]:
        last: RowBlock | None = None
        for block in self._rows.blocks(size):
            yield self._whiten(block, last)
            last = block.take(slice(-1, None))

    def _whiten(self, block: RowBlock, last: RowBlock | None) -> RowBlock:
        (frame, obs), earlier = block, last or block
        if not obs.weights.all():
            raise InputError("With rho, every weight must be positive. Drop those rows, and mark ar_start.")
        rho = np.full(block.n, self._rho)
        if SERIES in frame:
            rho *= frame[SERIES] == _before(frame[SERIES], earlier.frame[SERIES])
        rho[0] *= last is not None
        multiple = rho * np.sqrt(_shift(obs.weights, earlier.obs.weights) / obs.weights)
        y = obs.y - multiple * _shift(obs.y, earlier.obs.y)
        offset = obs.offset - multiple * _shift(obs.offset[0], earlier.obs.offset[0])
        before = {BEFORE + name: _before(column, earlier.frame[name]) for name, column in frame.items()}
        return RowBlock(
            {**frame, **before, MULTIPLE: multiple}, Observations(y, obs.weights / (1 - rho**2), offset)
        )


def series_numbers(table: Table, ar_start: "str | Values") -> np.ndarray:
    """Which series each row is in. Unlike the flag, this survives the loss of a first row."""
    flags = read_argument(table, ar_start, "ar_start")
    if flags.ndim != 1 or not np.isin(flags, (0, 1)).all():
        raise InputError("ar_start must be True at the first row of each series, and False elsewhere.")
    return np.cumsum(flags)


def _shift(column: np.ndarray, first: np.ndarray) -> np.ndarray:
    return np.concatenate([first[:1], column[:-1]])


def _before(column: Covariate, first: Covariate) -> Covariate:
    return join(first[:1], column[:-1])


@dataclass(eq=False)
class LaggedTerm(Term):
    inner: Term

    def __post_init__(self) -> None:
        self.label, self.variables, self.n_coef = self.inner.label, self.inner.variables, self.inner.n_coef

    @property
    def covariance(self) -> Covariance | None:
        return self.inner.covariance

    def nonzeros_per_row(self) -> float:
        return min(2 * self.inner.nonzeros_per_row(), self.n_coef)

    def matrix(self, frame: Frame, n: int) -> Matrix:
        before = self.inner.matrix({name: frame[BEFORE + name] for name in self.variables}, n)
        return self.inner.matrix(frame, n) - before * numeric(frame[MULTIPLE])[:, None]


class WorkingRows(Rows):
    """The working response and Fisher's weights at these coefficients, as in a step of IRLS."""

    def __init__(self, problem: Problem, b: np.ndarray, theta: np.ndarray) -> None:
        self._problem, self._b, self._theta, self.n_rows = problem, b, theta, problem.rows.n_rows

    def sample(self) -> RowBlock:
        return self._working(self._problem.rows.sample())

    def blocks(self, size: int) -> Iterator[RowBlock]:
        return self._problem.rows.each(size, self._working)

    def _working(self, block: RowBlock) -> RowBlock:
        family, obs = self._problem.family, block.obs
        eta = linear_predictor(self._problem.design, block.frame, block.n, self._b) + obs.offset
        w = family.expected_information(obs, eta, self._theta)[0, 0]
        w = np.where(obs.weights > 0, np.maximum(w, 1e-12 * obs.weights), 0.0)
        z = eta[0] - family.derivatives(obs, eta, self._theta).gradient[0] / np.where(w > 0, w, 1.0)
        return RowBlock(block.frame, Observations(z, w, obs.offset))


def linearized(problem: Problem, b: np.ndarray, theta: np.ndarray) -> Problem:
    return replace(problem, family=registry.get("family", "gaussian")(), rows=WorkingRows(problem, b, theta))


def whiten(problem: Problem, rho: float) -> Problem:
    predictors = tuple(tuple(map(LaggedTerm, terms)) for terms in problem.design.predictors)
    design = replace(problem.design, predictors=predictors)
    return replace(problem, design=design, rows=LaggedRows(problem.rows, rho))
