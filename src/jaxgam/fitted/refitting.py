"""The same terms fitted again, by another criterion or to other rows; and the scale that each layout
reports."""

from dataclasses import replace

import numpy as np

from gam_core.engine.estimate import Settings
from gam_core.engine.run import run
from gam_core.engine.spherical import spherical
from gam_core.problem import Rows
from jaxgam.fitted.extras import RowSummaries
from jaxgam.fitted.fit import Fit, Training


def fitted_again(fit: Fit, settings: Settings | None = None, rows: Rows | None = None) -> Fit:
    """It starts from the fit."""
    fit = replace(fit, settings=settings or fit.settings, training=Training(rows) if rows else fit.training)
    problem = fit.problem()
    estimate = run(problem, fit.route(problem).path, fit.settings, fit.plain.state)
    design, estimate = spherical(fit.design, estimate)
    again = replace(
        fit,
        design=design,
        estimate=estimate,
        row_summaries=RowSummaries(),
        hessian_covariance=None,
        outdated="",
    )
    return in_layout(again, fit.layout)


def in_layout(fit: Fit, layout: str) -> Fit:
    """lme4 reports the criterion's own scale. R's `glm` has Pearson's, without Fletcher's correction, and its
    likelihood has another."""
    totals, scale = fit.estimate.totals, fit.estimate.scale
    if layout == "lme4":
        totals = replace(totals, pearson=np.nan)
    elif layout == "glm":
        totals = replace(totals, skew=0.0)
        if not fit.scale_known and fit.family.classical and not fit.family.quadratic:
            scale = totals.deviance / fit.rows.fold(1 << 16, lambda block: block.obs.weights.sum())
    return replace(fit, estimate=replace(fit.estimate, totals=totals, scale=scale), layout=layout)
