"""Starts from which a criterion may fall below the minimum that was found.

A weak term often has two minima: smoothed away, and wiggly. Terms that overlap have one for each way to
share an effect. All of this is done on the working model, so it costs no pass over the rows.
"""

from collections.abc import Iterator

import numpy as np

from gam_core.engine import limits
from gam_core.engine.criteria.working import WorkingPoint
from gam_core.engine.driver import attempt


def other_starts(here: WorkingPoint, balanced: np.ndarray) -> Iterator[WorkingPoint]:
    """`balanced` has the log smoothing parameters at which data and penalty weigh about equally."""
    m = here.n_log_sp
    flat = np.abs(here.hessian.diagonal()[:m]) < 10 * limits.FLAT_CURVATURE
    for j in range(m):
        for direction in (-1, 1):
            line = _line(here, j, direction, balanced[j])
            yield from _worth_a_descent(line, onto_plateau=flat[j] and direction > 0)
    smoothed_away = np.flatnonzero(flat & (here.x[:m] > balanced[:m]))
    if len(smoothed_away) > 1:
        x = here.x.copy()
        x[smoothed_away] = balanced[smoothed_away]
        yield from filter(None, [attempt(here.working.at, x)])


def _line(here: WorkingPoint, j: int, direction: int, centre: float) -> list[WorkingPoint]:
    """Points along one parameter, from `here` until the criterion has risen too far to come back."""
    line, x = [here], here.x.copy()
    x[j] = np.clip(x[j], centre - limits.SCAN_REACH, centre + limits.SCAN_REACH)
    while direction * (x[j] - centre) < limits.SCAN_REACH and line[-1].value < here.value + limits.BARRIER:
        x = x.copy()
        x[j] += direction * limits.SCAN_SPACING
        if (point := attempt(here.working.at, x)) is None:
            break
        line.append(point)
    return line


def _worth_a_descent(line: list[WorkingPoint], onto_plateau: bool) -> list[WorkingPoint]:
    """Each dip, and the farthest low point: there the other parameters may find a new way to share."""
    values = [point.value for point in line] + [np.inf]
    low = [k for k in range(1, len(line)) if values[k] < values[0] + limits.PROMISING]
    dips = [k for k in low if values[k] < min(values[k - 1] - 1e-6, values[k + 1])]
    return [line[k] for k in sorted({*dips, *([] if onto_plateau else low[-1:])})]
