"""Optimize, for `gamm`: bind the errors' structure, fit by PQL, and average over the random terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gam_core import Factor, Family, InputError
from gam_core.arrays import to_dense, to_plain
from gam_core.blas import single_threaded_blas
from gam_core.covariates import categorical
from gam_core.engine.correlated.pql import pql
from gam_core.engine.correlated.whitening import Whitener, Whitening
from gam_core.engine.driver import Driver, Outcome
from gam_core.engine.estimate import OuterHessian
from gam_core.engine.fit import conclude
from gam_core.errors import note
from gam_core.problem import RowBlock
from jaxgam.correlation import Bound, Correlation
from jaxgam.design.random_term import cell_of, grouped, without_random
from jaxgam.design.variables import group_key
from jaxgam.design.variances import Variances
from jaxgam.fitted.extras import Averaged, CorrelatedErrors, RowSummaries
from jaxgam.fitted.fit import Fit, Training, common_columns
from jaxgam.inference.terms.random_effects import random_effects
from jaxgam.pipeline.optimize import Task


@dataclass(frozen=True, eq=False)
class ByPQL:
    """`formula` is the user's, without the terms of `random`. `gaussian` is the working model's family."""

    formula: str
    gaussian: Family
    structure: Correlation | None
    positions: Sequence[str]
    groups: Sequence[str]
    variances: Variances | None = None

    def __call__(self, task: Task) -> Fit:
        with np.errstate(all="ignore"), single_threaded_blas():
            return self._fit(task)

    def _fit(self, task: Task) -> Fit:
        family, rows, design, structure = (
            task.problem.family,
            task.problem.rows.sample(),
            task.design,
            self.structure,
        )
        bound, given = _bind(structure, rows, self.positions, self.groups) if structure else (None, None)
        errors = _Errors(bound, given, bool(structure and structure.fixed), self.variances, rows)
        if not family.quadratic:
            note(
                "The fit is by penalized quasi-likelihood, "
                "an approximation that is poor for binary data and low counts."
            )

        working = replace(task.settings, scale=task.settings.known_scale(family))
        with Whitening(
            design,
            rows,
            self.gaussian,
            working,
            task.routing.route,
            errors.whitener,
            task.problem.options,
        ) as whitening:
            starts, driver = errors.starts, Driver(task.settings, task.progress)
            follow = errors.follow if self.variances and self.variances.follows_fit else None
            found, remaining = pql(whitening, family, rows.obs, starts, driver, follow)
            in_errors, outer_hessian = (
                found.criterion.split(found.x)[1],
                found.outer_hessian(common_columns(design)),
            )
            point = found.criterion.at(found.x).inner  # the whitening has its rows again
            estimate = conclude(Outcome(point, remaining), driver, "newton", "gamm takes Newton steps")
            estimate = replace(estimate, score=found.value, totals=replace(estimate.totals, pearson=np.nan))
        eta = whitening.linear_predictor(point.b) + rows.obs.offset
        normalized = whitening.residuals(in_errors, point.b) / np.sqrt(estimate.scale)
        edge = family.at_boundary(rows.obs, eta, np.zeros(0))[rows.obs.weights > 0]
        estimate = replace(estimate, totals=replace(estimate.totals, at_boundary=int(edge.sum())))
        for message in whitening.notes:
            note(message)
        assert whitening.route is not None
        correlation, variances = errors.at(in_errors)
        joint = replace(task.record(design, estimate, whitening.route), variances=variances, layout="nlme")
        fit = _average(joint, outer_hessian)
        if bound is not None:
            values = tuple(bound.natural(correlation))
            fit = replace(fit, errors=CorrelatedErrors(type(structure).__name__, bound.names, values))
        return replace(
            fit, formulas=(self.formula,), training=Training(task.problem.rows, normalized=normalized)
        )


class _Errors:
    """x has the parameters of the correlation, unless they are `held` where `given`; then of the
    variances."""

    def __init__(
        self,
        bound: Bound | None,
        given: np.ndarray | None,
        held: bool,
        variances: Variances | None,
        rows: RowBlock,
    ) -> None:
        self._bound, self._held, self._frame = bound, given if held else None, rows.frame
        y = rows.obs.y  # until there are fitted values, something like them
        self._fitted = np.abs(y) + np.abs(y).mean() if variances and variances.follows_fit else y
        self._variances = variances and variances.bind(rows.frame, self._fitted)
        starts: list[list[float]] = (
            [[]] if bound is None or held else bound.starts if given is None else [list(given)]
        )
        self._size = len(starts[0])
        self.starts = [[*start, *(self._variances.x if self._variances else ())] for start in starts]

    def follow(self, fitted: np.ndarray) -> None:
        self._fitted = fitted

    def at(self, x: np.ndarray) -> tuple[np.ndarray, Variances | None]:
        return x[: self._size] if self._held is None else self._held, self._variances and self._variances.at(
            x[self._size :]
        )

    def whitener(self, x: np.ndarray) -> Whitener:
        correlation, variances = self.at(x)
        whiten, log_det = self._bound.whitener(correlation) if self._bound else (lambda rows: rows, 0.0)
        if variances is None:
            return whiten, log_det
        root = np.sqrt(variances.weights(self._frame, self._fitted))[:, None]
        return lambda M: whiten(
            M * root if isinstance(M, np.ndarray) else M.multiply(root).tocsr()
        ), log_det - 2 * float(np.log(root).sum())


def _bind(
    structure: Correlation, block: RowBlock, positions: Sequence[str], groups: Sequence[str]
) -> tuple[Bound, np.ndarray | None]:
    """The structure on these rows, and its `value` on the working scale."""
    frame = block.frame
    if any(isinstance(frame[name], Factor) or frame[name].ndim > 1 for name in positions):
        raise InputError(
            f"The correlation's covariates ({', '.join(positions)}) must be numbers. Groups go after the bar."
        )
    if not block.obs.weights.all():
        raise InputError("With a correlation structure, every weight must be positive. Drop those rows.")
    cells = (
        cell_of(frame, groups, [categorical(frame[group_key(g)]).levels for g in groups])
        if groups
        else np.zeros(block.n)
    )
    codes = np.unique(cells, return_inverse=True)[1]
    if codes.max() + 1 == block.n:
        raise InputError(
            "No group of the correlation structure has two rows, so there is nothing to correlate."
        )
    errors = structure.bind(codes, np.array([frame[name] for name in positions]).reshape(-1, block.n).T)
    if structure.value is None and not structure.fixed:
        return errors, None
    try:
        x = errors.working(np.array(structure.value, dtype=float).reshape(len(errors.names)))
    except (TypeError, ValueError, np.linalg.LinAlgError):
        x = np.array([np.nan])
    if not np.isfinite(x).all():
        raise InputError(
            f"The correlation's value must give {' and '.join(errors.names)} within range, "
            f"not {structure.value!r}."
        )
    return errors, x


def _average(joint: Fit, outer_hessian: OuterHessian) -> Fit:
    """Integrate out the random effects: the Gram matrix of the rest becomes its Schur complement."""
    design, estimate, terms = (
        without_random(joint.design),
        joint.estimate,
        [t for t, _ in grouped(joint.design)],
    )
    p, penalties, gram, modes = design.n_coef, design.penalties, to_plain(estimate.gram), None
    if terms:
        border = to_dense(gram[:, :p])
        gram = border[:p] - border.T @ joint.factorize(tuple(range(p))).solve(border)
        table = random_effects(joint, given_fixed=True).iloc[-sum(term.n_coef for term in terms) :]
        modes = {name: v.to_numpy(float if v.dtype.kind == "f" else str) for name, v in table.items()}
    b, sp = estimate.coefficients[:p], estimate.sp[: len(penalties.names)]
    estimate = replace(estimate, coefficients=b, sp=sp, gram=gram, factors=())
    averaged = Averaged(tuple(terms), modes, (), len(outer_hessian.hessian) + p - penalties.rank)
    row_summaries = RowSummaries(outer_hessian=replace(outer_hessian, slopes=outer_hessian.slopes[:p]))
    return replace(joint, design=design, estimate=estimate, averaged=averaged, row_summaries=row_summaries)
