"""The search for a minimum of the criterion below the one that was found.

A weak term often has two minima: smoothed away, and wiggly. Terms that overlap have one for each way to
share an effect. They are sought on the working model, which costs no pass over the rows.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Protocol

import numpy as np

from gam_core.engine import thresholds
from gam_core.engine.context import Context
from gam_core.engine.criteria.working import WorkingPoint
from gam_core.engine.driver import Box, Driver, Outcome, P, attempt
from gam_core.engine.passes import Expansion
from gam_core.errors import note
from gam_core.protocols.solver import NotPositiveDefinite


class Search(Protocol):
    """What it needs of `outer.Search`."""

    context: Context
    driver: Driver
    box: Box
    first: np.ndarray

    def approach(self, here: WorkingPoint, reach: float, goal: float) -> WorkingPoint: ...

    def revisit(self, point: WorkingPoint) -> WorkingPoint | None: ...

    def quadratic(self, expansion: Expansion, x: np.ndarray) -> Outcome[WorkingPoint]: ...

    def performance_iteration(
        self, expansion: Expansion, x: np.ndarray, exact: bool = False
    ) -> Outcome[WorkingPoint] | None: ...


def search_other_minima(search: Search, outcome: Outcome[WorkingPoint]) -> Outcome[WorkingPoint]:
    """The lowest minimum that can be reached from `outcome` by way of other starts."""
    for _ in range(thresholds.MAX_JUMPS):
        here = outcome.point
        rivals = [end for end in other_ends(search, here) if _may_be_lower(end, here)]
        lower = next(
            filter(
                None, (_confirm(search, rival, here) for rival in _distinct(rivals)[: thresholds.MAX_RIVALS])
            ),
            None,
        )
        if lower is None:
            break
        outcome = lower
    return outcome


def search_across_zero(
    context: Context, outcome: Outcome[P], descend: Callable[[np.ndarray], Outcome[P] | None]
) -> Outcome[P]:
    """Where a covariance is singular, other parameters may give the same one, and lead further down."""
    for _ in context.scales:
        assert context.factors is not None
        x = outcome.point.x.copy()
        x[context.covariance] = context.factors.mirrored(x[context.covariance])
        again = descend(x) if np.abs(x - outcome.point.x).max() > 1e-3 else None
        if again is None or again.point.value > outcome.point.value - thresholds.ZERO_GAIN:
            break
        outcome = again
    return outcome


def search_rougher(search: Search, outcome: Outcome[WorkingPoint]) -> Outcome[WorkingPoint]:
    """With positive coefficients the search comes from the smooth side, and may stop short of a clear effect.

    GCV must gain much. It often dips again as the penalty vanishes, where active constraints hide the
    freedom, and those fits are further from the truth. One that is passed over is noted.
    """
    least = thresholds.CLEAR_GAIN if search.context.method.marginal else thresholds.ROUGHER_GAIN
    for j in np.flatnonzero(search.context.on_logs)[: thresholds.MANY_SCANS]:
        here, x = outcome.point, outcome.point.x.copy()
        x[j] = min(x[j], search.first[j] + thresholds.SCAN_SPACING)
        while (x := x - thresholds.SCAN_SPACING * np.eye(len(x))[j])[j] > max(
            search.first[j] - thresholds.SCAN_REACH, search.box.lower[j]
        ):
            rival = attempt(here.working.at, x)
            if rival is not None and rival.value < here.value - least:
                outcome = _confirm(search, rival, here) or outcome
                break
    if not search.context.method.marginal:
        _note_rougher(search, outcome.point)
    return outcome


def _note_rougher(search: Search, here: WorkingPoint) -> None:
    lowest = here
    for j in np.flatnonzero(search.context.on_logs)[: thresholds.MANY_SCANS]:
        top, floor = (
            min(here.x[j], search.first[j]),
            max(search.first[j] - thresholds.ROUGHER_REACH, search.box.lower[j]),
        )
        for rho in np.arange(top - thresholds.SCAN_SPACING, floor, -thresholds.SCAN_SPACING):
            rival = attempt(here.working.at, np.where(np.arange(len(here.x)) == j, rho, here.x))
            if rival is None or rival.value > here.value + thresholds.BARRIER:
                break
            lowest = rival if rival.value < lowest.value else lowest
    if lowest.value < here.value - thresholds.CLEAR_GAIN:
        sp = ", ".join(f"{value:.2g}" for value in search.context.sp(lowest.x))
        note(
            f"{search.context.settings.method} is lower for a rougher fit, near sp=[{sp}]. The smoother "
            "minimum "
            "was kept, as such dips come from active constraints and tend to overfit."
        )


def other_ends(search: Search, here: WorkingPoint) -> list[WorkingPoint]:
    ends = (
        search.approach(start, 1.0, thresholds.ROUGH_GRADIENT)
        for start in _other_starts(here, search.first, search.box.lower)
    )
    return sorted(ends, key=lambda end: end.value)


def gains(end: WorkingPoint, here: WorkingPoint, least: float, error: float = 0.0) -> bool:
    """A descent overshoots towards smoothness and not away from it. So a smoother rival is another answer,
    and not a correction, and a near tie in likelihood does not unseat the nearest minimum."""
    gain = here.value - end.value + error
    if gain > thresholds.CLEAR_GAIN or not gain > least or not here.context.method.marginal:
        return gain > least
    return bool(end.factor.traces().sum() < here.factor.traces().sum())


def _may_be_lower(end: WorkingPoint, here: WorkingPoint) -> bool:
    """The working model is exact for a quadratic loss, and close within a standard error of its expansion."""
    if end.value < here.value - thresholds.WORTHWHILE_GAIN:
        return True
    return (
        not here.context.family.quadratic
        and end.value < here.value + thresholds.WORKING_ERROR
        and end.decrement > 1
    )


def _distinct(ends: list[WorkingPoint]) -> list[WorkingPoint]:
    """Those that do not all but repeat the fit of an earlier one."""
    kept: list[WorkingPoint] = []
    for end in ends:
        gaps, expansion = (end.b - other.b for other in kept), end.working.expansion
        if all(
            abs(gap @ (expansion.gram @ gap)) > 0.1 * end.context.rough_scale(expansion.criterion_loss)
            for gap in gaps
        ):
            kept.append(end)
    return kept


def _confirm(search: Search, rival: WorkingPoint, here: WorkingPoint) -> Outcome[WorkingPoint] | None:
    """The minimum near `rival`, if it is lower than `here` and does not owe that to separation."""
    context, m, least = search.context, search.context.n_free, thresholds.WORTHWHILE_GAIN / 10
    x = np.append(rival.x[:m], here.x[m:])
    if context.family.quadratic:
        found: Outcome[WorkingPoint] | None = None
        with suppress(NotPositiveDefinite):
            found = search.quadratic(here.working.expansion, x)
    else:
        near = search.revisit(rival)
        if near and near.decrement < 1:
            if not gains(
                near,
                here,
                least,
                thresholds.SCREEN_ERROR + thresholds.WORKING_ERROR * abs(near.decrement) ** 0.5,
            ):
                return None
            found = search.performance_iteration(near.working.expansion, near.x, exact=True)
        else:
            found = search.performance_iteration(here.working.expansion, x)
    if found is None or not search.driver.converged(found.remaining) or not gains(found.point, here, least):
        return None
    if context.family.quadratic:
        return found
    new, old = (
        context.passes.totals(p.b, p.x[context.theta], False).at_boundary for p in (found.point, here)
    )
    return found if new <= old else None


def _other_starts(here: WorkingPoint, balanced: np.ndarray, lowest: np.ndarray) -> Iterator[WorkingPoint]:
    """`balanced` has the log smoothing parameters at which data and penalty weigh about equally."""
    m = here.n_log_sp
    ordinary = ~here.context.on_logs & (here.hessian.diagonal()[:m] < thresholds.SHARP_MINIMUM)
    flat = ordinary & (np.abs(here.hessian.diagonal()[:m]) < 10 * thresholds.FLAT_CURVATURE)
    few = m <= thresholds.MANY_SCANS
    for j in np.flatnonzero(ordinary if few else flat)[: thresholds.MANY_SCANS].tolist():
        for direction in (-1, 1) if few else (-1,):
            line = [p for p in _line(here, j, direction, balanced[j]) if p.x[j] >= lowest[j]]
            yield from _worth_a_descent(line, onto_plateau=flat[j] and direction > 0)
    smoothed_away = np.flatnonzero(flat & (here.x[:m] > balanced[:m]))
    if len(smoothed_away) > 1:
        x = here.x.copy()
        x[smoothed_away] = balanced[smoothed_away]
        yield from filter(None, [attempt(here.working.at, x)])


def _line(here: WorkingPoint, j: int, direction: int, centre: float) -> list[WorkingPoint]:
    """Points along one parameter, from `here` until the criterion has risen too far to come back."""
    line, x = [here], here.x.copy()
    x[j] = np.clip(x[j], centre - thresholds.SCAN_REACH, centre + thresholds.SCAN_REACH)
    while (
        direction * (x[j] - centre) < thresholds.SCAN_REACH
        and line[-1].value < here.value + thresholds.BARRIER
    ):
        x = x.copy()
        x[j] += direction * thresholds.SCAN_SPACING
        if (point := attempt(here.working.at, x)) is None:
            break
        line.append(point)
    return line


def _worth_a_descent(line: list[WorkingPoint], onto_plateau: bool) -> list[WorkingPoint]:
    """Each dip, and the farthest low point: there the other parameters may find a new way to share."""
    values = [point.value for point in line] + [np.inf]
    low = [k for k in range(1, len(line)) if values[k] < values[0] + thresholds.PROMISING]
    dips = [k for k in low if values[k] < min(values[k - 1] - 1e-6, values[k + 1])]
    return [line[k] for k in sorted({*dips, *([] if onto_plateau else low[-1:])})]
