"""What a Gaussian fit says of the residuals: their spread at each row, their shape, and where to start."""

from functools import partial

import numpy as np

from gam_core import Family, InputError
from gam_core.arrays import to_dense
from gam_core.engine.estimate import Estimate, State
from gam_core.engine.penalty import TotalPenalty
from gam_core.engine.pirls import factorize_damped
from gam_core.engine.spherical import spherical
from gam_core.engine.tuning import relabelled
from gam_core.problem import Design, MemoryRows, Problem, RowBlock
from gam_core.router import sparse_solver
from gam_core.solvers.dense import DenseSolver

BLOCK = 1 << 14
TIED = 0.05
USUAL_BIAS = 0.08
"""In standard deviations of one row's being below."""


def _predictors(design: Design, b: np.ndarray, rows: RowBlock, wanted: slice = slice(None)) -> np.ndarray:
    eta = rows.obs.offset.copy()
    for k, own in list(enumerate(design.terms_of))[wanted]:
        eta[k] += sum(design.terms[j].matrix(rows.frame, rows.n) @ b[design.term_slices[j]] for j in own)
    return eta


def _first_predictor(design: Design, b: np.ndarray, rows: RowBlock) -> np.ndarray:
    parts = MemoryRows(*rows).each(BLOCK, lambda block: _predictors(design, b, block, slice(1))[0])
    return np.concatenate([*parts])


def _deviations(design: Design, b: np.ndarray, rows: RowBlock) -> np.ndarray:
    return np.exp(_predictors(design, b, rows, slice(1, 2))[1])


def _total_deviation(design: Design, b: np.ndarray, rows: RowBlock) -> float:
    return float(_deviations(design, b, rows)[rows.obs.weights > 0].sum())


def _with_spread(design: Design, b: np.ndarray, mean: float, rows: RowBlock) -> RowBlock:
    if len(design.terms_of) == 1:
        return rows
    return rows._replace(
        obs=rows.obs._replace(offset=rows.obs.offset[:1], extra=_deviations(design, b, rows) / mean)
    )


class Pilot:
    """`deviation` is the mean standard deviation, and `relabel` gives each row its own as a multiple of that.

    The standardized `residuals` and their `weights` are those of the rows of positive weight, or of a sample.
    """

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        design, b, n = problem.design, estimate.coefficients, estimate.totals.n
        if design.feeds:
            raise InputError("The formulas of a quantile and of its variance cannot share terms.")
        sample = problem.rows.sample()
        sample, self._b, self.edf = sample.take(sample.obs.weights > 0), b, _edf_of_mean(design, estimate)
        self._eta = _first_predictor(design, b, sample)
        self._link, self.weights = problem.family.links[0], sample.obs.weights
        if len(design.terms_of) > 1:
            self.deviation = problem.rows.fold(BLOCK, partial(_total_deviation, design, b)) / n
        else:
            self.deviation = float(
                np.sqrt(estimate.totals.deviance / self.weights.mean() / max(n - self.edf, 1))
            )
        if not self.deviation > 1e-12 * np.abs(sample.obs.y).max():
            raise InputError("The model fits the response exactly, so every quantile is the mean. Use gam.")
        self.relabel = partial(_with_spread, design, b, self.deviation)
        self._rows = relabelled(MemoryRows(*sample), self.relabel).sample()
        self._spread = self.deviation * (1.0 if self._rows.obs.extra is None else self._rows.obs.extra)
        self.residuals = (sample.obs.y - self._link.inverse(self._eta)) / self._spread

    def _guess(self, share: float) -> np.ndarray:
        """The mean, moved by that quantile of the residuals where the link allows."""
        with np.errstate(all="ignore"):
            eta = self._link.link(
                self._link.inverse(self._eta) + self._spread * np.quantile(self.residuals, share)
            )
        return np.where(np.isfinite(eta) & ((eta > 0) | (self._link.name != "inverse")), eta, self._eta)

    def start(self, share: float, design: Design) -> State:
        """The mean's coefficients, with the parametric ones moved towards the guess."""
        some = slice(None, None, 1 + self._rows.n // BLOCK)
        b, rows = self._b[: design.n_coef].copy(), self._rows.take(some)
        X = to_dense(design.terms[0].matrix(rows.frame, rows.n))
        b[: X.shape[1]] += np.linalg.lstsq(X, (self._guess(share) - self._eta)[some], 1e-6)[0]
        return State(b, np.zeros(len(design.penalties.names)), np.zeros(0))

    @property
    def tied(self) -> bool:
        """Whether some value of the response is so common that no curve may leave the right share below."""
        counts = np.unique(self._rows.obs.y, return_counts=True)[1]
        return bool(counts.max() > max(TIED * self._rows.n, 1))

    def wrong_share(self, share: float, design: Design, b: np.ndarray) -> float | None:
        """The share of rows below a fit, if it is further from `share` than chance and rounding explain."""
        fitted, weights = self._link.inverse(_first_predictor(design, b, self._rows)), self.weights
        found = float(weights @ (self._rows.obs.y < fitted) / weights.sum())
        allowed = (USUAL_BIAS + 1.5 * np.linalg.norm(weights) / weights.sum()) * np.sqrt(share * (1 - share))
        return found if abs(found - share) > allowed + self.edf / len(weights) / 2 else None

    def usual_theta(self, family: Family) -> float:
        """In large samples, sigma is the unit loss's mean squared slope over its mean curvature."""
        assert family.quantile is not None
        rows = family.derivatives(self._rows.obs, self._guess(family.quantile)[None], np.zeros(0))
        units = (self._spread / self._link.inverse_derivatives(self._guess(family.quantile), 1)[1]) ** 2
        with np.errstate(all="ignore"):
            theta = float(np.log((rows.gradient**2 * units).sum() / np.abs(rows.hessian * units).sum()))
        if not np.isfinite(theta):
            raise InputError(f"Too few rows lie near the {family.quantile:g} quantile to fit it.")
        return theta


def _edf_of_mean(design: Design, estimate: Estimate) -> float:
    design, estimate = spherical(design, estimate)
    size, penalties = design.predictor_slices[0].stop, design.penalties
    gram = estimate.gram if estimate.newton is None else estimate.newton
    solver = (DenseSolver if isinstance(gram, np.ndarray) else sparse_solver("sparse"))(
        penalties, gram, estimate.aliased
    )
    traces = factorize_damped(TotalPenalty(penalties, solver, estimate.sp[penalties.parameters]), gram)[
        0
    ].traces()
    taken = sum(trace for trace, (_, own) in zip(traces, penalties.members) if own.start < size)
    return max(size - sum(j < size for j in estimate.aliased) - float(taken), 1.0)
