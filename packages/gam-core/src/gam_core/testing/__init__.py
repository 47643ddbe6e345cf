"""`check` holds a plugin to the contract of its protocol. Call it from the plugin's own tests."""

from typing import Any

from gam_core import Covariance, ExecutionPath, Family, Link, Penalty, Smooth
from gam_core.testing.covariance import check_covariance
from gam_core.testing.expect import ContractError
from gam_core.testing.family import check_family, check_link
from gam_core.testing.path import check_path
from gam_core.testing.smooth import check_penalty, check_smooth

__all__ = [
    "ContractError",
    "check",
    "check_covariance",
    "check_family",
    "check_link",
    "check_path",
    "check_penalty",
    "check_smooth",
]


def check(plugin: Any, **example: Any) -> None:
    """Raise `ContractError` at the first promise that `plugin` breaks.

    Parameters
    ----------
    plugin
        The class of a `Smooth`, a `Covariance` or an `ExecutionPath`, an instance of a `Penalty`, or either
        of a `Family` or a `Link`.
    **example
        What to try it on. For a smooth: `covariates`, a list of vectors, and fields of `SmoothSpec` such as
        `k` and `xt`. For a family: `theta`, by default zeros; `eta`, a constant for each predictor; and `y`,
        if it cannot draw. For a link: `mu`, some increasing values. For a covariance structure: `levels`, the
        names of its effects, and the arguments of its call.

    Raises
    ------
    ContractError
        It names the promise.

    Examples
    --------
    >>> from gam_core import links, testing
    >>> testing.check(links.Log)
    """
    kind = plugin if isinstance(plugin, type) else type(plugin)
    if issubclass(kind, Smooth):
        check_smooth(kind, **example)
    elif issubclass(kind, Covariance):
        check_covariance(kind, **example)
    elif issubclass(kind, ExecutionPath):
        check_path(kind, **example)
    elif issubclass(kind, Family):
        check_family(plugin() if plugin is kind else plugin, **example)
    elif issubclass(kind, Link):
        check_link(plugin() if plugin is kind else plugin, **example)
    elif isinstance(plugin, Penalty):
        check_penalty(plugin, **example)
    else:
        raise ContractError(
            f"{plugin!r} is not a Smooth, Family, Link, Covariance or ExecutionPath, or an instance of "
            "Penalty."
        )
