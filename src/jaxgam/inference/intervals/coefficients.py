"""The table of parametric coefficients."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from gam_core import InputError
from jaxgam.checks import choose
from jaxgam.inference.intervals import bootstrap, profiles
from jaxgam.inference.intervals.quantities import Quantities, as_ratios, tabulate
from jaxgam.inference.intervals.standard_errors import Uncertainty

INTERVALS = ("wald", "profile", "bootstrap")


def coefficient_table(
    uncertainty: Uncertainty, interval: str, exponentiate: bool, level: float, repeats: bootstrap.Repeats
) -> pd.DataFrame:
    """An aliased column has NaN."""
    fit, interval = uncertainty.fit, choose("interval", interval, INTERVALS)
    names = [name for term, _ in fit.parametric for name in term.kept_names]
    used = np.concatenate([np.arange(own.start, own.stop) for _, own in fit.parametric])
    if not len(used):
        raise InputError("The model has no parametric coefficient, only smooths. See summary() or slopes().")
    terms = [term for term, _ in fit.parametric if term.n_coef]
    if any(term.is_wide for term in terms) and interval == "wald" and uncertainty.is_plain:
        J = sparse.csr_array(sparse.block_diag([term.user_map for term in terms]))
    else:
        J = block_diag(*(term.to_user for term in terms))
    values = J @ fit.estimate.coefficients[used]
    found = Quantities(fit, pd.DataFrame(index=pd.Index(names)), values, J, used, np.zeros((len(used), 0)))
    table = tabulate(as_ratios(found) if exponentiate else found, uncertainty, level)
    if interval != "wald":
        if (
            uncertainty.vcov is not None
            or uncertainty.unconditional
            or (uncertainty.robust and interval == "profile")
        ):
            raise InputError(
                f"That vcov=, cluster= or unconditional= has no effect on a {interval} interval."
            )
        ends = (
            profiles.coefficients(found, level)
            if interval == "profile"
            else bootstrap.coefficients(found, level, repeats._replace(cluster=uncertainty.cluster))
        )
        with np.errstate(over="ignore"):
            table[["lower", "upper"]] = np.exp(ends) if exponentiate else ends
    return table.reindex(pd.Index([name for term, _ in fit.parametric for name in term.names], name="term"))
