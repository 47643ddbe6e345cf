"""What gam-families registers."""

from gam_core import hookimpl

FAMILIES = {
    "gaussian": "gaussian:Gaussian",
    "binomial": "binomial:Binomial",
    "poisson": "poisson:Poisson",
    "Gamma": "gamma:Gamma",
    "inverse.gaussian": "inverse_gaussian:InverseGaussian",
    "quasi": "quasi:Quasi",
    "quasibinomial": "quasi:QuasiBinomial",
    "quasipoisson": "quasi:QuasiPoisson",
    "nb": "negative_binomial:NegativeBinomial",
    "negbin": "negative_binomial:FixedNegativeBinomial",
    "tw": "tweedie:Tweedie",
    "Tweedie": "tweedie:FixedTweedie",
    "betar": "beta:Beta",
    "scat": "scaled_t:ScaledT",
    "ocat": "ordered_categorical:OrderedCategorical",
    "ziP": "zero_inflated_poisson:ZeroInflatedPoisson",
    "gaulss": "gaussian_location_scale:GaussianLocationScale",
    "gammals": "gamma_location_scale:GammaLocationScale",
    "gevlss": "extreme_value:ExtremeValue",
    "shash": "sinh_arcsinh:SinhArcsinh",
    "ziplss": "hurdle_poisson:HurdlePoisson",
    "multinom": "multinomial:Multinomial",
    "mvn": "multivariate_normal:MultivariateNormal",
    "zaga": "zero_adjusted_gamma:ZeroAdjustedGamma",
    "gumbls": "gumbel:GumbelLocationScale",
    "twlss": "tweedie_location_scale:TweedieLocationScale",
    "cnorm": "censored_location:CensoredNormal",
    "clog": "censored_location:CensoredLogistic",
    "cpois": "censored_poisson:CensoredPoisson",
    "gfam": "grouped:Grouped",
    "cox.ph": "cox:Cox",
    # Wrappers, which take any of those, or another plugin's.
    "zero_inflated": "zero_inflated:ZeroInflated",
    "dispersed": "dispersed:Dispersed",
    "truncated": "truncated:Truncated",
    # glmmTMB's families, and its names for ours.
    "nbinom1": "linear_negative_binomial:LinearNegativeBinomial",
    "nbinom2": "negative_binomial:QuadraticNegativeBinomial",
    "betabinomial": "beta_binomial:BetaBinomial",
    "truncated_poisson": "truncated:TruncatedPoisson",
    "truncated_nbinom1": "truncated:TruncatedLinear",
    "truncated_nbinom2": "truncated:TruncatedQuadratic",
    "t_family": "scaled_t:StudentT",
    "tweedie": "tweedie:tweedie",
    "beta_family": "beta:Beta",
    "ziGamma": "gamma:Gamma",
}


@hookimpl
def jaxgam_families() -> dict[str, str]:
    return {name: f"gam_families.{target}" for name, target in FAMILIES.items()}
