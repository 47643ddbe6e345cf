"""nlme's variance functions (Pinheiro and Bates 2000, section 5.2).

In each stratum the log of a row's relative standard deviation is a parameter times a feature: 1 for
`varIdent`, `log|v|` for `varPower`, and v for `varExp`. `varFixed` is `varPower` at one half.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gam_core import Factor, InputError
from gam_core.covariates import Frame, categorical, numeric
from gam_core.errors import suggest
from jaxgam.annotations import Context
from jaxgam.checks import choose
from jaxgam.design.variables import group_key
from jaxgam.formula.nlme import split_form, structure_call
from jaxgam.formula.syntax import Call, Node, deparse, parse

KINDS = ("varIdent", "varPower", "varExp", "varFixed")
FITTED = "fitted(.)"


@dataclass(frozen=True, eq=False)
class VarianceFunction:
    """Once bound, it has a parameter in `values` for each of `levels`. The first `n_held` are not estimated.

    `given` are the user's values, for the strata that are `named` or else for all. The feature is measured
    from its `centres`, its mean and spread, so that the scale stays that of a typical row.
    """

    kind: str
    covariate: str | None
    strata: tuple[str, ...]
    given: tuple[float, ...] = ()
    named: tuple[str, ...] = ()
    fixed: bool = False
    n_held: int = 0
    levels: tuple[str, ...] = ()
    values: tuple[float, ...] = ()
    centres: tuple[float, float] = (0.0, 1.0)

    @property
    def variables(self) -> tuple[str, ...]:
        return (
            *([self.covariate] if self.covariate not in (None, FITTED) else []),
            *map(group_key, self.strata),
        )

    @property
    def n_free(self) -> int:
        return len(self.levels) - self.n_held

    def _labels(self, frame: Frame, n: int) -> Factor:
        codes, labels = np.zeros(n, dtype=int), [""]
        for name in self.strata:
            factor = categorical(frame[group_key(name)])
            cells, codes = np.unique(codes * len(factor.levels) + factor.codes, return_inverse=True)
            pairs = (divmod(cell, len(factor.levels)) for cell in cells.tolist())
            labels = [f"{labels[a]}*{factor.levels[b]}" if labels[a] else factor.levels[b] for a, b in pairs]
        return Factor(codes, tuple(labels))

    def feature(self, frame: Frame, fitted: np.ndarray) -> np.ndarray:
        if self.covariate is None:
            return np.ones(len(fitted))
        v = fitted if self.covariate == FITTED else frame[self.covariate]
        if isinstance(v, Factor) or v.ndim > 1:
            raise InputError(
                f"{self.kind} needs one number a row, which {self.covariate} is not. Strata go after the bar."
            )
        if self.kind != "varExp" and not (v > 0 if self.kind == "varFixed" else numeric(v) != 0).all():
            raise InputError(
                f"{self.kind} gives no variance where {self.covariate} is {v.min() if v.all() else 0:g}."
            )
        return v if self.kind == "varExp" else np.log(np.abs(v))

    def _by_level(self, levels: tuple[str, ...]) -> dict[str, float]:
        """The user's values. Under `varIdent` they are ratios to a stratum that has none."""
        ratios = self.kind == "varIdent"
        for name in set(self.named) - set(levels):
            raise InputError(f"{self.kind} names {name!r}, which is no stratum. {suggest(name, levels)}")
        names, most = self.named or (levels[ratios:] if self.given else ()), len(levels) - ratios
        if len(self.given) not in (1, len(names)) or len(names) > most:
            raise InputError(f"{self.kind} needs one value, or {most}, or values named by their strata.")
        if ratios and min(self.given, default=1) <= 0:
            raise InputError("The values of varIdent must be positive.")
        return dict(zip(names, np.broadcast_to(np.log(self.given) if ratios else self.given, len(names))))

    def bind(self, frame: Frame, fitted: np.ndarray) -> "VarianceFunction":
        levels, feature = self._labels(frame, len(fitted)).levels, self.feature(frame, fitted)
        ratios, given = self.kind == "varIdent", self._by_level(levels)
        if not (len(levels) > 1 if ratios else self.fixed or np.ptp(feature)):
            needs = "two or more strata" if ratios else "a covariate that varies"
            raise InputError(f"{self.kind} has nothing to estimate: it needs {needs}.")
        held = [*[level for level in levels if level not in given][:ratios], *(given if self.fixed else ())]
        levels = tuple(dict.fromkeys([*held, *levels]))
        return replace(
            self,
            levels=levels,
            n_held=len(held),
            values=tuple(float(given.get(level, 0.0)) for level in levels),
            centres=(0.0, 1.0) if ratios else (float(feature.mean()), float(feature.std()) or 1.0),
        )

    @property
    def log_unit(self) -> float:
        return float(np.mean(self.values)) * self.centres[0]

    def log_sd(self, frame: Frame, fitted: np.ndarray) -> np.ndarray:
        codes = self._labels(frame, len(fitted)).codes_in(self.levels)
        if (codes < 0).any():
            raise InputError(f"{self.kind} has no variance for a new level of {', '.join(self.strata)}.")
        return np.take(self.values, codes) * self.feature(frame, fitted) - self.log_unit

    def reported(self) -> Iterator[tuple[str, float]]:
        name = {"varIdent": "", "varPower": "power", "varExp": "expon"}.get(self.kind)
        for level, value in zip(self.levels, self.values) if name is not None else ():
            yield f"{name} {level}".strip(), value if name else float(np.exp(value))


