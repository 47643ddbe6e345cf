"""The Family protocol: `required` has what a plugin must give, and each other file an optional group."""

from gam_core.observations import Derivatives, Observations, Start
from gam_core.protocols.family.coupled import Baseline, CoupledFamily, HazardFamily
from gam_core.protocols.family.family import Family
from gam_core.protocols.family.prediction import Part
from gam_core.protocols.family.traits import Dispersion

__all__ = [
    "Baseline",
    "CoupledFamily",
    "Derivatives",
    "Dispersion",
    "Family",
    "HazardFamily",
    "Observations",
    "Part",
    "Start",
]
