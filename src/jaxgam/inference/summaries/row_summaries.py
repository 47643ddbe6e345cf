"""The small results that need the rows, computed before a model is parted from them."""

from gam_core.protocols.family import HazardFamily
from gam_core.spool import spooling
from jaxgam.fitted.fit import Fit
from jaxgam.inference.prediction import survival, typical
from jaxgam.inference.prediction.centres import centres
from jaxgam.inference.summaries import goodness
from jaxgam.inference.terms import partial
from jaxgam.inference.uncertainty.estimability import aliases


@spooling()
def summarize_rows(fit: Fit) -> None:
    if fit.training is None:
        return
    goodness.row_statistics(fit)
    goodness.null_deviance(fit)
    typical.ranges(fit)
    typical.column_means(fit)
    typical.columns(fit)
    centres(fit)
    aliases(fit)
    partial.store_means(fit)
    if isinstance(fit.family, HazardFamily):
        survival.baseline(fit)
    if fit.family.quadratic:
        goodness.null_centre(fit)
    goodness.plain_deviance(fit)
    if fit.has_outer_hessian and fit.row_summaries.log_sd_errors is None:
        fit.outer_hessian()
