"""NumPy's functions in terms of the few that every database has.

Databases raise an error where NumPy gives NaN, and PostgreSQL does at an underflow too. So each template
gives NULL outside its domain.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy import special

from gam_core import Piecewise
from gam_core.derivatives.graph import Graph, Value, ancestors
from jaxgam.scoring.arithmetic import Symbol
from jaxgam.scoring.curves import as_pieces
from jaxgam.scoring.expression import Pieces

NUMBERS: dict[Any, str] = {
    np.add: "a + b",
    np.subtract: "a - b",
    np.multiply: "a * b",
    np.divide: "a / b",
    np.negative: "-a",
    np.exp: "CASE WHEN a < -600 THEN 0 WHEN a < 709 THEN EXP(a) END",
    np.log: "CASE WHEN a > 0 THEN LN(a) END",
    np.sqrt: "CASE WHEN a >= 0 THEN SQRT(a) END",
    np.power: "CASE WHEN a > 0 OR (a = 0 AND b >= 0) OR (a < 0 AND b = FLOOR(b)) THEN POWER(a, b) END",
    np.absolute: "ABS(a)",
    np.floor: "FLOOR(a)",
    np.sign: "CASE WHEN a > 0 THEN 1 WHEN a < 0 THEN -1 WHEN a = 0 THEN 0 END",
    np.minimum: "CASE WHEN a <= b THEN a WHEN a > b THEN b END",
    np.maximum: "CASE WHEN a >= b THEN a WHEN a < b THEN b END",
    np.sin: "SIN(a)",
    np.cos: "COS(a)",
    np.tan: "TAN(a)",
    np.arcsin: "CASE WHEN ABS(a) <= 1 THEN ASIN(a) END",
    np.arccos: "CASE WHEN ABS(a) <= 1 THEN ACOS(a) END",
    np.arctan: "ATAN(a)",
    np.arctan2: "ATAN2(a, b)",
}
TRUTHS: dict[Any, str] = {
    np.equal: "a = b",
    np.not_equal: "a <> b",
    np.less: "a < b",
    np.less_equal: "a <= b",
    np.greater: "a > b",
    np.greater_equal: "a >= b",
    np.isnan: "a IS NULL",
}
CONNECTIVES: dict[Any, str] = {np.logical_and: "a AND b", np.logical_or: "a OR b", np.logical_not: "NOT a"}

SMALL = 1e-5
"""Below this, two terms of a series are closer than the function that they stand for."""


def _rint(x: Any) -> Any:
    """Halves go to the even neighbour."""
    up = np.floor(x + 0.5)
    return np.where(np.logical_and(up - x == 0.5, np.mod(up, 2.0) == 1), up - 1, up)


def _halves(x: Any) -> tuple[Any, Any]:
    """Two numbers of 26 bits that add up to x, so that their products are exact (Dekker 1971)."""
    scaled = x * (2.0**27 + 1)
    high = scaled - (scaled - x)
    return high, x - high


def _divmod(a: Any, b: Any) -> tuple[Any, Any]:
    """As NumPy and R have them. `1 / 0.2` rounds up to 5, but `1 // 0.2` is 4, which only the exact
    remainder shows."""
    quotient = np.floor(a / b)
    remainder = a - quotient * b
    if not (isinstance(b.value, float) and b.value.is_integer()):
        (q_high, q_low), (b_high, b_low) = _halves(quotient), _halves(b)
        lost = q_high * b_high - quotient * b + q_high * b_low + q_low * b_high + q_low * b_low
        remainder = remainder - lost
    too_far = remainder * np.sign(b) < 0
    return np.where(too_far, quotient - 1, quotient), np.where(too_far, remainder + b, remainder)


def _log_gamma(x: Any) -> Any:
    """Stirling's series at x + 8, and the recurrence down from there. It holds for positive x."""
    z = x + 8
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / (z * z)) / (z * z)) / (z * z)) / z
    steps = reduce(np.add, (np.log(x + j) for j in range(8)))
    return (z - 0.5) * np.log(z) - z + math.log(2 * math.pi) / 2 + series - steps


