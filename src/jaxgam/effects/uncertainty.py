"""The covariance and the degrees of freedom behind a table: the model's own, or others that were asked
for."""

from dataclasses import dataclass

import numpy as np

from gam_core import InputError
from gam_core.machine import available_memory
from jaxgam.annotations import PerRow
from jaxgam.checks import choose
from jaxgam.effects.sandwich import robust_covariance
from jaxgam.fitted.fit import Fit
from jaxgam.inference.conventions import conventions_of
from jaxgam.inference.covariance import corrected_covariance
from jaxgam.inference.extra_parameters import extra_moves
from jaxgam.inference.kenward_roger import kenward_roger
from jaxgam.inference.satterthwaite import contrast_df
from jaxgam.inference.simulation import square_root
from jaxgam.inference.smooth_tests import denominator_df


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`Model.coefficient_table` describes the options."""

    fit: Fit
    vcov: str | None = None
    cluster: PerRow = None
    df: str | None = None
    unconditional: bool = False

    @property
    def robust(self) -> bool:
        return self.vcov is not None or self.cluster is not None

    def root(
        self, jacobian: np.ndarray, used: np.ndarray, with_extra: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """R, such that `RR'` is the covariance of the quantities; and their degrees of freedom.

        `with_extra`, the caller adds the `extra_moves` itself.
        """
        fit = self.fit
        rule = (
            None if self.df is None else choose("df", self.df, ("satterthwaite", "kenward-roger", "normal"))
        )
        is_lmer = fit.conditional is not None and fit.family.quadratic
        if rule not in (None, "normal") and not is_lmer:
            raise InputError(f"df={rule!r} is for a linear mixed model, from lmer.")
        if 24.0 * fit.design.n_coef * min(jacobian.shape) > available_memory():
            raise InputError(
                f"The covariance of {len(jacobian):,} rows does not fit in memory. Ask for fewer."
            )
        # With more quantities than coefficients, it is cheaper to go through the latter.
        left, right = (
            (jacobian, np.eye(len(used))) if len(jacobian) > len(used) else (np.eye(len(jacobian)), jacobian)
        )
        columns = np.zeros((fit.design.n_coef, len(right)))
        columns[used] = right.T
        V = self._covariance(columns)
        if with_extra and (moves := extra_moves(fit)):
            counted = columns.T @ moves.counted(self.unconditional)
            V = V - counted @ counted.T
        df = np.full(len(jacobian), np.inf if rule == "normal" or fit.conditional else denominator_df(fit))
        if is_lmer and rule != "normal":
            fixed = fit.parametric[0][1]
            rows, of_groups = left @ columns[fixed].T, jacobian[:, used >= fixed.stop].any(axis=1)
            if rule == "kenward-roger":
                if of_groups.any():
                    raise InputError(
                        "Kenward and Roger's method is for fixed effects, not for a group's own."
                    )
                found = kenward_roger(fit)
                V, df = (
                    columns[fixed].T @ found.covariance @ columns[fixed],
                    contrast_df(fit, found.slopes, rows),
                )
            elif (slopes := conventions_of(fit).variance_slopes()) is not None:
                df = np.where(of_groups, fit.residual_df, contrast_df(fit, slopes, rows))
        if not np.isfinite(V).all():
            return np.full((len(jacobian), 1), np.nan), df
        sizes = np.sqrt(np.abs(V.diagonal())) + 1e-150
        return left @ (sizes[:, None] * square_root(V / np.outer(sizes, sizes))), df

    def _covariance(self, columns: np.ndarray) -> np.ndarray:
        fit = self.fit
        if self.robust and self.unconditional:
            raise InputError("unconditional=True corrects the model's own covariance, not a robust one.")
        if self.robust:
            return robust_covariance(fit, columns, self.vcov, self.cluster)
        if self.unconditional:
            return columns.T @ corrected_covariance(fit) @ columns
        return fit.scale * columns.T @ fit.spread.solve(columns)
