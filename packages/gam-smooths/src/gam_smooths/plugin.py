"""What gam-smooths registers."""

from gam_core import hookimpl

SMOOTHS = {
    "tp": "thin_plate:ThinPlate",
    "ts": "thin_plate:ShrinkageThinPlate",
    "cr": "cubic:Cubic",
    "cs": "cubic:ShrinkageCubic",
    "cc": "cyclic_cubic:CyclicCubic",
    "ps": "p_spline:PSpline",
    "cp": "p_spline:CyclicPSpline",
    "bs": "b_spline:BSpline",
    "gp": "gaussian_process:GaussianProcess",
    "ds": "duchon:Duchon",
    "sos": "sphere:Sphere",
    "ad": "adaptive:Adaptive",
    "so": "soap_film:SoapFilm",
    "sf": "soap_film:BoundaryFilm",
    "sw": "soap_film:InteriorFilm",
    "te": "tensor:Tensor",
    "ti": "tensor:TensorInteraction",
    "t2": "tensor_anova:TensorAnova",
    "re": "random_effect:RandomEffect",
    "fs": "factor_smooth:FactorSmooth",
    "sz": "sum_to_zero:SumToZero",
    "mrf": "markov_field:MarkovField",
}


@hookimpl
def jaxgam_smooths() -> dict[str, str]:
    return {name: f"gam_smooths.{target}" for name, target in SMOOTHS.items()}