@cache
def _normal_tail() -> Pieces:
    """`log ndtr(-t) + t^2 / 2`, in `log(1 + t)`, where it is nearly a straight line. Its error is below
    1e-10."""

    def of(u: np.ndarray) -> np.ndarray:
        return np.log(special.erfcx(np.expm1(u.clip(0, 8)) / math.sqrt(2)) / 2)[:, None]

    return as_pieces("pnorm", of, Piecewise(np.array([0.0, 8.0])), np.eye(1), 0, tolerance=1e-12).columns[0]


def _log_ndtr(x: Any) -> Any:
    lower = Symbol(x.graph, x.graph.apply(_normal_tail(), np.log(1 + abs(x)).value)) - x * x / 2
    return np.where(x < 0, lower, np.log1p(-np.exp(lower)))


SPELLINGS: dict[Any, Callable[..., Any]] = {
    np.expm1: lambda x: np.where(abs(x) < SMALL, x * (1 + x / 2), np.exp(x) - 1),
    np.log1p: lambda x: np.where(abs(x) < SMALL, x * (1 - x / 2), np.log(1 + x)),
    np.exp2: lambda x: np.exp(x * math.log(2)),
    np.log2: lambda x: np.log(x) / math.log(2),
    np.log10: lambda x: np.log(x) / math.log(10),
    np.logaddexp: lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-abs(a - b))),
    np.square: lambda x: x * x,
    np.positive: lambda x: x,
    np.reciprocal: lambda x: 1 / x,
    np.cbrt: lambda x: np.sign(x) * abs(x) ** (1 / 3),
    np.float_power: np.power,
    np.hypot: lambda a, b: np.sqrt(a * a + b * b),
    np.ceil: lambda x: -np.floor(-x),
    np.trunc: lambda x: np.sign(x) * np.floor(abs(x)),
    np.rint: _rint,
    np.floor_divide: lambda a, b: _divmod(a, b)[0],
    np.mod: lambda a, b: _divmod(a, b)[1],
    np.fmod: lambda a, b: np.sign(a) * _divmod(abs(a), abs(b))[1],
    np.heaviside: lambda x, at_zero: np.where(x == 0, at_zero, x > 0),
    np.logical_xor: lambda a, b: np.not_equal(a != 0, b != 0),
    np.isfinite: lambda x: np.logical_not(np.isnan(x)),
    **dict.fromkeys((np.radians, np.deg2rad), lambda x: x * (math.pi / 180)),
    **dict.fromkeys((np.degrees, np.rad2deg), lambda x: x * (180 / math.pi)),
    np.sinh: lambda x: (np.expm1(x) - np.expm1(-x)) / 2,
    np.cosh: lambda x: (np.exp(x) + np.exp(-x)) / 2,
    np.tanh: lambda x: -np.sign(x) * np.expm1(-2 * abs(x)) / (2 + np.expm1(-2 * abs(x))),
    np.arcsinh: lambda x: np.sign(x) * np.log1p(abs(x) + x * x / (1 + np.sqrt(1 + x * x))),
    np.arccosh: lambda x: np.log(x + np.sqrt(x * x - 1)),
    np.arctanh: lambda x: (np.log1p(x) - np.log1p(-x)) / 2,
    special.expit: lambda x: 1 / (1 + np.exp(np.minimum(-x, 600.0))),
    special.logit: lambda p: np.log(p / (1 - p)),
    special.ndtr: lambda x: np.exp(_log_ndtr(x)),
    special.log_ndtr: _log_ndtr,
    special.gammaln: _log_gamma,
}


def simplified(graph: Graph, values: Iterable[Value]) -> dict[Value, Value]:
    """What stands for each of these values and their ancestors, once no function is one of `SPELLINGS`."""
    found: dict[Value, Value] = {}

    def visit(roots: Iterable[Value]) -> None:
        for node in ancestors(roots, lambda node: bool(node.arguments) and node not in found):
            arguments = [found.get(argument, argument) for argument in node.arguments]
            if node.function in SPELLINGS:
                spelled = SPELLINGS[node.function](*(Symbol(graph, value) for value in arguments)).value
                visit([spelled])
                found[node] = found.get(spelled, spelled)
            else:
                found[node] = graph.apply(node.function, *arguments)

    visit(values)
    return found
