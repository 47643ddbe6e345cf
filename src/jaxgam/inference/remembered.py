"""The small results that need the rows, computed before a model is parted from them."""

from gam_core.protocols.family import HazardFamily
from jaxgam.fitted.fit import Fit
from jaxgam.inference import covariance, goodness, partial, survival, typical


def remember_all(fit: Fit) -> None:
    goodness.row_statistics(fit)
    goodness.null_deviance(fit)
    typical.ranges(fit)
    typical.column_means(fit)
    typical.columns(fit)
    partial.remember_means(fit)
    if isinstance(fit.family, HazardFamily):
        survival.baseline(fit)
    if fit.family.quadratic:
        goodness.null_centre(fit)
    if "whitened" in fit.memo:
        goodness.plain_deviance(fit)
    by_other_criterion = "mixed" in fit.memo or fit.memo.get("whitened") == "gamm"
    uncertain = covariance.n_estimated(fit) or fit.family.n_theta or not fit.scale_known
    if uncertain and fit.settings.method not in ("GCV", "UBRE") and not by_other_criterion:
        fit.curvature()
