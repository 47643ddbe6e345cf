"""What a formula learns from rows that stay in files, such as the centre of `scale(x)`.

A sample gives first values. For polynomials and moments, one more pass gives those of all the rows.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from gam_core import InputError, warn
from gam_core.threads import sum_results
from jaxgam.data.source import Source
from jaxgam.data.table import Table
from jaxgam.design.survey import READ_ROWS, SAMPLE_ROWS
from jaxgam.design.variables import Variables
from jaxgam.formula.evaluate import Evaluator
from jaxgam.formula.functions import FITTED
from jaxgam.formula.memory import Memory
from jaxgam.formula.regression_bases import polynomial
from jaxgam.formula.summaries import COUNTING, EXTREMES
from jaxgam.formula.syntax import Call, Name, calls_in, deparse
from jaxgam.formula.transforms import RESCALING

MOMENTS = (*RESCALING, "mean", "sd", "var")

Everywhere = Callable[[Callable[[Source], Any]], list[Any]]
"""Calls a function on each share of the files, wherever that share is held."""


class NeedsAllRows(InputError):
    """Reading in blocks would not give exactly the model that the whole table gives."""


def learned(calls: Sequence[Call], evaluator: Evaluator) -> list[Call]:
    """Calls whose constants depend on all the rows, beyond the levels and extremes of columns."""

    def learns(call: Call) -> bool:
        if not any(map(evaluator.by_row, call.arguments)) or call.function in ("levels", "nlevels"):
            return False
        if call.function in EXTREMES:
            return not all(isinstance(argument, Name) for argument in call.positional)
        return call.function in FITTED or evaluator.is_summary(call)

    return [call for call in calls if learns(call)]


class _Refinement(NamedTuple):
    """`first` is what the call learned from the sample, in which its argument had the mean `origin`.

    `given` names the constants of `scale` that the call states or switches off, and `ddof` is what its
    variance takes from the number of rows.
    """

    call: Call
    first: Memory
    origin: float
    given: frozenset[str]
    ddof: float

    def tally(self, x: np.ndarray) -> np.ndarray:
        """`P'P` and `P' diag(x) P`, for the sample's orthogonal polynomials P; or else two moments."""
        x = x[~np.isnan(x)]
        if self.call.function != "poly":
            x = x - self.origin
            return np.array([len(x), x.sum(), x @ x])
        higher = polynomial(self.first, x, degree=len(self.first["shifts"]))
        P = np.column_stack([np.full(len(x), 1 / self.first["norms"][0]), higher])
        return np.array([P.T @ P, P.T @ (P * (x - self.first["centre"])[:, None])])

    def settle(self, tally: np.ndarray) -> Memory:
        """Between orthonormal polynomials, x is tridiagonal, with the recurrence's constants for entries."""
        if self.call.function == "poly":
            root = np.linalg.cholesky(tally[0])
            jacobi = solve_triangular(root, solve_triangular(root, tally[1], lower=True).T, lower=True)
            norms = np.append(root[0, 0] * self.first["norms"][0], jacobi.diagonal(1))
            return {**self.first, "shifts": jacobi.diagonal()[:-1].copy(), "norms": norms}
        n, total, squares = tally
        mean, variance = self.origin + total / n, (squares - total**2 / n) / (n - 1)
        if self.call.function in RESCALING:
            centre = self.first["centre"] if "center" in self.given else mean
            spread = np.sqrt((variance * (n - 1) + (mean - centre) ** 2 * n) / (n - self.ddof))
            spread = self.first["spread"] if "scale" in self.given else spread
            return {"centre": np.asarray(centre), "spread": np.asarray(spread)}
        value = {"mean": mean, "var": variance, "sd": variance**0.5}[self.call.function]
        return {**self.first, "value": value}  # the mean of a date stays a date


def _refinement(call: Call, variables: Variables, sample: Table) -> _Refinement | None:
    evaluator, first = variables.evaluator(sample), variables.memory.get(deparse(call), {})
    scaling = call.function in RESCALING
    others = [name for name in call.names[1:] if name not in ("na.rm", "na_rm") and not scaling]
    can = "norms" in first if call.function == "poly" else first and call.function in MOMENTS and not others
    if not can or call.function in variables.context or call.names[0] not in (None, "x"):
        return None
    if learned([inner for argument in call.arguments for inner in calls_in(argument)], evaluator):
        return None
    x = variables.raw(sample, deparse(call.arguments[0]))
    nodes = dict(zip(("center", "scale", "ddof"), call.positional[1:])) | call.named if scaling else {}
    flags = {name.replace("rescale", "scale"): node for name, node in nodes.items() if name != "x"}
    ddof = evaluator.number(flags.pop("ddof")) if "ddof" in flags else RESCALING.get(call.function, 1)
    given = {name for name, node in flags.items() if evaluator.argument(deparse(node)) is not True}
    given |= {"scale"} if call.function == "center" else set()
    return _Refinement(call, first, float(np.nanmean(x)), frozenset(given), ddof) if x.ndim == 1 else None


def _tallies(
    variables: Variables, refinements: Sequence[_Refinement], files: Source
) -> tuple[np.ndarray, ...]:
    def of(table: Table) -> tuple[np.ndarray, ...]:
        columns = (
            variables.raw(table, deparse(own.call.arguments[0])) if table.n_rows else np.zeros(0)
            for own in refinements
        )
        return tuple(own.tally(x) for own, x in zip(refinements, columns))

    return sum_results(of(table) for _, table in files.tables(variables.inputs, READ_ROWS))


def from_all_rows(
    calls: Sequence[Call], variables: Variables, sample: Table, everywhere: Everywhere, exact: bool
) -> Memory:
    """What these calls learn, as far as one pass can tell it. The rest is reported, or refused if `exact`."""
    plans = {deparse(call): _refinement(call, variables, sample) for call in calls}
    rest = [
        call for call in calls if plans[deparse(call)] is None and variables.memory.get(deparse(call)) != {}
    ]
    for call in rest:
        if exact or call.function in (*COUNTING, "["):
            raise NeedsAllRows(f"{deparse(call)} needs all the rows at once. Write in its value.")
    if rest:
        listed = ", ".join(dict.fromkeys(map(deparse, rest)))
        warn(f"{listed} took centres, scales or knots from {SAMPLE_ROWS:,} rows spread over all the files.")
    able = {text: plan for text, plan in plans.items() if plan is not None}
    tallies = sum_results(everywhere(partial(_tallies, variables, [*able.values()]))) if able else ()
    return {text: plan.settle(tally) for (text, plan), tally in zip(able.items(), tallies)}
