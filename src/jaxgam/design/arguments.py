"""The arguments of a term that wait for the data: summaries, contrasts, and points in time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gam_core import InputError
from gam_core.errors import suggest
from jaxgam.annotations import Contrasts
from jaxgam.data.table import own
from jaxgam.design.variables import column_key
from jaxgam.formula.contrasts import given_contrast, read_contrast
from jaxgam.formula.evaluate import Evaluator
from jaxgam.formula.syntax import Call, parse
from jaxgam.formula.terms import Formula, Parametric, SmoothCall
from jaxgam.values.read import read_dates, read_time

Times = Mapping[str, tuple[str, float]]


def complete_formula(formula: Formula, evaluator: Evaluator, times: Times) -> Formula:
    """`evaluator` has computed every variable, and `times` has the kind and unit of those that are times."""
    return replace(
        formula,
        parametric=_complete_parametric(formula.parametric, evaluator),
        smooths=tuple(_complete_smooth(call, evaluator, times) for call in formula.smooths),
        random=tuple(replace(t, effects=_complete_parametric(t.effects, evaluator)) for t in formula.random),
    )


def _complete_parametric(part: Parametric, evaluator: Evaluator) -> Parametric:
    contrasts, columns = {}, {}
    for name in {name for term in part.terms for name in term}:
        node = parse(name)
        if isinstance(node, Call) and node.function == "C" and not callable(evaluator.context.get("C")):
            contrasts[name] = read_contrast(node, evaluator.context)
        if "columns" in evaluator.memory.get(name, {}):
            columns[name] = tuple(evaluator.memory[name]["columns"])
    return replace(part, contrasts=contrasts, columns=columns)


def _complete_smooth(call: SmoothCall, evaluator: Evaluator, times: Times) -> SmoothCall:
    arguments = own(call.arguments)
    arguments |= {name: replace(evaluator, memory={}).argument(text) for name, text in call.pending.items()}
    point = arguments.get("pc")
    if point is not None and (times.keys() & set(call.variables) or read_time(point) is not None):
        if isinstance(point, Mapping):
            point = [point.get(name) for name in call.variables]
        values = point if isinstance(point, list | tuple) else [point]
        arguments["pc"] = tuple(
            number
            for name, value in zip(call.variables, values)
            for number in on_scale_of(name, value, times, "pc").tolist()
        ) + tuple(values[len(call.variables) :])
    return replace(call, arguments=arguments, pending={})


def on_scale_of(variable: str, values: ArrayLike, times: Times, role: str) -> np.ndarray:
    """Numbers, dates or durations, as the numbers that `variable` has."""
    (kind, unit), time = times.get(variable, ("number", 1.0)), read_time(values)
    try:
        if time is None and kind == "date" and all(isinstance(value, str) for value in np.ravel(values)):
            time = read_dates(values)
        if time is None:
            return np.array(values, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{role} for {variable} must be {kind}s.") from None
    if time.kind != kind:
        raise InputError(f"{role} for {variable} must be {kind}s, as it is, and not {time.kind}s.")
    return np.ravel(time.in_unit(unit).numbers)


def with_contrasts(
    formulas: Sequence[Formula], given: Contrasts, levels: Mapping[str, Sequence[str]]
) -> tuple[Formula, ...]:
    """As in R, `contrasts=` overrides `C()`, and leaves random terms alone."""
    if not isinstance(given, Mapping):
        raise InputError(
            "contrasts must be a dict from a factor to a name such as 'contr.sum', or to a matrix."
        )
    factors = {name for part in formulas for term in part.parametric.terms for name in term if name in levels}
    chosen = {}
    for key, value in given.items():
        name = next(
            (
                name
                for name in factors
                if name == column_key(str(key)) or name.replace(" ", "") == str(key).replace(" ", "")
            ),
            None,
        )
        if name is None:
            hint = suggest(key, factors) if factors else "It has none."
            raise InputError(
                f"contrasts names {key!r}, which is no factor among the model's parametric terms. {hint}"
            )
        chosen[name] = given_contrast(value, name, levels[name])
    return tuple(
        replace(part, parametric=replace(part.parametric, contrasts={**part.parametric.contrasts, **chosen}))
        for part in formulas
    )
