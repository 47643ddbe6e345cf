"""Which members apply to which fits. The others stay callable, but a model does not list them."""

from collections.abc import Callable

from gam_core.protocols.family import HazardFamily
from jaxgam.fitted.fit import Fit


def _may_have_smooths(fit: Fit) -> bool:
    return fit.layout in ("mgcv", "nlme") or bool(fit.smooths)


NEEDS: dict[str, Callable[[Fit], bool]] = {
    **dict.fromkeys(
        ("baseline_hazard", "survival", "plot_survival"), lambda fit: isinstance(fit.family, HazardFamily)
    ),
    **dict.fromkeys(
        (
            "smooth_estimates",
            "derivatives",
            "differences",
            "concurvity",
            "k_check",
            "plot_derivatives",
            "plot_differences",
        ),
        _may_have_smooths,
    ),
    **dict.fromkeys(
        ("edf_", "smoothing_params_", "lambda_strategy_", "lambda_strategy_reason_"), _may_have_smooths
    ),
    **dict.fromkeys(("Ve_", "null_deviance_"), lambda fit: fit.layout != "lme4"),
    "Vc_": lambda fit: _may_have_smooths(fit) and fit.averaged is None,
    "theta_": lambda fit: fit.layout == "mgcv" or bool(fit.family.n_theta),
    "singular_": lambda fit: fit.is_mixed or bool(fit.grouped_terms),
    **dict.fromkeys(
        ("random_effects", "plot_random_effects", "variance_components"), lambda fit: not fit.linear
    ),
    "update": lambda fit: not fit.is_mixed,
    **dict.fromkeys(("shares_below", "plot_shares_below"), lambda fit: fit.family.quantile is not None),
    **dict.fromkeys(
        ("simulation_tests", "rootogram", "plot_rootogram"),
        lambda fit: fit.family.discrete and not fit.averaged,
    ),
    "variance_function_": lambda fit: fit.variances is not None,
    "correlation_": lambda fit: fit.whitened,
}


def applies(member: str, fit: Fit) -> bool:
    return member not in NEEDS or NEEDS[member](fit)
