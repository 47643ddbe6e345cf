"""The built-in covariance structures of terms such as `(x | g)`. Each implements `protocols/covariance.py`.

`linear` has those whose factor is linear in its parameters, and `correlated` those that are standard
deviations times a correlation. `chain` is how the engine holds a long series of effects.
"""

from gam_core.covariances.correlated import Correlated, Markov
from gam_core.covariances.linear import Linear

__all__ = ["Correlated", "Linear", "Markov"]
