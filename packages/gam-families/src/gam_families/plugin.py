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
}


@hookimpl
def jaxgam_families() -> dict[str, str]:
    return {name: f"gam_families.{target}" for name, target in FAMILIES.items()}
