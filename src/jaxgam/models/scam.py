"""`scam`: a GAM with the conventions of R's package for shape constraints."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from jaxgam.annotations import Data, FamilyLike, Formulas, PerRow
from jaxgam.checks import refuse_unknown
from jaxgam.fitted.fit import Fit
from jaxgam.models.gam import GAM
from jaxgam.models.keywords import GAMOptions, lists_options
from jaxgam.models.model import Model
from jaxgam.pipeline.optimize import Optimize, Task
from jaxgam.pipeline.pipeline import Pipeline


class SCAM(GAM):
    """What `scam` returns. An unknown scale is the deviance over the residual degrees of freedom."""

    _saved_as = "scam"

    def _pipeline(self) -> Pipeline:
        pipeline = super()._pipeline()
        if not pipeline.family.classical or pipeline.family.quadratic:
            return pipeline
        return replace(pipeline, optimize=partial(_scaled_by_deviance, pipeline.optimize))


def _scaled_by_deviance(optimize: Optimize, task: Task) -> Fit:
    fit = optimize(task)
    totals = fit.estimate.totals
    if not np.isnan(totals.pearson):
        totals = replace(totals, pearson=totals.deviance, skew=0.0)
    return replace(fit, estimate=replace(fit.estimate, totals=totals))


@lists_options(GAM.__init__)
def scam(
    formula: Formulas,
    data: Data,
    family: FamilyLike = "gaussian",
    *,
    method: str = "GCV.Cp",
    weights: PerRow = None,
    offset: PerRow = None,
    start: Model | None = None,
    **options: Unpack[GAMOptions],
) -> GAM:
    """Fit a model with constrained shapes, with the conventions of R's scam.

    Shapes work in `gam` too. This differs from it in choosing the smoothness by GCV, and in estimating
    an unknown scale from the deviance.

    Parameters
    ----------
    formula : str
        R's formula, with terms such as `s(x, shape='increasing')` or `s(x, bs='mpi')`.
    data, family
        As in `gam`.
    method : str, default "GCV.Cp"
        As in `gam`. GCV.Cp is GCV, or UBRE if the scale is known.
    weights, offset, start, sp, select, gamma, knots, drop_intercept, paraPen, H, min_sp, in_out, optimizer
        As in `gam`.
    ziformula, dispformula
        As in `gam`.
    scale, nei, contrasts, context, missing, execution_path, device, mesh, control, progress
        As in `gam`.

    Returns
    -------
    GAM
        The fitted model.

    Raises
    ------
    InputError
        If the formula, the data or an option cannot be used, or if the model has no fit. The message
        names the cause.

    Examples
    --------
    >>> model = jaxgam.scam("y ~ s(x) + s(z, shape='increasing')", jaxgam.example_data())
    >>> model.predict({"x": [0.5] * 3, "z": [0, 0.5, 1]}).round(1)
    array([0.6, 1. , 1.4])
    """
    refuse_unknown(options, scam)
    return SCAM(formula, family, method, **options).fit(data, weights, offset, start=start)