@dataclass(frozen=True, eq=False)
class Variances:
    """The product of some variance functions, and the user's `text` for it."""

    text: str
    parts: tuple[VarianceFunction, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.variables)

    @property
    def follows_fit(self) -> bool:
        return any(part.covariate == FITTED for part in self.parts)

    @property
    def unit(self) -> float:
        """The relative standard deviation, as nlme measures it, of a row of weight 1 here."""
        return float(np.exp(sum(part.log_unit for part in self.parts)))

    @property
    def x(self) -> np.ndarray:
        """The free parameters, in units of their features' spreads."""
        return np.array(
            [
                v * part.centres[1]
                for part in self.parts
                for v in part.values[len(part.values) - part.n_free :]
            ]
        )

    def at(self, x: np.ndarray) -> "Variances":
        pieces = np.split(x, np.cumsum([part.n_free for part in self.parts]))
        parts = (
            replace(
                part, values=(*part.values[: len(part.values) - len(own)], *(own / part.centres[1]).tolist())
            )
            for part, own in zip(self.parts, pieces)
        )
        return replace(self, parts=tuple(parts))

    def bind(self, frame: Frame, fitted: np.ndarray) -> "Variances":
        return replace(self, parts=tuple(part.bind(frame, fitted) for part in self.parts))

    def weights(self, frame: Frame, fitted: np.ndarray) -> np.ndarray:
        return np.exp(-2 * np.sum([part.log_sd(frame, fitted) for part in self.parts], axis=0))

    def reported(self) -> dict[str, float]:
        numbered = len(self.parts) > 1
        return {
            f"{j}: " * numbered + name: value
            for j, part in enumerate(self.parts, 1)
            for name, value in part.reported()
        }


def read_variances(weights: object, context: Context) -> Variances | None:
    """None unless `weights` is a call such as `varPower(form=~x)`, or nlme's `~x` for `varFixed`."""
    if not isinstance(weights, str) or not (
        weights.lstrip().startswith("~") or (weights.lstrip().startswith("var") and "(" in weights)
    ):
        return None
    node = parse(weights)
    combined = node.arguments if isinstance(node, Call) and node.function == "varComb" else (node,)
    return Variances(deparse(node), tuple(_read_function(part, context) for part in combined))


def _read_function(node: Node, context: Context) -> VarianceFunction:
    if isinstance(node, Call) and node.function == "~":
        name, given = "varFixed", {"form": deparse(node)}
    else:
        name, given = structure_call(node, context, "A variance function", "varPower(form=~x)")
    kind = choose("The variance function", name, KINDS)
    if (
        given.keys() - ({"form"} if kind == "varFixed" else {"form", "value", "fixed"})
        or {"value", "fixed"} <= given.keys()
    ):
        rest = "nothing else" if kind == "varFixed" else "either a value to start from or a fixed one"
        raise InputError(f"{kind} takes a form, and {rest}.")
    covariates, groups = split_form(parse(given.get("form", "~1" if kind == "varIdent" else f"~{FITTED}")))
    if len(covariates) != (kind != "varIdent"):
        raise InputError(
            f"The form of {kind} must be {'~ 1 | g' if kind == 'varIdent' else '~ v, or ~ v | g'}."
        )
    values = 0.5 if kind == "varFixed" else given.get("fixed", given.get("value", ()))
    named = tuple(values) if isinstance(values, Mapping) else ()
    try:
        numbers = np.array(list(values.values()) if named else values, dtype=float).ravel()
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        raise InputError(f"The values of {kind} must be numbers.")
    strata = tuple(name for group in groups for name in group.split(" * "))
    return VarianceFunction(
        kind,
        next(iter(covariates), None),
        strata,
        tuple(numbers.tolist()),
        tuple(map(str, named)),
        kind == "varFixed" or "fixed" in given,
    )
