"""Protocols, registry and fitting engine of jaxgam. A plugin imports what it needs from here."""

from gam_core.arrays import Array, namespace, special
from gam_core.covariates import Covariate, Factor
from gam_core.errors import GAMWarning, InputError, warn
from gam_core.penalties import DensePenalty, DiagonalPenalty, KroneckerPenalty, SparsePenalty
from gam_core.protocols.covariance import Covariance
from gam_core.protocols.family import CoupledFamily, Derivatives, Family, Observations, Start
from gam_core.protocols.link import Link
from gam_core.protocols.path import Block, Cost, ExecutionPath
from gam_core.protocols.penalty import Penalty
from gam_core.protocols.smooth import Basis, Compact, Piecewise, Smooth, SmoothSpec
from gam_core.protocols.solver import Factorization
from gam_core.registry import hookimpl, registry
from gam_core.state import saveable

__all__ = [
    "Array", "Basis", "Block", "Compact", "Cost", "CoupledFamily", "Covariate", "DensePenalty",
    "Derivatives", "DiagonalPenalty", "ExecutionPath", "Factor", "Factorization", "Family",
    "GAMWarning", "InputError", "KroneckerPenalty", "Link", "Observations", "Penalty", "Piecewise", "Smooth",
    "SmoothSpec", "SparsePenalty", "Start", "hookimpl", "namespace", "registry", "saveable", "warn",
    "special", "Covariance",
]  # fmt: skip
