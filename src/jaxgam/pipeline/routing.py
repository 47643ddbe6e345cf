"""Route: what the user asked of the paths."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import nan

from gam_core import InputError, registry
from gam_core.errors import note
from gam_core.problem import Problem, Rows
from gam_core.protocols.cluster import PeerPath, Peers
from gam_core.router import Route, path_for, route

LIVE_OPTIONS = ("device", "mesh")
"""They hold objects of this process, so a fit does not keep them."""
MANY_COEFFICIENTS = 500


@dataclass(frozen=True, eq=False)
class Routing:
    """If `lean`, the whole model matrix is not held unasked. `remark` is a note for the model."""

    requested: str = "auto"
    options: Mapping[str, object] = field(default_factory=dict)
    lean: bool = False
    remark: str = ""

    def rows_for_setup(self, rows: Rows) -> Rows:
        return path_for("bins").rows_for_setup(rows, self.options) if "bins" in self.options else rows

    def peers(self) -> Peers | None:
        """Any other processes that bring rows to this fit."""
        path = path_for("mesh") if "mesh" in self.options else None
        return path.peers(self.options) if path is not None and issubclass(path, PeerPath) else None

    def route(self, problem: Problem) -> Route:
        if self.remark:
            note(self.remark)
        if "bins" not in problem.options or self.requested != "auto":
            return route(problem, self.requested, self.lean)
        rounding = path_for("bins")
        exact, cost = self._exact(problem), rounding.estimate(problem)
        if exact is None or isinstance(cost, str) or exact.cost.seconds >= cost.seconds:
            return route(problem, rounding.name)
        note(f"The {exact.path.name} path is faster than rounding for this model, so nothing was rounded.")
        reason = f"terms with many levels make it faster than {rounding.name}"
        return exact._replace(reason=reason, verdicts=(*exact.verdicts, (rounding.name, cost)))

    def kept_options(self, path: str) -> dict[str, object]:
        """Those that further passes on that path will need."""
        wanted = registry.get("path", path).accepts - set(LIVE_OPTIONS)
        return {name: value for name, value in self.options.items() if name in wanted}

    def _exact(self, problem: Problem) -> Route | None:
        """The rival to rounding, for a model whose terms have many levels."""
        design = problem.design
        if not design.mostly_zero or design.n_coef <= MANY_COEFFICIENTS or len(problem.options) > 1:
            return None
        try:
            return route(replace(problem, options={}), lean=True)
        except InputError:
            return None


def verdicts_of(chosen: Route) -> tuple[tuple[str, float, float, str], ...]:
    """As a `Fit` keeps them."""
    return tuple(
        (name, nan, nan, found)
        if isinstance(found, str)
        else (name, float(found.seconds), float(found.memory), "")
        for name, found in chosen.verdicts
    )
