"""Freezing a term such as `(x | g)`: its levels, its effects, and the structure of their covariance."""

import inspect
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gam_core import Factor, InputError, registry, warn
from gam_core.covariances import Markov
from gam_core.covariances.linear import Unstructured
from gam_core.covariates import categorical
from gam_core.errors import suggest
from gam_core.problem import Rows
from gam_core.protocols.covariance import Covariance
from jaxgam.design.parametric import marked
from jaxgam.design.parametric_setup import freeze_parametric
from jaxgam.design.random_term import GroupedTerm, cell_of, effect_levels
from jaxgam.design.serial_term import SerialTerm
from jaxgam.design.variables import group_key
from jaxgam.formula.terms import STRUCTURED, Parametric, RandomTerm

MAX_UNSTRUCTURED = 30
MAX_STRUCTURED = 64
"""The most effects for each level whose covariance has a dense factor."""
LONG_SERIES = 12
"""With more times than this, a tridiagonal precision is quicker than a dense factor."""


def freeze_random(term: RandomTerm, rows: Rows, suffix: str = "") -> GroupedTerm:
    frame, label = rows.sample().frame, marked(_label(term), suffix)
    levels = tuple(categorical(frame[group_key(factor)]).levels for factor in term.group)
    cells = cell_of(frame, term.group, levels)
    cells = np.flatnonzero(np.bincount(cells)) if len(levels) == 1 else np.sort(pd.unique(cells))
    if len(levels) > 1 and not rows.in_memory:  # a sample has every level, but not every combination
        cells = rows.fold(
            1 << 17, lambda block: np.unique(cell_of(block.frame, term.group, levels)), np.union1d
        )
    covariance, (time, *more) = None, [name for own in term.effects.terms for name in own] or [""]
    if term.structure and not (more or term.effects.intercept) and isinstance(times := frame[time], Factor):
        covariance = _create(term, times.levels, label)
        if isinstance(covariance, Markov) and covariance.hom and covariance.size > LONG_SERIES:
            constant = freeze_parametric(Parametric(True, ()), rows, suffix=suffix)
            parts = label, term.group, levels, cells, constant, np.eye(1), term.structure, term.arguments
            return SerialTerm(*parts, time, times.levels)
        _refuse_many(term, covariance.size, label)
    effects = freeze_parametric(
        term.effects, rows, suffix=suffix, penalized=None if term.structure else (), dense=True
    )
    _refuse_many(term, effects.n_coef, label)
    if term.structure:
        covariance = covariance or _create(term, effect_levels(effects), label)
    if covariance and covariance.own_units:
        sizes = np.sqrt(np.square(effects.matrix(frame, rows.sample().n)).mean(axis=0))
        effects = replace(effects, whiten=np.diag(1 / np.where(sizes > 0, sizes, 1.0)))
    if len(cells) < 2 and not (covariance and len(covariance.roles) < covariance.size):
        raise InputError(
            f"{label}: {':'.join(term.group)} has one level in the rows used, and a random effect needs two "
            "or more."
        )
    factor = np.eye(effects.n_coef)
    return GroupedTerm(label, term.group, levels, cells, effects, factor, term.structure, term.arguments)


def _label(term: RandomTerm) -> str:
    left = " + ".join(["1" if term.effects.intercept else "0", *map(":".join, term.effects.terms)])
    group = ":".join(term.group)
    if term.structure in STRUCTURED:
        return f"({term.structure}({left}) | {group})"
    return f"{term.structure or ''}({left} | {group})"


def _create(term: RandomTerm, levels: Sequence[str], label: str) -> Covariance:
    kind, arguments = registry.get("covariance", term.structure or "us"), dict(term.arguments)
    named = list(inspect.signature(kind.create).parameters.values())[1:]
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in named):
        named = list(inspect.signature(kind).parameters.values())[1:]
    known = [parameter.name for parameter in named]
    for name in arguments.keys() - set(known):
        raise InputError(f"{label} has no argument {name!r}. {suggest(name, known) if known else ''}".strip())
    if not isinstance(arguments.get("hom", False), bool):
        raise InputError(f"{label}: hom must be TRUE or FALSE, not {arguments['hom']!r}.")
    if len(levels) == 1 and issubclass(kind, Markov):
        raise InputError(
            f"{label} has one effect for each level, and so no series. Give the times as a factor, as in "
            f"{term.structure}(0 + factor(time) | g)."
        )
    covariance = kind.create(levels, **arguments) if len(levels) > 1 else Unstructured(1)
    if message := covariance.caution(levels):
        warn(message)
    return covariance


def _refuse_many(term: RandomTerm, count: int, label: str) -> None:
    most = MAX_STRUCTURED if term.structure else MAX_UNSTRUCTURED
    if not 0 < count <= most:
        raise InputError(
            f"{label} has {count:,} effects for each level; it may have 1 to {most}. Try (1 | a:b), or for a "
            "long series ar1(0 + time | g)."
        )
