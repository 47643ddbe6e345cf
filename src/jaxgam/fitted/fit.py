"""Everything that a finished fit knows. Tables, plots and saved files are all made from this record."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gam_core import Family, InputError, Observations, registry, warn
from gam_core.arrays import Matrix, Sparse
from gam_core.block_diagonal import BlockDiagonal
from gam_core.covariates import Frame
from gam_core.engine.estimate import Estimate, OuterHessian, Settings
from gam_core.engine.outer_hessian import measure_outer_hessian, outer_hessian_at, with_constant_parameters
from gam_core.engine.penalty import TotalPenalty
from gam_core.engine.pirls import factorize_damped
from gam_core.engine.spherical import spherical_outer_hessian
from gam_core.engine.thresholds import AT_LIMIT
from gam_core.engine.tuning import Relabel
from gam_core.lazy import cached_property
from gam_core.paths.qr import QRPath
from gam_core.problem import Design, PathOptions, Problem, RowBlock, Rows, Term
from gam_core.protocols.cluster import ClusterPath
from gam_core.protocols.path import Factorization
from gam_core.router import Route, route, sparse_solver
from gam_core.solvers.delta_method import DeltaMethod
from gam_core.solvers.dense import DenseSolver
from gam_core.solvers.qr import FactoredGram, QRSolver
from gam_core.solvers.replaced_covariance import ExplicitCovariance, InflatedCovariance, ReplacedBlock
from gam_core.spool import spooling
from jaxgam.annotations import PerRow
from jaxgam.data.source import Source
from jaxgam.data.table import Table
from jaxgam.design.autoregression import SERIES, linearized, whiten
from jaxgam.design.linear import block_rows, linear_predictor
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.random_term import GroupedTerm, grouped
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.design.variables import Variables
from jaxgam.design.variances import Variances
from jaxgam.fitted.extras import Averaged, Cache, CorrelatedErrors, RowSummaries

MAX_SLOPES = 1_000_000
FLAT = 1e-9
"""A parameter in which the criterion has less curvature than this is given no variance."""


class Origin(NamedTuple):
    """What a fit was given."""

    data: Table | Source
    weights: PerRow
    offset: PerRow


@dataclass(frozen=True, eq=False)
class Training:
    """The rows behind a fit. `kept` marks them among the rows of `table`; both are None for files.

    An updated model has no one `origin`. `normalized` are `gamm`'s residuals, which need its random effects.
    `relabel` is how a family that tuned itself made these rows from those that were read.
    """

    rows: Rows
    table: Table | None = None
    kept: np.ndarray | None = None
    origin: Origin | None = None
    normalized: np.ndarray | None = None
    relabel: Relabel | None = None


def with_errors(problem: Problem, errors: CorrelatedErrors | None) -> Problem:
    """The problem with independent errors that stands for one with known AR(1) errors.

    Another family's errors are those of its working model, so it is whitened as that is formed.
    """
    return problem if errors is None or not problem.family.quadratic else whiten(problem, errors.values[0])


@dataclass(frozen=True, eq=False)
class Fit:
    """A finished fit, in the internal coefficients of `design`; `reported` gives the user's.

    `notes` lists each fallback, approximation and warning. `training` is None in a loaded model, so
    small results that need the rows are `row_summaries`. Its tables have the `layout` of one of R's packages:
    "mgcv", "glm", "lme4" or "nlme". `hessian_covariance` is that of the unpenalized coefficients, if
    `use_hessian` asked for it. `outdated` says why a saved model should be fitted again, if it should.
    `has_mean` is False if the family's predictions were found not to be means. `verdicts` has the name,
    seconds, bytes and refusal of each path that the router asked. `timing` has the seconds of each stage.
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
    path_options: PathOptions = field(default_factory=dict)
    layout: str = "mgcv"
    has_mean: bool = True
    errors: CorrelatedErrors | None = None
    hessian_covariance: np.ndarray | None = None
    averaged: Averaged | None = None
    row_summaries: RowSummaries = field(default_factory=RowSummaries)
    training: Training | None = None
    variances: Variances | None = None
    verdicts: tuple[tuple[str, float, float, str], ...] = ()
    timing: dict[str, float] = field(default_factory=dict)
    outdated: str = ""

    @property
    def linear(self) -> bool:
        """Whether it follows R's `lm` and `glm`."""
        return self.layout == "glm"

    @property
    def is_mixed(self) -> bool:
        """Whether the likelihood that it reports is the marginal one, with smooths and groups integrated
        out."""
        return self.layout in ("lme4", "nlme")

    @property
    def n_parameters(self) -> int:
        """Those of the marginal likelihood."""
        if self.averaged is not None:
            return self.averaged.n_parameters
        penalties, covariances = self.design.penalties, sum(len(c.roles) for _, c in self.design.random)
        unpenalized = penalties.n_coef - penalties.rank - len(self.estimate.aliased)
        others = int(np.isnan(penalties.fixed).sum()) + self.family.n_theta + (not self.scale_known)
        return unpenalized + covariances + others

    @property
    def grouped_terms(self) -> list[GroupedTerm]:
        """The terms such as `(x | g)`, in `design` or `integrated`."""
        return [*(term for term, _ in grouped(self.design)), *self.integrated]

    @property
    def has_groups(self) -> bool:
        """Whether it has any random effect: such a term, or a smooth such as `s(g, bs='re')`."""
        return any(map(self.groups_of, (*self.design.terms, *self.integrated)))

    @property
    def common_columns(self) -> np.ndarray:
        return common_columns(self.design)

    @cached_property
    def plain(self) -> Estimate:
        """The estimate as the engine gave it, in the coefficients of a design without covariance factors."""
        terms, estimate = grouped(self.design), self.estimate
        if not terms:
            return estimate
        values = estimate.factors or tuple(np.asarray(t.covariance.nearest(t.factor)) for t, _ in terms)
        return replace(
            estimate, coefficients=self.design.factor(values) @ estimate.coefficients, factors=values
        )

    @property
    def whitened(self) -> bool:
        """Whether the engine saw other rows than the user's: decorrelated, or a working response."""
        return self.errors is not None or self.averaged is not None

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
        return self.averaged.terms if self.averaged else ()

    @property
    def weights(self) -> np.ndarray:
        """The weight of each penalty."""
        return self.estimate.sp[self.design.penalties.parameters]

    @property
    def gram(self) -> "Matrix | FactoredGram":
        """`X'WX`, in the form that multiplies with the least rounding error."""
        return self.estimate.gram if self.estimate.root is None else FactoredGram(*self.estimate.root)

    @property
    def rounding(self) -> float:
        """A bound on the rounding error of an eigenvalue of `H^-1 X'WX`."""
        return 1e-14 * self.estimate.amplification ** (1.0 if self.estimate.root is None else 0.5)

    @cached_property
    def posterior(self) -> Factorization:
        """`H = X'WX + S`, factorized. The Bayesian covariance is `scale * H^-1`."""
        return self.factorize(self.estimate.aliased)

    @cached_property
    def spread(self) -> Factorization | ExplicitCovariance | ReplacedBlock | InflatedCovariance:
        """The covariance over the scale. It is `posterior`, unless NCV or `use_hessian` gave another, or the
        family's own parameters add to it."""
        if self.hessian_covariance is not None:
            basis = self.design.penalties.null_space[1]
            return ReplacedBlock(self.posterior, basis, self.hessian_covariance / self.scale)
        if self.counts_theta:
            return InflatedCovariance(self.posterior, self.theta_moves()[1] / np.sqrt(self.scale))
        given = self.estimate.covariances
        return self.posterior if given is None else ExplicitCovariance(given[0] / self.scale)

    @property
    def counts_theta(self) -> bool:
        """Whether `spread` allows for the estimation of the family's extra parameters."""
        entangled = self.family.n_theta and not self.family.theta_is_orthogonal and self.has_outer_hessian
        return bool(entangled) or self.hessian_covariance is not None

    def theta_moves(self) -> tuple[np.ndarray, np.ndarray]:
        """Independent moves of one standard deviation in those parameters, and how the coefficients
        follow."""
        outer_hessian, first = self.outer_hessian(), int(np.isnan(self.design.penalties.fixed).sum())
        own, least = (
            slice(first, first + self.family.n_theta),
            FLAT if self.family.theta_is_orthogonal else AT_LIMIT,
        )
        values, vectors = np.linalg.eigh(outer_hessian.hessian[own, own])
        root = vectors * (values > least) / np.sqrt(np.maximum(values, least))
        return root, outer_hessian.slopes[:, own] @ root

    def factorize(self, held: tuple[int, ...]) -> Factorization:
        """H on all coefficients but those that are `held`."""
        gram, penalties = self.gram, self.design.penalties
        if (newton := self.estimate.newton) is not None:
            inner = DenseSolver(penalties, newton, held).factorize(newton, self.weights)
            return DeltaMethod(inner, self.design.coefficient_jacobian(self.estimate.coefficients))
        if isinstance(gram, FactoredGram):
            return QRSolver(penalties, gram, held).factorize(gram, self.weights)
        solver = DenseSolver if isinstance(gram, np.ndarray) else sparse_solver(self.path)
        penalty = TotalPenalty(penalties, solver(penalties, gram, held), self.weights)
        if not self.settings.nodes:
            return penalty.factorize(gram)
        # glmer's fixed effects are not at the joint mode, so along one with no finite estimate H may dip
        # below 0.
        factor, damping = factorize_damped(penalty, gram)
        if damping > 1e-6:
            warn(
                "The likelihood has no regular peak in all the effects together, so standard errors may be "
                "too small."
            )
        return factor

    def edf(self, columns: slice) -> float:
        """The effective degrees of freedom of whole terms: the sum of `diag(F)`, with `F = I - H^-1 S`."""
        if (F := self._influence) is not None:
            return float(F[columns, columns].trace())
        return self._free(columns) - float(self._traces[self._acting_on(columns)].sum())

    def reference_df(self, columns: slice) -> float:
        """The sum of `diag(2F - FF)` over whole terms."""
        if (F := self._influence) is not None:
            return 2 * self.edf(columns) - float((F[columns] * F[:, columns].T).sum())
        return self._free(columns) - float(self._trace_products[self._acting_on(columns)].sum())

    def edf_squared(self, columns: slice) -> float:
        """The trace of the square of a whole term's diagonal block of F."""
        if (F := self._influence) is not None:
            return float((F[columns, columns] * F[columns, columns].T).sum())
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
            # After ML, gamm widens the covariance for the parametric coefficients.
            by_ml = self.averaged and not self.settings.criterion.restricted
            return self.estimate.scale * (
                totals.n / (totals.n - self.parametric[0][0].n_coef) if by_ml else 1.0
            )
        if self.residual_df < 1e-8:
            return float("nan")
        return totals.pearson / self.residual_df / (1 + max(totals.skew / totals.n, -0.9))

    def reported(self, internal: np.ndarray) -> np.ndarray:
        """Coefficients, or the rows of a matrix, moved to the scale of the user's own columns."""
        moved = np.array(internal)
        for term, columns in self.parametric:
            moved[columns] = term.user_map @ internal[columns]
        return BlockDiagonal(len(moved), [(own, term.to_user) for term, own in grouped(self.design)]) @ moved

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
                present.extend(np.isin(np.arange(len(term.names)), term.kept).tolist())
            else:
                present.extend([True] * term.n_coef)
        return np.flatnonzero(present)

    @property
    def rows(self) -> Rows:
        return self.trained_on.rows

    @property
    def trained_on(self) -> Training:
        """`training`, or an `InputError` if the model was saved without them."""
        if self.training is None:
            raise InputError(
                "This needs the training rows, and the model was saved without them, or fitted by several "
                "processes. Save a model with keep_data=True to keep its rows. predict also takes other data."
            )
        return self.training

    def series_and_use(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row: its series of `ar_start`, and whether its weight is positive."""
        parts = [(b.frame.get(SERIES, np.zeros(b.n)), b.obs.weights > 0) for b in self.rows.blocks(1 << 16)]
        series, used = map(np.concatenate, zip(*parts))
        return series, used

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
        return self.scale * self.spread.inverse_block(columns, self.design.n_coef)

    def variances_of(self, rows: Sparse, used: np.ndarray) -> np.ndarray:
        """Those of sparse combinations of the coefficients that are `used`."""
        wide = csr_array((rows.data, used[rows.indices], rows.indptr), (rows.shape[0], self.design.n_coef))
        return self.scale * self.spread.row_variances(wide, wide)

    def covariance_of(self, places: np.ndarray) -> np.ndarray:
        """The same, of the coefficients at any places."""
        units = np.zeros((self.design.n_coef, len(places)))
        units[places, np.arange(len(places))] = 1
        return self.scale * self.spread.solve(units)[places]

    def fitted_blocks(self) -> Iterator[tuple[RowBlock, np.ndarray]]:
        """The training rows in blocks, each with its linear predictors, offsets included."""
        for block in self.rows.blocks(self.block_size):
            yield block, self.eta(block.frame, block.n) + block.obs.offset

    def observed(self, block: RowBlock, eta: np.ndarray) -> Observations:
        """The rows, with the weights that any variance function gives them."""
        return (
            block.obs
            if self.variances is None
            else block.obs._replace(weights=self.variances.weights(block.frame, eta[0]))
        )

    def problem(self) -> Problem:
        """What the engine was given."""
        problem = Problem(
            self.design.with_covariances(None),
            self.family,
            self.rows,
            self.settings.method,
            self.path_options,
        )
        if self.errors is not None and not self.family.quadratic:
            problem = linearized(problem, self.plain.coefficients, self.estimate.theta)
        return with_errors(problem, self.errors)

    def route(self, problem: Problem) -> Route:
        """For more passes: the fit's path, unless its workers are gone or it only held a plain matrix."""
        path, rows = registry.get("path", self.path), problem.rows
        held_it = isinstance(self.estimate.gram, np.ndarray) and path.holds_matrix(problem)
        any_will_do = not rows.spread and (held_it or issubclass(path, ClusterPath))
        return route(problem, "auto" if any_will_do else self.path, lean=not rows.in_memory)

    @property
    def has_outer_hessian(self) -> bool:
        """Whether the criterion has parameters, and says how uncertain they are."""
        estimated = np.isnan(self.design.penalties.fixed).any() or self.design.random or self.family.n_theta
        varies = bool(estimated or not self.scale_known or self.averaged)
        return self.settings.criterion.marginal and varies and not np.isnan(self.estimate.scale)

    @spooling()
    def outer_hessian(self, of_fixed_effects: bool = False) -> OuterHessian:
        """The uncertainty of the criterion's parameters, by REML or ML. It costs a few passes, once."""
        if self.row_summaries.outer_hessian is None:
            if self.outdated or (self.design.random and self.training is None):
                raise InputError(
                    "This mixed model was saved without the uncertainty of its variances. Fit it again."
                )
            problem, columns = self.problem(), self.common_columns if self.has_groups else None
            settings = replace(self.settings, scale=self.settings.known_scale(self.family))
            estimate = replace(self.plain, theta=self.estimate.theta[: problem.family.n_theta])
            if estimate.ending is not None:
                outer_hessian = outer_hessian_at(estimate.ending, columns)
            else:
                with (self.route(problem).path if estimate.root is None else QRPath)(problem) as held:
                    outer_hessian = measure_outer_hessian(
                        problem, held, settings, estimate, columns, of_fixed_effects
                    )
            if self.design.random:
                outer_hessian = spherical_outer_hessian(self.design.factor(estimate.factors), outer_hessian)
            free = int(np.isnan(self.design.penalties.fixed).sum())
            self.row_summaries.outer_hessian = with_constant_parameters(
                outer_hessian, free, self.family.n_theta - problem.family.n_theta
            )
        return self.row_summaries.outer_hessian

    def __getstate__(self) -> dict[str, object]:
        """Only the fields pickle; a cached factorization may hold handles that cannot."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @cached_property
    def cache(self) -> Cache:
        return Cache()

    @cached_property
    def _influence(self) -> np.ndarray | None:
        """`F = H^-1 X'WX` itself, where H has more than that and the penalties."""
        return None if self.estimate.newton is None else self.posterior.solve(np.asarray(self.estimate.gram))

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


def common_columns(design: Design) -> np.ndarray:
    """The coefficients that belong to no group, for which Satterthwaite's degrees of freedom are kept.

    Where the smooths would make that a large array, they are only the parametric ones.
    """
    pairs = [(term, own) for term, own in zip(design.terms, design.term_slices) if not term.groups]
    if sum(term.n_coef for term, _ in pairs) ** 2 * len(design.penalties.names) > MAX_SLOPES:
        pairs = [(term, own) for term, own in pairs if isinstance(term, ParametricTerm)]
    return np.concatenate([np.arange(own.start, own.stop) for _, own in pairs])


def fit_of(model: object, argument: str) -> Fit:
    """The record behind a fitted model that was given as `argument`."""
    fit = getattr(model, "_fit", None)
    if not isinstance(fit, Fit):
        found = "one that is not fitted" if hasattr(model, "_result") else type(model).__name__
        raise InputError(f"{argument} must be a fitted model, not {found}.")
    return fit
