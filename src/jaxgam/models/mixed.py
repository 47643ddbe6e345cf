"""`lmer` and `glmer`: linear and generalized linear mixed models, as lme4 fits them."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Self, Unpack

from gam_core import Family, InputError
from jaxgam.annotations import Context, Contrasts, Control, Data, FamilyLike, Formulas, Knots, PerRow
from jaxgam.checks import choose, count, refuse_unknown
from jaxgam.formula.objects import as_text
from jaxgam.inference.summaries.report import Summary
from jaxgam.models.keywords import GLMEROptions, MixedOptions, lists_options
from jaxgam.models.model import Model
from jaxgam.models.options import resolve_family, resolve_settings
from jaxgam.models.parts import with_parts
from jaxgam.models.placement import cluster_for, path_options
from jaxgam.pipeline.freeze import mixed_terms
from jaxgam.pipeline.optimize import Optimize, by_laplace
from jaxgam.pipeline.pipeline import Pipeline
from jaxgam.pipeline.read import Reader
from jaxgam.pipeline.routing import Routing

if TYPE_CHECKING:
    from jax import Device
    from jax.sharding import Mesh

MAX_POINTS = 100
LONG_FILES = 1_000_000
"""Files with more rows than this are read in blocks."""


class _Default(str):
    """It tells a default from the same word when the user gives it."""


USUAL_DF = _Default("satterthwaite")


class MixedModel(Model):
    """A mixed model. `lmer` and `glmer` make one and fit it in one call.

    `coefficients_` and `Vp_` are those of the fixed effects.

    Parameters
    ----------
    formula : str
        R's formula, with random effects such as `(1 | g)` or `(x | g)`.
    family : str or Family, default "gaussian"
        As in `gam`.
    method : str, default "REML"
        REML or ML. A family other than the Gaussian needs ML.
    nAGQ, use_hessian
        As in `glmer`.
    ziformula, dispformula
        As in `gam`.
    knots, contrasts, context, missing, execution_path, device, mesh, control, progress
        As in `gam`.
    chunk_size, workers, timeout
        As in `bam`.

    Raises
    ------
    InputError
        If an option cannot be used.

    Examples
    --------
    >>> jaxgam.MixedModel("y ~ z + (1 | subject)").fit(jaxgam.example_data()).singular_
    False
    """

    _saved_as = "mixed"

    # A model that was saved before there were these options has none of them.
    use_hessian: bool = False
    knots: Knots = None
    device: "Device | str | None" = None
    mesh: "Mesh | None" = None
    chunk_size: int | str | None = None
    workers: int | None = None
    timeout = 120.0

    def __init__(
        self,
        formula: Formulas,
        family: FamilyLike = "gaussian",
        method: str = "REML",
        *,
        nAGQ: int = 1,
        use_hessian: bool = False,
        ziformula: str | None = None,
        dispformula: str | None = None,
        knots: Knots = None,
        contrasts: Contrasts = None,
        context: Context = None,
        missing: str = "drop",
        execution_path: str = "auto",
        device: "Device | str | None" = None,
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
        self.use_hessian, self.given_contrasts, self.knots = use_hessian, contrasts, knots
        self.formula, self.family = as_text(formula), family
        self.method = choose("method", method, ("REML", "ML"))
        self.nAGQ, self.context, self.missing = nAGQ, context, missing
        self.execution_path, self.control, self.progress = execution_path, control, progress
        self.device, self.mesh, self.chunk_size = device, mesh, chunk_size
        self.workers, self.timeout = workers, timeout
        self.ziformula, self.dispformula = as_text(ziformula), as_text(dispformula)

    def fit(self, data: Data, weights: PerRow = None, offset: PerRow = None) -> Self:
        """Fit the model to a table or a file. A failed fit leaves the model as it was.

        Parameters
        ----------
        data, weights, offset
            As in `gam`.

        Returns
        -------
        MixedModel
            This model, now fitted.

        Raises
        ------
        InputError
            If the formula, the data or an option cannot be used, or if the model has no fit. The
            message names the cause.

        Examples
        --------
        >>> jaxgam.MixedModel("y ~ z + (1 | subject)").fit(jaxgam.example_data()).converged_
        True
        """
        family = resolve_family(self.family, self.context)
        family, formula = with_parts(family, self.formula, self.ziformula, self.dispformula)
        _check_family(family, self.method)
        nodes = 0 if family.quadratic else int(self.nAGQ)
        options = path_options(self.device, self.mesh, self.chunk_size)
        cluster = cluster_for(self.execution_path, self.workers, self.timeout)
        by_quadrature = nodes > 1
        if by_quadrature and (cluster or self.chunk_size is not None):
            raise InputError(
                "nAGQ above 1 holds all the rows, so it takes no chunk_size or workers. Use nAGQ=1."
            )
        reader = Reader(
            formula,
            self.context,
            self.missing,
            in_blocks=self.chunk_size is not None,
            cluster=cluster,
            contrasts=self.given_contrasts,
            blocks_from=LONG_FILES,
            needs_table=by_quadrature or not family.independent_rows,
        )
        self._result = Pipeline(
            family,
            replace(
                resolve_settings(family, self.method, control=self.control),
                nodes=nodes,
                fisher=family.fisher_in_glmer,
            ),
            reader,
            partial(mixed_terms, knots=self.knots, nodes=nodes),
            Routing(self.execution_path, options),
            self._optimizer(),
            self.progress,
        ).run(data, weights, offset)
        return self

    def _optimizer(self) -> Optimize:
        return partial(by_laplace, use_hessian=self.use_hessian)

    def summary(self, *, df: str | None = USUAL_DF, freq: bool = False) -> Summary:
        """Summarize the fit, with its variance components and tests of the fixed effects.

        Parameters
        ----------
        df : str, default "satterthwaite"
            "satterthwaite" gives t tests, as lmerTest does, and "normal" z tests. Those are the default
            for any family but the Gaussian.
        freq : bool, default False
            It must be False, as a mixed model has only one covariance.

        Returns
        -------
        Summary
            It prints as R's does.

        Raises
        ------
        InputError
            If `df` is unknown. `coefficient_table` has Kenward and Roger's.

        Examples
        --------
        >>> model = jaxgam.lmer("y ~ z + (1 | subject)", jaxgam.example_data())
        >>> model.summary().parametric["estimate"].round(2).tolist()
        [0.51, 0.7]
        """
        return super().summary(df=None if df is USUAL_DF else df, freq=freq)


def _check_family(family: Family, method: str) -> None:
    if not family.has_likelihood or family.quantile is not None:
        raise InputError(
            f"glmer needs a likelihood, and {family.name} is not one. gam takes it, with the same formula."
        )
    if method == "REML" and not family.quadratic:
        raise InputError("REML is for Gaussian mixed models. Use glmer.")


@lists_options(MixedModel.__init__)
def lmer(
    formula: str,
    data: Data,
    *,
    method: str = "REML",
    weights: PerRow = None,
    offset: PerRow = None,
    **options: Unpack[MixedOptions],
) -> MixedModel:
    """Fit a linear mixed model, as lme4's `lmer` does. Files of over a million rows are read in blocks.

    Parameters
    ----------
    formula : str
        R's formula, with random effects such as `(1 | g)` or `(x | g)`.
    data : table or path
        As in `gam`.
    method : str, default "REML"
        REML or ML.
    weights, offset
        As in `gam`.
    chunk_size, workers, timeout
        As in `bam`.
    knots, contrasts, context, missing, execution_path, device, mesh, control, progress
        As in `gam`.

    Returns
    -------
    MixedModel
        The fitted model. Its `coefficients_` are the fixed effects.

    Raises
    ------
    InputError
        If the formula, the data or an option cannot be used, or if the model has no fit. The message
        names the cause.

    Examples
    --------
    >>> model = jaxgam.lmer("y ~ z + (1 | subject)", jaxgam.example_data())
    >>> model.coefficients_.round(2)
    array([0.51, 0.7 ])
    """
    refuse_unknown(options, lmer)
    return MixedModel(formula, "gaussian", method, **options).fit(data, weights, offset)


@lists_options(MixedModel.__init__)
def glmer(
    formula: Formulas,
    data: Data,
    family: FamilyLike,
    *,
    nAGQ: int = 1,
    use_hessian: bool = False,
    weights: PerRow = None,
    offset: PerRow = None,
    **options: Unpack[GLMEROptions],
) -> MixedModel:
    """Fit a generalized linear mixed model, as lme4's `glmer` does, or as glmmTMB does.

    Parameters
    ----------
    formula : str or list of str
        R's formula, with random effects such as `(1 | g)` or `(x | g)`, and any smooths. A family with
        several predictors takes one for each.
    data, family
        As in `gam`.
    nAGQ : int, default 1
        1 for Laplace's approximation, more for that many points of quadrature, or 0 for a faster and
        rougher fit.
    use_hessian : bool, default False
        For a model that lme4 has: whether the standard errors of fixed effects allow for the estimation of
        the variances. For one that only glmmTMB has, such as one with a `ziformula`, they always do.
    ziformula, dispformula, weights, offset
        As in `gam`.
    chunk_size, workers, timeout
        As in `bam`.
    knots, contrasts, context, missing, execution_path, device, mesh, control, progress
        As in `gam`.

    Returns
    -------
    MixedModel
        The fitted model. Its `coefficients_` are the fixed effects.

    Raises
    ------
    InputError
        If the formula, the data or an option cannot be used, or if the model has no fit. The message
        names the cause.

    Examples
    --------
    >>> jaxgam.glmer("count ~ z + (1 | subject)", jaxgam.example_data(), "poisson").coefficients_.round(2)
    array([0.86, 0.53])
    """
    refuse_unknown(options, glmer)
    return MixedModel(formula, family, "ML", nAGQ=nAGQ, use_hessian=use_hessian, **options).fit(
        data, weights, offset
    )


@lists_options(MixedModel.__init__)
def glmer_nb(
    formula: str,
    data: Data,
    *,
    nAGQ: int = 1,
    use_hessian: bool = False,
    weights: PerRow = None,
    offset: PerRow = None,
    **options: Unpack[MixedOptions],
) -> MixedModel:
    """Fit a negative binomial mixed model, as lme4's `glmer.nb` does.

    Parameters
    ----------
    formula : str
        R's formula, with random effects such as `(1 | g)` or `(x | g)`.
    data, weights, offset
        As in `gam`.
    nAGQ, use_hessian
        As in `glmer`.
    chunk_size, workers, timeout
        As in `bam`.
    knots, contrasts, context, missing, execution_path, device, mesh, control, progress
        As in `gam`.

    Returns
    -------
    MixedModel
        The fitted model. Its `theta_` is the estimate of theta.

    Raises
    ------
    InputError
        If the formula, the data or an option cannot be used, or if the model has no fit. The message
        names the cause.

    Examples
    --------
    >>> jaxgam.glmer_nb("count ~ z + (1 | subject)", jaxgam.example_data()).theta_.round(1)
    array([1.7])
    """
    refuse_unknown(options, glmer_nb)
    return glmer(
        formula, data, "nb", nAGQ=nAGQ, use_hessian=use_hessian, weights=weights, offset=offset, **options
    )
