"""A parsed formula. A variable is known by its text as R prints it, such as `x` or `I(x^0.5)`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxgam.formula.contrasts import Contrast

STRUCTURED = ("pdIdent", "pdDiag", "pdCompSymm")
"""nlme's covariance structures, which stand before the bar."""


@dataclass(frozen=True)
class Parametric:
    """Ordinary terms in R's order. Each is the tuple of the variables that interact in it.

    Once the variables are evaluated, `contrasts` has what `C()` asks of a factor, and `columns` the names
    of a matrix's columns, where it has any.
    """

    intercept: bool
    terms: tuple[tuple[str, ...], ...]
    contrasts: Mapping[str, Contrast] = field(default_factory=dict)
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class SmoothCall:
    """A call of `s`, `te`, `ti` or `t2`.

    `arguments` holds the other named arguments, evaluated: R's vectors as tuples (one value as a scalar,
    whole numbers as int), named lists as dicts, other lists as lists, and `context` objects as given.
    `pending` has the text of those that wait for the data, such as `pc=median(x)`.
    """

    function: str
    variables: tuple[str, ...]
    by: str | None = None
    arguments: Mapping[str, Any] = field(default_factory=dict)
    pending: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class RandomTerm:
    """`(effects | group)`, once `/` and `||` are expanded. `group` lists the factors that interact.

    `structure` names the covariance, if it is not a general one, and `arguments` are those of its call.
    """

    effects: Parametric
    group: tuple[str, ...]
    structure: str | None = None
    arguments: tuple[tuple[str, Any], ...] = ()


@dataclass(frozen=True)
class Formula:
    """One linear predictor. `offsets` holds the variable inside each `offset()`.

    Or, as in `1 + 2 ~ s(x)`, terms that are `shared` by the predictors at these positions, from 0.
    """

    text: str
    response: str | None
    parametric: Parametric
    smooths: tuple[SmoothCall, ...] = ()
    random: tuple[RandomTerm, ...] = ()
    offsets: tuple[str, ...] = ()
    shared: tuple[int, ...] = ()
