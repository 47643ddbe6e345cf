"""Correlation structures for `gamm`, with nlme's names (Pinheiro and Bates 2000, section 5.3)."""

from jaxgam.correlation.arma import corARMA
from jaxgam.correlation.base import MAX_GROUP, Bound, Correlation
from jaxgam.correlation.serial import corAR1, corCAR1
from jaxgam.correlation.spatial import Spatial, corExp, corGaus, corMatern, corSpher
from jaxgam.correlation.within_groups import corCompSymm, corSymm

__all__ = [
    "MAX_GROUP", "STRUCTURES", "Bound", "Correlation", "Spatial", "corAR1", "corARMA", "corCAR1",
    "corCompSymm", "corExp", "corGaus", "corMatern", "corSpher", "corSymm",
]  # fmt: skip

STRUCTURES = {
    cls.__name__: cls
    for cls in (corAR1, corCAR1, corARMA, corCompSymm, corSymm, corExp, corGaus, corSpher, corMatern)
}
