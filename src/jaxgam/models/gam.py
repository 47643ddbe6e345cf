"""`gam`: generalized additive models."""

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gam_core import InputError
from gam_core.engine.tuning import SelfTuning
from jaxgam.annotations import Context, Contrasts, Control, Data, FamilyLike, Formulas, Knots, ParaPen, PerRow
from jaxgam.checks import refuse_unknown
from jaxgam.design.penalties import Smoothing
from jaxgam.fitted.fit import fit_of
from jaxgam.models.model import Model
from jaxgam.models.options import resolve_family, resolve_settings
from jaxgam.models.placement import path_options
from jaxgam.pipeline.cross_validation import ByNeighbourhoods
from jaxgam.pipeline.freeze import SmoothTerms
from jaxgam.pipeline.optimize import Optimize, by_smoothness
from jaxgam.pipeline.pipeline import Pipeline
from jaxgam.pipeline.read import Reader
from jaxgam.pipeline.routing import Routing
from jaxgam.pipeline.tuning import ByTuning
from jaxgam.pipeline.update import updated

if TYPE_CHECKING:
    from jax import Device
    from jax.sharding import Mesh


class GAM(Model):
    """A generalized additive model, as mgcv's `gam` fits it.

    Args:
        formula: R's text, or a list of formulas with one for each linear predictor.
        family: A name, R's call as text such as `"Gamma(link=log)"`, or a `Family`.
        method: `REML`, `ML`, `fREML`, `P-REML`, `P-ML`, `GCV.Cp`, `GACV.Cp`, `GCV`, `GACV`, `UBRE`, `NCV` or
            `QNCV`.
        sp: Smoothing parameters to fix. A negative one is estimated.
        select: Whether to penalize null spaces too, so that a term can vanish.
        gamma: Above 1, it makes fits smoother.
        scale: The dispersion, if it is known.
        knots: `{covariate: values}`.
        contrasts: `{factor: contrast}`, where that is a name such as `"contr.sum"`, or a matrix.
        drop_intercept: Whether to leave out the constant, and still code factors by their contrasts.
        paraPen: `{term: [matrix, ...]}`, to penalize parametric terms.
        H: A constant penalty matrix, with a row for each coefficient.
        min_sp: What is added to each smoothing parameter, and so its lower bound.
        in_out: `{"sp": values}`, the smoothing parameters to start from.
        nei: For NCV, the rows to leave out together, as `jaxgam.neighbourhoods` gives them.
        context: `{name: object}` for other things that the formula names.
        missing: `drop`, or `raise` (also `fail`).
        optimizer: `auto`, `newton` or `efs` (also `fellner_schall`).
        execution_path: `auto`, or the name of an installed path.
        device: A JAX device or platform name, for the `jax` path.
        mesh: A JAX mesh, for the `sharded` path. If it spans several processes, each gives its own rows.
        control: A dict with `tolerance` or `max_iter`.
        progress: True, False, or `auto` for a bar on long fits in a terminal or a notebook.
    """

    _saved_as = "gam"
    # A model that was saved before there were these options has none of them.
    drop_intercept: bool | Sequence[bool] | None = None
    paraPen: ParaPen = None
    H: ArrayLike | None = None
    min_sp: ArrayLike | None = None
    in_out: Mapping[str, ArrayLike] | None = None
    nei: Mapping[str, ArrayLike] | None = None

    def __init__(
        self,
        formula: Formulas,
        family: FamilyLike = "gaussian",
        method: str = "REML",
        sp: ArrayLike | None = None,
        *,
        select: bool = False,
        gamma: float = 1.0,
        scale: float | None = None,
        knots: Knots = None,
        contrasts: Contrasts = None,
        drop_intercept: bool | Sequence[bool] | None = None,
        paraPen: ParaPen = None,
        H: ArrayLike | None = None,
        min_sp: ArrayLike | None = None,
        in_out: Mapping[str, ArrayLike] | None = None,
        nei: Mapping[str, ArrayLike] | None = None,
        context: Context = None,
        missing: str = "drop",
        optimizer: str = "auto",
        execution_path: str = "auto",
        device: "Device | None" = None,
        mesh: "Mesh | None" = None,
        control: Control = None,
        progress: bool | str = "auto",
        **unknown: object,
    ) -> None:
        refuse_unknown(unknown, type(self).__init__, GAM.__init__)
        self.formula, self.family, self.method, self.sp = formula, family, method, sp
        self.select, self.gamma, self.scale, self.knots = select, gamma, scale, knots
        self.context, self.missing, self.optimizer = context, missing, optimizer
        self.execution_path, self.device, self.mesh = execution_path, device, mesh
        self.control, self.progress = control, progress
        self.given_contrasts, self.drop_intercept, self.paraPen = contrasts, drop_intercept, paraPen
        self.H, self.min_sp, self.in_out, self.nei = H, min_sp, in_out, nei
        self._pipeline()

    def fit(
        self, data: Data, weights: PerRow = None, offset: PerRow = None, *, start: Model | None = None
    ) -> Self:
        """Fit to a table or a file. A failed fit leaves the model as it was.

        Args:
            data: A pandas, polars or Arrow table, a dict of arrays, or a path.
            weights: Prior weights, as a column's name or an array.
            offset: Added to the linear predictor, as a column's name or an array.
            start: An earlier fit of the same terms, from any path, to continue from.
        """
        earlier = None if start is None else fit_of(start, "start")
        self._result = self._pipeline().run(data, weights, offset, earlier)
        return self

    def update(
        self, more_data: Data, weights: PerRow = None, offset: PerRow = None, *, ar_start: PerRow = None
    ) -> Self:
        """A new model that has also seen these rows, on the same bases.

        Smoothing parameters are estimated again.

        A Gaussian model does not read its old rows, so it works after `load`. Any other is refitted to all
        rows, starting from this fit. With `rho`, the new rows begin a new series.
        """
        if self.nei is not None:
            raise InputError("nei names the rows of the first fit, so a model that has it cannot be updated.")
        model, pipeline = copy.copy(self), self._pipeline()
        if isinstance(pipeline.optimize, ByTuning):
            raise InputError(
                f"The {self._fit.family.name} family was set up from all its rows. Fit all rows again."
            )
        model._result = updated(pipeline, self._fit, more_data, weights, offset, ar_start)
        return model

    def _pipeline(self) -> Pipeline:
        """Check the options, and choose the parts."""
        if not isinstance(self.select, bool | np.bool_):
            raise InputError(f"select must be True or False, not {self.select!r}.")
        family = resolve_family(self.family, self.context)
        settings = resolve_settings(family, self.method, self.optimizer, self.gamma, self.scale, self.control)
        if self.nei is not None and not settings.criterion.leaves_out:
            raise InputError(f"nei has no effect under {settings.method}. Use method='NCV'.")
        smoothing = Smoothing(self.sp, self.min_sp, self.in_out, self.paraPen, self.H)
        optimize: Optimize = ByNeighbourhoods(self.nei) if settings.criterion.leaves_out else by_smoothness
        n_formulas = len(self.formula) if isinstance(self.formula, list | tuple) else 1
        if isinstance(family, SelfTuning) and (pilot := family.pilot(n_formulas)):
            if settings.criterion.leaves_out:
                raise InputError(
                    f"The {family.name} family sets itself up by REML or ML, not {settings.method}."
                )
            optimize, family = ByTuning([family]), pilot
        return Pipeline(
            family,
            settings,
            Reader(self.formula, self.context, self.missing, contrasts=self.given_contrasts),
            SmoothTerms(self.knots, self.select, smoothing, self.drop_intercept),
            Routing(self.execution_path, path_options(self.device, self.mesh)),
            optimize,
            self.progress,
        )


def gam(
    formula: Formulas,
    data: Data,
    family: FamilyLike = "gaussian",
    *,
    weights: PerRow = None,
    offset: PerRow = None,
    start: Model | None = None,
    **options: Any,
) -> GAM:
    """`GAM(formula, family, **options).fit(data, weights, offset, start=start)`."""
    refuse_unknown(options, gam, GAM.__init__)
    return GAM(formula, family, **options).fit(data, weights, offset, start=start)
