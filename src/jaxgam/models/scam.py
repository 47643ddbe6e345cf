"""`scam`: a GAM with the conventions of R's package for shape constraints."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxgam.annotations import Data, FamilyLike, Formulas, PerRow
from jaxgam.checks import refuse_unknown
from jaxgam.fitted.fit import Fit
from jaxgam.models.gam import GAM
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


def scam(
    formula: Formulas,
    data: Data,
    family: FamilyLike = "gaussian",
    *,
    weights: PerRow = None,
    offset: PerRow = None,
    start: Model | None = None,
    **options: Any,
) -> GAM:
    """`gam` with the default of R's scam: GCV, or UBRE if the scale is known. Shapes work in `gam` too."""
    refuse_unknown(options, scam, GAM.__init__)
    return SCAM(formula, family, **{"method": "GCV.Cp", **options}).fit(data, weights, offset, start=start)
