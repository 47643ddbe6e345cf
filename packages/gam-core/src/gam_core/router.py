"""The choice of an execution path, from sizes alone."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

from gam_core.errors import GAMWarning, InputError, PluginError
from gam_core.extras import install_hint
from gam_core.machine import available_memory, fits_in_memory
from gam_core.paths.dense import DensePath
from gam_core.problem import Problem
from gam_core.protocols.path import Cost, ExecutionPath, Solver
from gam_core.registry import registry

MEMORY_SHARE = 0.6
"""The share of available memory that the router lets an automatic choice take."""

NEGLIGIBLE_SECONDS = 0.05
"""If `dense` needs less than this, no other path could repay the time that importing it takes."""


class Route(NamedTuple):
    """The chosen path, why it was chosen, and its estimate. `verdicts` has those of all that were asked."""

    path: type[ExecutionPath]
    reason: str
    cost: Cost
    verdicts: tuple[tuple[str, Cost | str], ...] = ()


def route(problem: Problem, requested: str = "auto", lean: bool = False) -> Route:
    """The requested path if it can fit the problem, or else the fastest that fits in memory.

    If `lean`, no path that holds the whole model matrix is chosen unasked.
    """
    if requested != "auto":
        path = registry.get("path", requested)
        verdict = _assess(path, problem, 1.0)
        if isinstance(verdict, str):
            raise InputError(f"The {path.name} path cannot fit this model: {verdict}.{_way_out()}")
        return Route(path, f"asked for; {_describe(verdict)}", verdict, ((path.name, verdict),))

    def assess(path: type[ExecutionPath]) -> Cost | str:
        spared = lean and path.automatic and problem.family.independent_rows and path.holds_matrix(problem)
        return "it would hold the whole model matrix" if spared else _assess(path, problem, MEMORY_SHARE)

    dense = registry.get("path", DensePath.name)
    verdicts = {dense: (quick := assess(dense))}
    if isinstance(quick, Cost) and quick.seconds < NEGLIGIBLE_SECONDS:
        reason = f"the model is small ({_describe(quick)}); override with execution_path="
        return Route(dense, reason, quick, ((dense.name, quick),))
    for path in _installed():
        if path is not dense and (path.automatic or path.chosen_by & problem.options.keys()):
            verdicts[path] = assess(path)
    able = {path: cost for path, cost in verdicts.items() if isinstance(cost, Cost)}
    lines = {path: f"{path.name}: {_describe(verdict)}" for path, verdict in verdicts.items()}
    if not able:
        raise InputError(f"No installed path can fit this model ({'; '.join(lines.values())}).{_way_out()}")
    best = min(able, key=lambda path: able[path].seconds)
    others = "".join(f"; {line}" for path, line in lines.items() if path is not best)
    reason = f"the fastest estimate ({_describe(able[best])}){others}; override with execution_path="
    return Route(best, reason, able[best], tuple((path.name, found) for path, found in verdicts.items()))


def path_for(option: str) -> type[ExecutionPath]:
    """The installed path that an option asks for."""
    for path in _installed():
        if option in path.chosen_by:
            return path
    raise PluginError(f"No installed path takes {option}=. Install the package gam-paths from the checkout.")


def sparse_solver(fitted_by: str) -> Callable[..., Solver]:
    """For a finished fit's Gram matrix in CSR form, which does not need the very path that made it."""
    return registry.get("path", fitted_by if registry.has("path", fitted_by) else "sparse").solver


def _installed() -> list[type[ExecutionPath]]:
    paths = []
    for entry in registry.entries("path"):
        try:
            paths.append(registry.get("path", entry.name))
        except PluginError as error:
            warnings.warn(str(error), GAMWarning, stacklevel=2)
    return paths


def _assess(path: type[ExecutionPath], problem: Problem, share: float) -> Cost | str:
    unheeded = sorted(problem.options.keys() - path.accepts)
    if unheeded:
        return f"it does not take {', '.join(unheeded)}="
    cost = path.estimate(problem)
    if isinstance(cost, Cost) and not fits_in_memory(cost.memory, share):
        spare = share * available_memory()
        return f"it needs {_size(cost.memory)} of memory, and {_size(spare)} can be spared"
    return cost


def _way_out() -> str:
    if registry.has("path", "sparse"):
        return ""
    return f" Terms with many levels need the sparse path. {install_hint('sparse')}"


def _describe(verdict: Cost | str) -> str:
    return (
        verdict if isinstance(verdict, str) else f"about {verdict.seconds:.2g} s and {_size(verdict.memory)}"
    )


def _size(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"
