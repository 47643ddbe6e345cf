"""The list of installed plugins."""

from typing import Any

from gam_core import registry
from gam_core.registry import KINDS


def plugin_rows() -> list[tuple[str, str, str]]:
    """The kind, name and package of everything registered."""
    return [(entry.kind, entry.name, entry.package) for kind in KINDS for entry in registry.entries(kind)]


def plugins() -> Any:
    """A DataFrame with the `kind`, `name` and `package` of each smooth, family, link, penalty and path."""
    import pandas as pd

    return pd.DataFrame(plugin_rows(), columns=["kind", "name", "package"])
