"""A linear mixed model with correlated errors, as one with independent errors for each correlation."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gam_core.arrays import Matrix
from gam_core.covariates import Frame, numeric
from gam_core.engine.correlated.criterion import Whitened
from gam_core.engine.covariance_factors import CovarianceFactors
from gam_core.engine.criteria.marginal import MarginalModel
from gam_core.engine.driver import Box
from gam_core.engine.estimate import Settings
from gam_core.engine.fit import bounds
from gam_core.engine.start import begin
from gam_core.problem import Design, MemoryRows, PathOptions, Problem, RowBlock, Term
from gam_core.protocols.covariance import Covariance
from gam_core.protocols.family import Family, Observations
from gam_core.router import Route

ROW = "row"

Whitener = tuple[Callable[[Matrix], Matrix], float]
"""A map that makes rows independent, and the log determinant of their correlation."""


@dataclass(eq=False)
class Evaluated(Term):
    """A term's columns at all rows, which the frame picks by number."""

    inner: Term
    values: Matrix

    def __post_init__(self) -> None:
        self.label, self.variables, self.n_coef = self.inner.label, (ROW,), self.inner.n_coef

    @property
    def covariance(self) -> Covariance | None:
        return self.inner.covariance

    def nonzeros_per_row(self) -> float:
        return self.values.size / self.values.shape[0]

    def matrix(self, frame: Frame, n: int) -> Matrix:
        rows = numeric(frame[ROW])
        return self.values if self._is_whole(rows) else self.values[rows.astype(int)]

    def _is_whole(self, rows: np.ndarray) -> bool:
        return len(rows) == self.values.shape[0] and bool((rows[1:] > rows[:-1]).all())


class Whitening(ExitStack):
    """Called with correlation parameters, it gives the criterion of the whitened rows and their log det.

    `gaussian` is that linear model's family. `target` sets its response.
    """

    def __init__(
        self,
        design: Design,
        rows: RowBlock,
        gaussian: Family,
        settings: Settings,
        choose: Callable[[Problem], Route],
        whitener: Callable[[np.ndarray], Whitener],
        options: PathOptions,
    ) -> None:
        super().__init__()
        self.columns = [term.matrix(rows.frame, rows.n) for term in design.terms]
        self._design, self._family = design, gaussian
        self._settings, self._choose, self._whitener = settings, choose, whitener
        self._options = options
        self._factors: CovarianceFactors | None = None
        self._box: Box | None = None
        self.route: Route | None = None
        self.notes: tuple[str, ...] = ()

    def target(self, y: np.ndarray, weights: np.ndarray) -> None:
        self._root, dense = np.sqrt(weights), [X for X in self.columns if not sparse.issparse(X)]
        self._dense = np.ascontiguousarray(np.column_stack([*dense, y]) * self._root[:, None])
        self._edges = np.cumsum([X.shape[1] for X in dense])
        self._last: tuple[bytes, Whitened] | None = None

    def linear_predictor(self, b: np.ndarray) -> np.ndarray:
        return np.sum([X @ b[own] for X, own in zip(self.columns, self._design.term_slices)], axis=0)

    def residuals(self, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Weighted and whitened, in the order of the rows."""
        return self._whitener(x)[0](self._dense[:, -1:] - (self._root * self.linear_predictor(b))[:, None])[
            :, 0
        ]

    def __call__(self, x: np.ndarray) -> Whitened:
        if self._last is None or self._last[0] != x.tobytes():
            self._last = x.tobytes(), self._criterion(x)
        return self._last[1]

    def _criterion(self, x: np.ndarray) -> Whitened:
        used, root = self._root > 0, self._root[:, None]
        whiten, log_det = self._whitener(x)
        *parts, y = np.split(whiten(self._dense), self._edges, axis=1)
        matrices = [
            sparse.csr_array(whiten(sparse.csr_array(X * root))) if sparse.issparse(X) else parts.pop(0)
            for X in self.columns
        ]
        design = replace(self._design, predictors=(tuple(map(Evaluated, self._design.terms, matrices)),))
        obs = Observations(y[:, 0].copy(), used.astype(float), np.zeros((1, len(y))))
        problem = Problem(
            design,
            self._family,
            MemoryRows({ROW: np.arange(len(y), dtype=float)}, obs),
            self._settings.method,
            self._options,
        )
        self.route = self.route or self._choose(problem)
        self.close()
        path = self.enter_context(self.route.path(problem))
        context, expansion, sp = begin(problem, path, self._settings, None, self._factors)
        first = context.pack(sp, expansion.theta, context.rough_scale(expansion.criterion_loss))
        self._factors, self._box, self.notes = (
            context.factors,
            self._box or bounds(context, first),
            path.notes(),
        )
        working = MarginalModel(context, expansion, first, None)
        return Whitened(working, first, self._box, log_det - 2 * float(np.log(self._root[used]).sum()))
