"""`lmer` and `glmer`: linear and generalized linear mixed models, as lme4 fits them."""

from functools import partial
from typing import TYPE_CHECKING, Any, Self

from gam_core import Family, InputError
from jaxgam.annotations import Context, Contrasts, Control, Data, FamilyLike, PerRow
from jaxgam.checks import choose, count, refuse_unknown
from jaxgam.design.random_term import grouped
from jaxgam.inference.model_summaries import summarize
from jaxgam.inference.report import Summary
from jaxgam.models.model import Model
from jaxgam.models.options import resolve_family, resolve_settings
from jaxgam.models.placement import cluster_for, path_options
from jaxgam.pipeline.freeze import mixed_terms
from jaxgam.pipeline.optimize import by_laplace
from jaxgam.pipeline.pipeline import Pipeline
from jaxgam.pipeline.read import Reader
from jaxgam.pipeline.routing import Routing

if TYPE_CHECKING:
    from jax import Device
    from jax.sharding import Mesh

MAX_POINTS = 100
LONG_FILES = 1_000_000
"""Files with more rows than this are read in blocks."""


class MixedModel(Model):
    """What `lmer` and `glmer` return. `coefficients_` and `Vp_` are those of the fixed effects.

    `contrasts`, `context`, `missing`, `execution_path`, `device`, `mesh`, `control` and `progress` are as for
    `GAM`; `chunk_size`, `workers` and `timeout` as for `BAM`. Over a million rows in files are streamed.
    """

    _saved_as = "mixed"

    # A model that was saved before there were these options has none of them.
    use_hessian = False
    device: "Device | None" = None
    mesh: "Mesh | None" = None
    chunk_size: int | str | None = None
    workers: int | None = None
    timeout = 120.0

    def __init__(
        self,
        formula: str,
        family: FamilyLike = "gaussian",
        method: str = "REML",
        *,
        nAGQ: int = 1,
        use_hessian: bool = False,
        contrasts: Contrasts = None,
        context: Context = None,
        missing: str = "drop",
        execution_path: str = "auto",
        device: "Device | None" = None,
        mesh: "Mesh | None" = None,
        chunk_size: int | str | None = None,
        workers: int | None = None,
        timeout: float = 120.0,
        control: Control = None,
        progress: bool | str = "auto",
    ) -> None:
        if count("nAGQ", nAGQ, 0) > MAX_POINTS:
            raise InputError(f"nAGQ may be up to {MAX_POINTS}, not {nAGQ}.")
        if not isinstance(use_hessian, bool) or (use_hessian and not nAGQ):
            raise InputError(
                "use_hessian must be True or False. With nAGQ=0 there is no Hessian in the fixed effects."
            )
        self.use_hessian, self.given_contrasts = use_hessian, contrasts
        self.formula, self.family, self.method = formula, family, choose("method", method, ("REML", "ML"))
        self.nAGQ, self.context, self.missing = nAGQ, context, missing
        self.execution_path, self.control, self.progress = execution_path, control, progress
        self.device, self.mesh, self.chunk_size = device, mesh, chunk_size
        self.workers, self.timeout = workers, timeout

    def fit(self, data: Data, weights: PerRow = None, offset: PerRow = None) -> Self:
        """Fit to a table or a file."""
        family = resolve_family(self.family, self.context)
        _check_family(family, self.method, self.nAGQ)
        options = path_options(self.device, self.mesh, self.chunk_size)
        cluster = cluster_for(self.execution_path, self.workers, self.timeout)
        by_quadrature = self.nAGQ > 1 and not family.quadratic
        if by_quadrature and (cluster or self.chunk_size is not None):
            raise InputError(
                "nAGQ above 1 holds all the rows, so it takes no chunk_size or workers. Use nAGQ=1."
            )
        reader = Reader(
            self.formula,
            self.context,
            self.missing,
            in_blocks=self.chunk_size is not None,
            cluster=cluster,
            contrasts=self.given_contrasts,
            blocks_from=LONG_FILES,
            needs_table=by_quadrature,
        )
        self._result = Pipeline(
            family,
            resolve_settings(family, self.method, control=self.control),
            reader,
            mixed_terms,
            Routing(self.execution_path, options),
            partial(by_laplace, points=int(self.nAGQ), use_hessian=self.use_hessian),
            self.progress,
        ).run(data, weights, offset)
        return self

    @property
    def singular_(self) -> bool:
        """Whether a variance is zero or a correlation perfect."""
        return any(term.singular for term, _ in grouped(self._fit.design))

    def summary(self, *, df: str = "satterthwaite", freq: bool = False) -> Summary:
        """Fit statistics, variance components and Wald tests.

        As in lmerTest, a linear model has t tests on Satterthwaite's degrees of freedom. `df="normal"` gives
        z tests, which any other family always has. `coefficient_table` has Kenward and Roger's.
        """
        rule = choose("df", df, ("satterthwaite", "normal"))
        return super().summary(freq=True) if freq else summarize(self._fit, rule == "satterthwaite")


def _check_family(family: Family, method: str, points: int) -> None:
    single = family.n_predictors == 1 and family.independent_rows and not family.classes
    if not (family.has_likelihood and (family.classical or (single and not family.has_scale))):
        raise InputError(
            "glmer needs a likelihood for a mean, with a fixed variance function or no scale. "
            f"{family.name} is not one. Use gam with s(g, bs='re'), which takes every family."
        )
    if method == "REML" and not family.quadratic:
        raise InputError("REML is for Gaussian mixed models. Use glmer.")
    if points > 1 and family.has_scale and not family.quadratic:
        raise InputError(
            f"nAGQ above 1 is for families with no scale, and {family.name} has one. Use nAGQ=1."
        )


def lmer(
    formula: str,
    data: Data,
    *,
    method: str = "REML",
    weights: PerRow = None,
    offset: PerRow = None,
    **options: Any,
) -> MixedModel:
    """A linear mixed model by `REML` or `ML`, such as `y ~ x + (x | g)`. See `MixedModel` for the options."""
    refuse_unknown(options, lmer, MixedModel.__init__, without=("family", "nAGQ", "use_hessian"))
    return MixedModel(formula, "gaussian", method, **options).fit(data, weights, offset)


def glmer(
    formula: str,
    data: Data,
    family: FamilyLike,
    *,
    nAGQ: int = 1,
    weights: PerRow = None,
    offset: PerRow = None,
    **options: Any,
) -> MixedModel:
    """A generalized linear mixed model by Laplace's approximation, or by quadrature with `nAGQ` points.

    With `nAGQ=0`, the fixed effects are found with the conditional modes, which is faster and less exact.
    With `use_hessian=True`, their covariance allows for the estimation of the other parameters.
    """
    refuse_unknown(options, glmer, MixedModel.__init__, without=("method",))
    return MixedModel(formula, family, "ML", nAGQ=nAGQ, **options).fit(data, weights, offset)


def glmer_nb(
    formula: str, data: Data, *, weights: PerRow = None, offset: PerRow = None, **options: Any
) -> MixedModel:
    """lme4's `glmer.nb`: `glmer` with the negative binomial family, whose `theta_` is estimated."""
    refuse_unknown(options, glmer_nb, MixedModel.__init__, without=("family", "method"))
    return glmer(formula, data, "nb", weights=weights, offset=offset, **options)
