"""What gam-shapes registers."""

from gam_core import hookimpl
from gam_shapes.patterns import PATTERNS


@hookimpl
def jaxgam_smooths() -> dict[str, str]:
    named = dict.fromkeys(PATTERNS, "gam_shapes.smooth:ShapeConstrained")
    return named | {"shape": "gam_shapes.smooth:ShapeInWords"}
