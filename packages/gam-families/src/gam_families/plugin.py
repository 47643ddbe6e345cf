"""What gam-families registers."""

from gam_core import hookimpl

FAMILIES = {
    "gaussian": "continuous.gaussian:Gaussian",
    "binomial": "counts.binomial:Binomial",
    "poisson": "counts.poisson:Poisson",
    "Gamma": "continuous.gamma:Gamma",
    "inverse.gaussian": "continuous.inverse_gaussian:InverseGaussian",
    "quasi": "counts.quasi:Quasi",
    "quasibinomial": "counts.quasi:QuasiBinomial",
    "quasipoisson": "counts.quasi:QuasiPoisson",
    "nb": "counts.negative_binomial:NegativeBinomial",
    "negbin": "counts.negative_binomial:FixedNegativeBinomial",
    "tw": "continuous.tweedie:Tweedie",
    "Tweedie": "continuous.tweedie:FixedTweedie",
    "betar": "continuous.beta:Beta",
    "scat": "continuous.scaled_t:ScaledT",
    "ocat": "categories.ordered_categorical:OrderedCategorical",
    "ziP": "zeros.zero_inflated_poisson:ZeroInflatedPoisson",
    "gaulss": "several_predictors.gaussian_location_scale:GaussianLocationScale",
    "gammals": "several_predictors.gamma_location_scale:GammaLocationScale",
    "gevlss": "several_predictors.extreme_value:ExtremeValue",
    "shash": "several_predictors.sinh_arcsinh:SinhArcsinh",
    "ziplss": "zeros.hurdle_poisson:HurdlePoisson",
    "multinom": "categories.multinomial:Multinomial",
    "mvn": "several_predictors.multivariate_normal:MultivariateNormal",
    "zaga": "zeros.zero_adjusted_gamma:ZeroAdjustedGamma",
    "gumbls": "several_predictors.gumbel:GumbelLocationScale",
    "twlss": "several_predictors.tweedie_location_scale:TweedieLocationScale",
    "cnorm": "survival.censored_location:CensoredNormal",
    "clog": "survival.censored_location:CensoredLogistic",
    "cpois": "survival.censored_poisson:CensoredPoisson",
    "gfam": "wrappers.grouped:Grouped",
    "cox.ph": "survival.cox:Cox",
    # Wrappers, which take any of those, or another plugin's.
    "zero_inflated": "wrappers.zero_inflated:ZeroInflated",
    "dispersed": "wrappers.dispersed:Dispersed",
    "truncated": "wrappers.truncated:Truncated",
    # glmmTMB's families, and its names for ours.
    "nbinom1": "counts.linear_negative_binomial:LinearNegativeBinomial",
    "nbinom2": "counts.negative_binomial:QuadraticNegativeBinomial",
    "betabinomial": "counts.beta_binomial:BetaBinomial",
    "truncated_poisson": "wrappers.truncated:TruncatedPoisson",
    "truncated_nbinom1": "wrappers.truncated:TruncatedLinear",
    "truncated_nbinom2": "wrappers.truncated:TruncatedQuadratic",
    "t_family": "continuous.scaled_t:StudentT",
    "tweedie": "continuous.tweedie:tweedie",
    "beta_family": "continuous.beta:Beta",
    "ziGamma": "continuous.gamma:Gamma",
}


@hookimpl
def jaxgam_families() -> dict[str, str]:
    return {name: f"gam_families.{target}" for name, target in FAMILIES.items()}
