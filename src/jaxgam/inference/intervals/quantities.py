"""Functions of the coefficients, each with its Jacobian. Every table of effects is made from these."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from gam_core import Link, warn
from gam_core.arrays import Matrix, to_dense
from jaxgam.checks import tail_area
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.left_side import LeftSide
from jaxgam.inference.intervals.standard_errors import Uncertainty
from jaxgam.inference.prediction.intervals import mapped_band
from jaxgam.inference.significance.multiplicity import adjusted
from jaxgam.inference.uncertainty.estimability import TOLERANCE

RESULTS = ["estimate", "std_error", "df", "statistic", "p_value", "lower", "upper"]

Back = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A monotone map to the scale of the report: its values and its slopes."""


@dataclass(frozen=True, eq=False)
class Quantities:
    """`where` has a row that names each. `jacobian` has a column for each of the coefficients that are
    `used`. It may be sparse, if no test is to be adjusted and the uncertainty `is_plain`.

    A quantity with any `gaps` is not estimable. Tests and intervals are made before going `back`.
    `extra` has their change with each of the `extra_moves`, if those matter. `rounding` bounds the error in
    a row of the Jacobian, as a share of its largest element.
    """

    fit: Fit
    where: pd.DataFrame
    values: np.ndarray
    jacobian: np.ndarray
    used: np.ndarray
    gaps: np.ndarray
    back: Back | None = None
    extra: np.ndarray | None = None
    rounding: float = 1e-12

    def combined(self, weights: Matrix, where: pd.DataFrame) -> "Quantities":
        """Weighted sums of these. One in which all coefficients cancel gets no variance, and so no test: its
        statistic would be one rounding error over another."""
        values, jacobian, sizes = weights @ self.values, weights @ self.jacobian, abs(weights)
        cancels = _largest(jacobian) < self.rounding * (sizes @ _largest(self.jacobian))
        vanishes = cancels & (np.abs(values) <= np.sqrt(self.rounding) * (sizes @ np.abs(self.values)))
        kept = sparse.diags_array(1.0 - cancels)
        return replace(
            self,
            where=where,
            values=np.where(vanishes, 0.0, values),
            jacobian=kept @ jacobian if cancels.any() else jacobian,
            gaps=weights @ self.gaps,
            extra=None if self.extra is None else kept @ (weights @ self.extra),
        )

    def through(self, link: Link) -> "Quantities":
        """Their images under the link, with the way back."""
        with np.errstate(all="ignore"):
            values = link.link(self.values)
            slopes = 1 / link.inverse_derivatives(values, 1)[1][:, None]
        return replace(
            self,
            values=values,
            jacobian=slopes * self.jacobian,
            extra=None if self.extra is None else slopes * self.extra,
            back=lambda eta: cast(tuple[np.ndarray, np.ndarray], link.inverse_derivatives(eta, 1)[:2]),
        )

    @property
    def estimable(self) -> np.ndarray:
        return np.isfinite(self.values) & (np.abs(self.gaps) < TOLERANCE).all(axis=1)


def _largest(rows: Matrix) -> np.ndarray:
    return np.ravel(to_dense(abs(rows).max(axis=1))) if rows.shape[1] else np.zeros(rows.shape[0])


def exponential(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.exp(values), np.exp(values)


def tabulate(
    quantities: Quantities, uncertainty: Uncertainty, level: float, adjust: str = "none", size: int = 1
) -> pd.DataFrame:
    """Wald tests and intervals. Each run of `size` rows is a family of tests to `adjust`."""
    tail, good = tail_area(level), quantities.estimable
    if not good.all():
        warn(
            f"{(~good).sum():,} of {len(good):,} rows are not estimable, and are NaN: they rest on a "
            "combination that the data lack, or on a value outside a term's range."
        )
    J, values = quantities.jacobian, np.where(good, quantities.values, np.nan)
    if isinstance(J, np.ndarray):
        root, df = uncertainty.root(
            np.where(good[:, None], J, 0.0), quantities.used, quantities.extra is not None
        )
    else:
        root, df = uncertainty.errors(J, quantities.used)
    if quantities.extra is not None:
        root = np.hstack([root, np.where(good[:, None], quantities.extra, 0.0)])
    errors, df = np.where(good, np.linalg.norm(root, axis=1), np.nan), np.where(good, df, np.nan)
    with np.errstate(all="ignore"):
        statistic = np.where(errors > 0, values / errors, np.nan)
        p_value, critical = adjusted(adjust, statistic, df, root, 2 * tail, size)
        half = np.where(errors == 0, 0.0, critical * errors)
        lower, upper, back = values - half, values + half, quantities.back
        if back is not None:
            errors = errors * np.abs(back(values)[1])
            values, lower, upper = mapped_band(lambda at: back(at)[0], values, lower, upper)
    results = dict(zip(RESULTS, (values, errors, df, statistic, p_value, lower, upper)))
    where = quantities.where.rename(columns={name: f"{name}_" for name in RESULTS})
    return pd.concat([where, pd.DataFrame(results, where.index)], axis=1)


def as_ratios(quantities: Quantities, part: str | None = None) -> Quantities:
    fit = quantities.fit
    if part in ("zprob", "disp"):
        if (own := fit.family.part(part).link) is None or own.name not in ("log", "logit", "cloglog"):
            warn(f"An exponential is a ratio on the scale of the coefficients, and not one of {part} itself.")
        return replace(quantities, back=exponential)
    link, left = fit.family.links[0].name, LeftSide.of(fit.variables, fit.variables.responses[0])
    own_scale = fit.family.classes or not fit.family.independent_rows or fit.family.n_predictors > 1
    own_scale = own_scale and not fit.family.formula_prefixes
    if left.kinds and link in ("identity", "log") and (link, left.kinds) != ("identity", ["log"]):
        warn(
            f"The left side is {left.text}, so an exponential is no ratio of {left.original}. For "
            "differences in its own unit, use scale='original'."
        )
    elif link not in ("log", "logit", "cloglog") and not (link == "identity" and (left.kinds or own_scale)):
        warn(f"With the {link} link, an exponential is no ratio of odds, rates or means.")
    return replace(quantities, back=exponential)
