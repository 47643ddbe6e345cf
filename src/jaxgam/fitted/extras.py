"""What only some fits have: correlated errors, random terms, and results that outlive the rows."""

from dataclasses import dataclass, field

import numpy as np

from gam_core.engine.estimate import OuterHessian
from jaxgam.design.random_term import GroupedTerm

Span = tuple[float, float]


@dataclass(frozen=True)
class CorrelatedErrors:
    """A structure such as `corAR1`, with the names and values of its parameters."""

    structure: str
    names: tuple[str, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class Component:
    """A standard deviation, and the `correlations` with its term's earlier effects."""

    group: str
    term: str
    std_dev: float
    correlations: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Averaged:
    """Random terms that were integrated out of the design, as in `gamm`.

    `modes` has the columns of their `random_effects`. A model of the first release has those but no `terms`,
    and only a model of an earlier release has its `components` here.
    """

    terms: tuple[GroupedTerm, ...]
    modes: dict[str, np.ndarray] | None
    components: tuple[Component, ...]
    n_parameters: int


@dataclass(frozen=True, eq=False)
class ColumnSummary:
    """An input column's median or commonest value, and its `levels` or its `span`, or both."""

    typical: float | str
    levels: tuple[str, ...] | np.ndarray | None = None
    span: Span | None = None


@dataclass(frozen=True)
class RowStatistics:
    """`r_squared` is mgcv's adjusted one. `fingerprint` identifies responses and weights, in any order.

    It is `constant` if the null model already fits every row.
    """

    log_likelihood: float
    r_squared: float
    fingerprint: int
    constant: bool = False


@dataclass(frozen=True, eq=False)
class VarianceSlopes:
    """How each covariance moves along independent directions of the parameters, each of variance 1.

    The first axis is the direction. `fixed` is for the coefficients at `columns`, or else for the first ones,
    `groups` for the effects of one group of each random term, and `residual` for the residual variance.
    """

    fixed: np.ndarray
    groups: tuple[np.ndarray, ...]
    residual: np.ndarray
    columns: np.ndarray | None = None

    @property
    def places(self) -> np.ndarray:
        return np.arange(self.fixed.shape[1]) if self.columns is None else self.columns


@dataclass(eq=False)
class RowSummaries:
    """Small results that need the rows. Each is computed when first asked for, or before a save.

    Only a model of an earlier release has `log_sd_errors` and `variance_slopes`, in place of a `curvature`.
    """

    row_statistics: RowStatistics | None = None
    null_deviance: float | None = None
    null_centre: tuple[float, float] | None = None
    plain_deviance: float | None = None
    ranges: dict[str, Span] | None = None
    columns: dict[str, ColumnSummary] | None = None
    column_means: np.ndarray | None = None
    means_at: dict[tuple[str, str, str | None], np.ndarray] = field(default_factory=dict)
    baseline: tuple[np.ndarray, ...] | None = None
    outer_hessian: OuterHessian | None = None
    log_sd_errors: np.ndarray | None = None
    variance_slopes: VarianceSlopes | None = None
    centres: dict[str, tuple[float, ...]] | None = None
    aliases: tuple[np.ndarray, ...] | None = None


@dataclass(eq=False)
class Cache:
    """Large results that can be had again from a fit's fields, and so are never saved."""

    correction: np.ndarray | None = None
