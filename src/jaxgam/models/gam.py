"""`gam`: generalized additive models."""

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from gam_core import InputError
from gam_core.engine.tuning import SelfTuning
from jaxgam.annotations import Context, Contrasts, Control, Data, FamilyLike, Formulas, Knots, ParaPen, PerRow
from jaxgam.checks import refuse_unknown
from jaxgam.design.penalties import Smoothing
from jaxgam.fitted.fit import fit_of
from jaxgam.formula.objects import as_text
from jaxgam.models.keywords import GAMOptions, NoOptions, lists_options
from jaxgam.models.model import Model
from jaxgam.models.options import resolve_family, resolve_settings
from jaxgam.models.parts import with_parts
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
    """A generalized additive model, before or after its fit. `gam` makes one and fits it in one call.

    `Model` has the results and methods.

    Parameters
    ----------
    formula, family, ziformula, dispformula
        As in `gam`.
    method, sp, select, gamma, scale, knots, contrasts, drop_intercept, paraPen, H, min_sp
        As in `gam`.
    in_out, nei, context, missing, optimizer, execution_path, device, mesh, control, progress
        As in `gam`.

    Raises
    ------
    InputError
        If an option is unknown or cannot be used.

    Examples
    --------
    >>> model = jaxgam.GAM("y ~ s(x)", method="ML").fit(jaxgam.example_data())
    >>> model.converged_
    True
    """

    _saved_as = "gam"
    # A model that was saved before there were these options has none of them.
    drop_intercept: bool | Sequence[bool] | None = None
    paraPen: ParaPen = None
    H: ArrayLike | None = None
    min_sp: ArrayLike | None = None
    in_out: Mapping[str, ArrayLike] | None = None
    nei: Mapping[str, ArrayLike] | None = None

    @lists_options()
    def __init__(
        self,
        formula: Formulas,
        family: FamilyLike = "gaussian",
        method: str = "REML",
        sp: ArrayLike | None = None,
        *,
        ziformula: str | None = None,
        dispformula: str | None = None,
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
        device: "Device | str | None" = None,
        mesh: "Mesh | None" = None,
        control: Control = None,
        progress: bool | str = "auto",
        **unknown: Unpack[NoOptions],
    ) -> None:
        refuse_unknown(unknown, type(self).__init__, GAM.__init__)
        self.formula, self.family, self.method, self.sp = as_text(formula), family, method, sp
        self.select, self.gamma, self.scale, self.knots = select, gamma, scale, knots
        self.context, self.missing, self.optimizer = context, missing, optimizer
        self.execution_path, self.device, self.mesh = execution_path, device, mesh
        self.control, self.progress = control, progress
        self.given_contrasts, self.drop_intercept, self.paraPen = contrasts, drop_intercept, paraPen
        self.H, self.min_sp, self.in_out, self.nei = H, min_sp, in_out, nei
        self.ziformula, self.dispformula = as_text(ziformula), as_text(dispformula)
        self._pipeline()

    def fit(
        self, data: Data, weights: PerRow = None, offset: PerRow = None, *, start: Model | None = None
    ) -> Self:
        """Fit the model to a table or a file. A failed fit leaves the model as it was.

        Parameters
        ----------
        data, weights, offset
            As in `gam`.
        start : Model, optional
            An earlier fit of the same terms, to continue from.

        Returns
        -------
        GAM
            This model, now fitted.

        Raises
        ------
        InputError
            If the formula, the data or an option cannot be used, or if the model has no fit. The
            message names the cause.

        Examples
        --------
        >>> jaxgam.GAM("y ~ s(x)").fit(jaxgam.example_data(), weights="count").converged_
        True
        """
        earlier = None if start is None else fit_of(start, "start")
        self._result = self._pipeline().run(data, weights, offset, earlier)
        return self

    def update(
        self, more_data: Data, weights: PerRow = None, offset: PerRow = None, *, ar_start: PerRow = None
    ) -> Self:
        """Make a new model that has also seen more rows, on the same bases.

        The smoothing parameters are estimated again. A Gaussian model does not read its old rows, so
        this works after `load`. Any other is refitted to all rows, starting from this fit.

        Parameters
        ----------
        more_data : table or path
            The further rows. With `rho`, they begin a new series.
        weights, offset
            As in `gam`.
        ar_start : str or array, optional
            With `rho`: a column's name or an array, True where a new series begins.

        Returns
        -------
        GAM
            The new model. This one is unchanged.

        Raises
        ------
        InputError
            If the rows have a new level, or the model has `nei` or fits a quantile.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> model.update(jaxgam.example_data(100, seed=1)).n_obs_
        400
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

    def _optimizer(self) -> Optimize:
        optimize = self._pipeline().optimize
        return by_smoothness if isinstance(optimize, ByTuning) else optimize  # the family is set up by now

    def _pipeline(self) -> Pipeline:
        """Check the options, and choose the parts."""
        if not isinstance(self.select, bool | np.bool_):
            raise InputError(f"select must be True or False, not {self.select!r}.")
        family = resolve_family(self.family, self.context)
        family, formula = with_parts(family, self.formula, self.ziformula, self.dispformula)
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
            Reader(formula, self.context, self.missing, contrasts=self.given_contrasts),
            SmoothTerms(self.knots, self.select, smoothing, self.drop_intercept),
            Routing(self.execution_path, path_options(self.device, self.mesh)),
            optimize,
            self.progress,
        )


@lists_options(GAM.__init__)
def gam(
    formula: Formulas,
    data: Data,
    family: FamilyLike = "gaussian",
    *,
    method: str = "REML",
    weights: PerRow = None,
    offset: PerRow = None,
    start: Model | None = None,
    **options: Unpack[GAMOptions],
) -> GAM:
    """Fit a generalized additive model, as mgcv's `gam` does.

    Each `s(x)` in the formula is a curve whose smoothness is chosen from the data.

    Parameters
    ----------
    formula : str or list of str
        R's formula as text, such as "y ~ s(x) + z". A family with several linear predictors takes a
        list.
    data : table or path
        A pandas, polars or Arrow table, a dict of arrays, or the path of a file or a folder.
    family : str or Family, default "gaussian"
        The distribution of the response: a name, or R's call such as "Gamma(link=log)".
    method : str, default "REML"
        The criterion that chooses the smoothness: REML, ML, fREML, P-REML, P-ML, GCV.Cp, GACV.Cp, GCV,
        GACV, UBRE, NCV or QNCV.
    weights : str or array, optional
        Prior weights, as a column's name or a value for each row.
    offset : str or array, optional
        Added to the linear predictor, as a column's name or a value for each row.
    start : Model, optional
        An earlier fit of the same terms, to continue from.
    ziformula : str, optional
        A formula such as "~ x + (1 | g)" for the logit of the probability of an extra zero, as in glmmTMB.
        With a truncated or continuous family, it makes a hurdle model. "~ ." has the main formula's terms.
    dispformula : str, optional
        A formula for the log of the family's dispersion, as glmmTMB defines that.
    sp : array, optional
        Smoothing parameters to hold fixed. A negative one is estimated.
    select : bool, default False
        Whether to penalize straight lines too, so that a term can vanish.
    gamma : float, default 1.0
        Above 1, it makes every term smoother.
    knots : dict, optional
        `{column: values}`. For a cyclic smooth, two values give the ends of its period.
    drop_intercept : bool, optional
        Whether to leave out the constant, and still code factors by their contrasts.
    paraPen : dict, optional
        `{term: [matrix, ...]}`, to penalize parametric terms.
    H : array, optional
        A constant penalty matrix, with a row for each coefficient.
    min_sp : array, optional
        What is added to each smoothing parameter, so that no term is penalized by less.
        `smoothing_params_` leaves it out.
    in_out : dict, optional
        `{"sp": values}`, the smoothing parameters to start from.
    optimizer : str, default "auto"
        "auto", "newton", or "efs" (also "fellner_schall").
    scale : float, optional
        The dispersion, if it is known.
    nei : dict, optional
        For NCV, the rows to leave out together, as `neighbourhoods` gives them.
    contrasts : dict, optional
        `{factor: contrast}`, where that is a name such as "contr.sum", or a matrix.
    context : dict, optional
        `{name: object}` for anything besides columns that the formula names.
    missing : str, default "drop"
        What to do with an incomplete row: "drop", or "raise" (also "fail").
    execution_path : str, default "auto"
        How the rows are stored during the fit: "auto", or a path that `plugins` lists.
    device : jax.Device or str, optional
        A JAX device, or a platform such as "gpu", to fit on.
    mesh : jax.sharding.Mesh, optional
        Devices to split the rows over. If it spans several processes, each gives its own rows.
    control : dict, optional
        The optimizer's "tolerance" or "max_iter".
    progress : bool or str, default "auto"
        Whether to show a bar. "auto" shows one for long work in a terminal or a notebook.

    Returns
    -------
    GAM
        The fitted model. Begin with its `summary`, `plot` and `predict`.

    Raises
    ------
    InputError
        If the formula, the data or an option cannot be used, or if the model has no fit. The message
        names the cause.

    Examples
    --------
    >>> model = jaxgam.gam("count ~ s(x) + z + site", jaxgam.example_data(), family="poisson")
    >>> model.predict({"x": [0.2, 0.8], "z": [0.5, 0.5], "site": ["a", "a"]}).round(1)
    array([4.1, 0.7])
    """
    refuse_unknown(options, gam)
    return GAM(formula, family, method, **options).fit(data, weights, offset, start=start)
