"""The list of installed plugins."""

import pandas as pd

from gam_core import registry
from gam_core.registry import KINDS


def plugin_rows() -> list[tuple[str, str, str]]:
    """The kind, name and package of everything registered."""
    return [(entry.kind, entry.name, entry.package) for kind in KINDS for entry in registry.entries(kind)]


def plugins() -> pd.DataFrame:
    """List the smooths, families, links, penalties, covariance structures and execution paths that are
    installed.

    Returns
    -------
    DataFrame
        The `kind`, `name` and `package` of each.

    Examples
    --------
    >>> jaxgam.plugins().query("name == 'poisson'")["package"].item()
    'gam-families'
    """
    return pd.DataFrame(plugin_rows(), columns=["kind", "name", "package"])
