"""The covariance and the degrees of freedom behind a table: the model's own, or others that were asked
for."""

from dataclasses import dataclass

import numpy as np

from gam_core import InputError
from gam_core.arrays import Sparse
from gam_core.machine import fits_in_memory
from jaxgam.annotations import PerRow
from jaxgam.checks import choose
from jaxgam.fitted.fit import Fit
from jaxgam.inference.intervals.sandwich import robust_covariance
from jaxgam.inference.prediction.simulation import square_root
from jaxgam.inference.uncertainty.covariance import corrected_covariance
from jaxgam.inference.uncertainty.extra_parameters import Moves
from jaxgam.inference.uncertainty.kenward_roger import kenward_roger
from jaxgam.inference.uncertainty.satterthwaite import RULES, contrast_df, denominator_df, variance_slopes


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

    @property
    def is_plain(self) -> bool:
        """Whether it is the model's own covariance, with the same degrees of freedom for all."""
        rule = self.df and choose("df", self.df, RULES)
        others = self.robust or self.unconditional or rule == "kenward-roger"
        return not others and variance_slopes(self.fit, rule) is None

    def errors(self, jacobian: Sparse, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """If it `is_plain`: a column of standard errors, and their degrees of freedom."""
        errors = np.sqrt(self.fit.variances_of(jacobian, used))
        return errors[:, None], np.full(
            len(errors), np.inf if self.df == "normal" else denominator_df(self.fit)
        )

    def root(
        self, jacobian: np.ndarray, used: np.ndarray, with_extra: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """R, such that `RR'` is the covariance of the quantities; and their degrees of freedom.

        `with_extra`, the caller adds the `extra_moves` itself.
        """
        fit = self.fit
        rule = self.df and choose("df", self.df, RULES)
        if not fits_in_memory(24.0 * fit.design.n_coef * min(jacobian.shape)):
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
        if with_extra and not self.robust:
            counted = columns.T @ Moves(fit, *fit.theta_moves()).counted(self.unconditional)
            V = V - counted @ counted.T
        df, slopes = (
            np.full(len(jacobian), np.inf if rule == "normal" else denominator_df(fit)),
            variance_slopes(fit, rule),
        )
        if rule == "kenward-roger":
            found = kenward_roger(fit)
            if jacobian[:, used >= len(found.plain)].any():
                raise InputError("Kenward and Roger's method is for fixed effects, not for a group's own.")
            fixed, slopes = columns[: len(found.plain)], found.slopes
            variances, V = ((left @ V) * left).sum(axis=1), fixed.T @ found.covariance @ fixed
            df = contrast_df(fit, slopes, jacobian, used, variances)
        elif slopes is not None:
            df = contrast_df(fit, slopes, jacobian, used, ((left @ V) * left).sum(axis=1))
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
