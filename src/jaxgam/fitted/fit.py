"""Everything that a finished fit knows. Tables, plots and saved files are all made from this record."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np

from gam_core import Family, InputError, registry, saveable
from gam_core.covariates import Frame
from gam_core.engine.estimate import Curvature, Estimate, Settings
from gam_core.lazy import cached_property
from gam_core.problem import Design, Problem, RowBlock, Rows, Term
from gam_core.protocols.path import Factorization
from jaxgam.design.autoregression import whiten
from jaxgam.design.linear import block_rows, linear_predictor
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.random_term import GroupedTerm
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.design.variables import Variables

T = TypeVar("T")
NOT_SAVED = ("context", "device", "mesh")
"""The options that hold live objects."""


@dataclass(frozen=True, eq=False)
class Training:
    """The rows behind a fit. `kept` marks them among the rows of `table`; both are None for files."""

    rows: Rows
    table: Any = None
    kept: np.ndarray | None = None


def with_errors(problem: Problem, memo: dict[str, Any]) -> Problem:
    """The problem with independent errors that stands for one with AR(1) errors."""
    return whiten(problem, memo["correlation"][0]) if memo.get("whitened") == "ar1" else problem


@saveable
@dataclass(frozen=True, eq=False)
class Fit:
    """A finished fit, in the internal coefficients of `design`; `reported` gives the user's.

    `notes` lists each fallback, approximation and warning. `training` is None in a loaded model, so
    a small result that needs the rows goes through `remember`, and is saved in `memo`.
    """

    formulas: tuple[str, ...]
    variables: Variables
    design: Design
    family: Family
    settings: Settings
    estimate: Estimate
    path: str
    path_reason: str
    n_dropped: int = 0
    notes: tuple[str, ...] = ()
    memo: dict[str, Any] = field(default_factory=dict)
    training: Training | None = field(default=None, metadata={"saved": False})

    @property
    def smooths(self) -> list[tuple[SmoothTerm, slice]]:
        """Each smooth, with its coefficients."""
        pairs = zip(self.design.terms, self.design.term_slices)
        return [(term, columns) for term, columns in pairs if isinstance(term, SmoothTerm)]

    @property
    def parametric(self) -> list[tuple[ParametricTerm, slice]]:
        """The parametric part of each predictor, with its coefficients."""
        pairs = zip(self.design.terms, self.design.term_slices)
        return [(term, columns) for term, columns in pairs if isinstance(term, ParametricTerm)]

    def groups_of(self, term: Term) -> list[str]:
        """The factors over which a term is a random effect."""
        return [name for name in term.groups if name in self.variables.levels]

    @property
    def integrated(self) -> Sequence[GroupedTerm]:
        """The random terms that are not in `design`, because the fit averages over them."""
        return self.memo.get("integrated", ())

    @property
    def weights(self) -> np.ndarray:
        """The weight of each penalty."""
        return self.estimate.sp[self.design.penalties.parameters]

    @cached_property
    def posterior(self) -> Factorization:
        """`H = X'WX + S`, factorized. The Bayesian covariance is `scale * H^-1`."""
        return self.factorize(self.estimate.aliased)

    def factorize(self, held: tuple[int, ...]) -> Factorization:
        """H on all coefficients but those that are `held`."""
        path = registry.get("path", "dense" if isinstance(self.estimate.gram, np.ndarray) else self.path)
        solver = path.solver(self.design.penalties, self.estimate.gram, held)
        return solver.factorize(self.estimate.gram, self.weights)

    def edf(self, columns: slice) -> float:
        """The effective degrees of freedom of whole terms: the sum of `diag(F)`, with `F = I - H^-1 S`."""
        return self._free(columns) - float(self._traces[self._acting_on(columns)].sum())

    def reference_df(self, columns: slice) -> float:
        """The sum of `diag(2F - FF)` over whole terms."""
        return self._free(columns) - float(self._trace_products[self._acting_on(columns)].sum())

    def edf_squared(self, columns: slice) -> float:
        """The trace of the square of a whole term's diagonal block of F."""
        own = self._acting_on(columns)
        return self._free(columns) - float(
            2 * self._traces[own].sum() - self._trace_products[own][:, own].sum()
        )

    @property
    def edf_total(self) -> float:
        return self.edf(slice(0, self.design.n_coef))

    @property
    def scale_known(self) -> bool:
        return self.settings.known_scale(self.family) is not None

    @cached_property
    def scale(self) -> float:
        """The covariance's multiplier: Fletcher's (2012, Biometrika 99) scale, if the family has one."""
        totals = self.estimate.totals
        if self.scale_known or np.isnan(totals.pearson):
            return self.estimate.scale * self.memo.get("inflation", 1.0)
        if self.residual_df < 1e-8:
            return float("nan")
        return totals.pearson / self.residual_df / (1 + max(totals.skew / totals.n, -0.9))

    def reported(self, internal: np.ndarray) -> np.ndarray:
        """Coefficients, or the rows of a matrix, moved to the scale of the user's own columns."""
        moved = np.array(internal)
        for term, columns in self.parametric:
            moved[columns] = term.to_user @ internal[columns]
        return moved

    @cached_property
    def coefficient_names(self) -> list[str]:
        """R's names. They include aliased parametric columns, which have no internal coefficient."""
        names: list[str] = []
        for term in self.design.terms:
            numbered = (f"{term.label}.{i}" for i in range(1, term.n_coef + 1))
            names.extend(term.names if isinstance(term, ParametricTerm) else numbered)
        return names

    @cached_property
    def reported_positions(self) -> np.ndarray:
        """Where each internal coefficient stands in `coefficient_names`."""
        present: list[bool] = []
        for term in self.design.terms:
            if isinstance(term, ParametricTerm):
                present.extend(name not in term.aliased for name in term.names)
            else:
                present.extend([True] * term.n_coef)
        return np.flatnonzero(present)

    @property
    def rows(self) -> Rows:
        """The training rows, or an `InputError` if the model was saved without them."""
        if self.training is None:
            raise InputError(
                "This needs the training rows, and the model was saved without them. "
                "Pass data, or save the model with keep_data=True."
            )
        return self.training.rows

    def eta(self, frame: Frame, n: int) -> np.ndarray:
        """The (K, n) linear predictors at any rows, without offsets."""
        return linear_predictor(self.design, frame, n, self.estimate.coefficients)

    @property
    def block_size(self) -> int:
        """The rows to take at once. A likelihood that couples its rows needs them all."""
        return block_rows(self.design) if self.family.independent_rows else self.rows.n_rows

    @property
    def residual_df(self) -> float:
        return self.estimate.totals.n - self.edf_total

    def covariance(self, columns: slice) -> np.ndarray:
        """A diagonal block of the Bayesian covariance."""
        return self.scale * self.posterior.inverse_block(columns, self.design.n_coef)

    def fitted_blocks(self) -> Iterator[tuple[RowBlock, np.ndarray]]:
        """The training rows in blocks, each with its linear predictors, offsets included."""
        for block in self.rows.blocks(self.block_size):
            yield block, self.eta(block.frame, block.n) + block.obs.offset

    def remember(self, name: str, compute: Callable[[], T]) -> T:
        """`compute()`, evaluated once. The result must be saveable."""
        if name not in self.memo:
            self.memo[name] = compute()
        return self.memo[name]

    def problem(self) -> Problem:
        """What the engine was given."""
        options = self.memo.get("path_options", {})
        return with_errors(
            Problem(self.design, self.family, self.rows, self.settings.method, options), self.memo
        )

    def curvature(self) -> Curvature:
        """The uncertainty of the smoothing parameters, by REML or ML. It costs a few passes, once."""
        from gam_core.engine.curvature import measure_curvature
        from gam_core.router import route

        def compute() -> Curvature:
            problem = self.problem()
            path = route(problem, "auto" if self.path in ("dense", "jax", "sharded") else self.path).path
            with path(problem) as held:
                return measure_curvature(problem, held, self.settings, self.estimate)

        return self.remember("curvature", compute)

    def __getstate__(self) -> dict[str, Any]:
        """Only the fields pickle; a cached factorization may hold handles that cannot."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @cached_property
    def cache(self) -> dict[str, Any]:
        """Large results that can be had again from the fields, and so are never saved."""
        return {}

    @cached_property
    def _traces(self) -> np.ndarray:
        return self.posterior.traces()

    @cached_property
    def _trace_products(self) -> np.ndarray:
        return self.posterior.trace_products()

    def _free(self, columns: slice) -> int:
        return (
            columns.stop
            - columns.start
            - sum(columns.start <= j < columns.stop for j in self.estimate.aliased)
        )

    def _acting_on(self, columns: slice) -> np.ndarray:
        starts = np.array([own.start for _, own in self.design.penalties.members], dtype=int)
        return (columns.start <= starts) & (starts < columns.stop)
