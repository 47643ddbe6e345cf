"""An expression as a JAX function, and the encoder of its input."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from gam_core import GAMWarning, InputError, Smooth
from gam_core.derivatives.graph import Node, Value, ancestors
from gam_core.errors import suggest
from jaxgam.annotations import Data
from jaxgam.design.variables import POPULATION, ColumnType, Variables, read_argument
from jaxgam.fitted.scenario import Scenario
from jaxgam.scoring.expression import Cell, Expression, Input, Lookup, Pieces, Surface, pick, refuse, total
from jaxgam.scoring.lowering import lower
from jaxgam.values.levels import align
from jaxgam.values.vectors import as_number, on_levels

MOST_EXACT = 20_000
SUM_RUN = 32
SURFACE_ROWS = 2048
"""A surface has a kernel value for each row and knot, so it is evaluated in batches."""

Encoder = Callable[[Data], dict[str, np.ndarray]]


def to_jax(scenario: Scenario, pred_type: str, offset: str | None) -> tuple[Callable[..., Any], Encoder]:
    """See `Model.to_jax`."""
    expression = lower(scenario, pred_type, offset, MOST_EXACT, _runs_in_jax)
    keys = _keys(expression.inputs)
    function = _compile(expression, keys, by_name=pred_type == "terms")
    vars(function)["approximations"] = [str(found) for found in expression.approximations]
    return function, partial(
        _encode, scenario.fit.variables, {keys[n]: own for n, own in expression.inputs.items()}
    )


def _runs_in_jax(smooth: Smooth, n_covariates: int) -> bool:
    try:
        jax.eval_shape(
            deepcopy(smooth).basis, [jax.ShapeDtypeStruct((2,), jnp.result_type(float))] * n_covariates
        )
    except (TypeError, AttributeError, IndexError, ValueError):
        return False
    return True


def _keys(inputs: Mapping[Node, Input]) -> dict[Node, str]:
    """Codes are never under the name of a column of numbers, where numbers could be taken for them."""
    keys: dict[Node, str] = {}
    for node, own in inputs.items():
        key = own.column if own.levels is None or own.kind == "factor" else f"factor({own.column})"
        keys[node] = f"{key} {len(keys)}" if key in keys.values() else key
    return keys


def _encode(variables: Variables, inputs: Mapping[str, Input], data: Data) -> dict[str, np.ndarray]:
    table, columns = variables.table(data, *(own.column for own in inputs.values())), {}
    for key, own in inputs.items():
        if own.column not in table.names:
            hint = suggest(own.column, table.names)
            raise InputError(f"The data has no column {own.column!r}, which the model needs. {hint}")
        if own.column not in variables.columns:
            columns[key] = read_argument(table, own.column, "offset")
            continue
        values, kind = table.column(own.column), variables.columns[own.column]
        if own.levels is None:
            columns[key] = np.array(as_number(kind.conform(values, own.column)))
            continue
        kind = (
            ColumnType("factor", levels=own.levels) if POPULATION in getattr(values, "levels", ()) else kind
        )
        known = (*own.levels, *[POPULATION] * (POPULATION not in own.levels))
        factor = align(on_levels(kind.conform(values, own.column), own.levels, False), known, False)
        if len(factor.levels) > len(known) and not own.open:
            raise InputError(
                f"{own.column} has the level {factor.levels[len(known)]!r}, which the fit did not see. For a "
                "random effect, to_jax(allow_new_levels=True) gives the population level."
            )
        columns[key] = np.minimum(factor.codes, len(own.levels)).astype(np.int32)
    return columns or {"row": np.arange(table.n_rows)}  # a constant prediction still needs a length


def _compile(expression: Expression, keys: Mapping[Node, str], by_name: bool) -> Callable[..., Any]:
    outputs, inputs = expression.outputs, expression.inputs
    steps = [(n, _in_jax(n.function)) for n in ancestors(outputs.values(), lambda node: bool(node.arguments))]

    @jax.jit
    def run(columns: Mapping[str, Any]) -> list[Any]:
        held: dict[Value, Any] = {node: _read(columns, keys[node], own) for node, own in inputs.items()}
        shape = jnp.broadcast_shapes(*(jnp.shape(column) for column in (held or columns).values()))
        for node, function in steps:
            held[node] = function(*(held.get(argument, argument) for argument in node.arguments))
        return [jnp.broadcast_to(held.get(value, value), shape) for value in outputs.values()]

    def score(columns: Mapping[str, Any]) -> Any:
        """The model's predictions, from the arrays that `encode` gives."""
        if not jax.config.jax_enable_x64:
            warnings.warn(
                "JAX is in single precision, so these predictions have about five correct digits, and fewer "
                "for covariates far from zero. For all of them, call inside `with jax.enable_x64():`.",
                GAMWarning,
                stacklevel=2,
            )
        found = run({key: jnp.asarray(columns[key]) for key in keys.values() or columns if key in columns})
        return (
            dict(zip(outputs, found)) if by_name else found[0] if "" in outputs else jnp.stack(found, axis=-1)
        )

    return score


def _read(columns: Mapping[str, Any], key: str, own: Input) -> Any:
    if key not in columns:
        raise InputError(f"The function needs the array {key!r}. Make its input with encode(table).")
    values = jnp.asarray(columns[key], float)
    return (
        values
        if own.levels is None
        else jnp.where((values < 0) | (values > len(own.levels)), jnp.nan, values)
    )


def _unless_missing(found: Any, *operands: Any) -> Any:
    return jnp.where(reduce(jnp.logical_or, map(jnp.isnan, operands)), jnp.nan, found)


def _index(position: Any) -> Any:
    return jnp.nan_to_num(position).astype(int)


def _look_up(table: Lookup, position: Any) -> Any:
    return _unless_missing(jnp.asarray(table.values)[_index(position)], position)


def _cell(cell: Cell, *positions: Any) -> Any:
    if np.prod(cell.shape, dtype=float) > jnp.iinfo(jnp.result_type(int)).max:
        raise InputError("The model's groups have so many combinations that they need jax.enable_x64().")
    place, nowhere, cells = 0, False, jnp.asarray(cell.cells)
    for position, size in zip(positions, cell.shape):
        place, nowhere = place * size + _index(position), nowhere | (position == size)
    index = jnp.minimum(jnp.searchsorted(cells, place), len(cells) - 1)
    found = jnp.where(cells[index] == place, index, len(cells) if cell.open else jnp.nan)
    return _unless_missing(jnp.where(nowhere, len(cells), found), *positions)


def _pieces(pieces: Pieces, x: Any) -> Any:
    side = "left" if pieces.closed_above else "right"
    piece = jnp.searchsorted(jnp.asarray(pieces.breaks), x, side) if len(pieces.breaks) else _index(0 * x)
    t, coefficients = x - jnp.asarray(pieces.origins)[piece], jnp.asarray(pieces.coefficients)[piece]
    value = coefficients[..., -1]
    for power in reversed(range(coefficients.shape[-1] - 1)):
        value = value * t + coefficients[..., power]
    return _unless_missing(value, x)


def _surface(surface: Surface, *covariates: Any) -> Any:
    def columns(values: Sequence[Any]) -> Any:
        return surface.smooth.basis(values) @ surface.matrix

    covariates = tuple(jnp.broadcast_arrays(*covariates))
    flat: Sequence[Any] = [x.ravel() for x in covariates]
    if isinstance(flat[0].size, int) and flat[0].size > SURFACE_ROWS:
        found = jax.lax.map(lambda row: columns([x[None] for x in row])[0], flat, batch_size=SURFACE_ROWS)
    else:
        found = columns(flat)
    return _unless_missing(
        found.reshape(*covariates[0].shape, found.shape[-1]), *(x[..., None] for x in covariates)
    )


def _connective(decisive: bool, a: Any, b: Any) -> Any:
    decided = ((a != 0) == decisive) & ~jnp.isnan(a) | ((b != 0) == decisive) & ~jnp.isnan(b)
    return jnp.where(decided, float(decisive), _unless_missing(float(not decisive), a, b))


def _total(*values: Any) -> Any:
    """A long sum ends in a product with ones. Fused into one loop, it would exhaust the compiler's memory."""
    if len(values) <= SUM_RUN:
        return total(*values)
    runs = jnp.broadcast_arrays(*(total(*values[j : j + SUM_RUN]) for j in range(0, len(values), SUM_RUN)))
    return jnp.matmul(jnp.stack(runs, axis=-1), jnp.ones(len(runs)), precision="highest")


def _divide(a: Any, b: Any) -> Any:
    """The compiler would multiply by a constant's rounded reciprocal, and `floor(49 / 49)` would be 0."""
    return _within_domain(jnp.divide, a, jax.lax.optimization_barrier(jnp.asarray(b, float)))


def _within_domain(function: Callable[..., Any], *operands: Any) -> Any:
    """Where it is not finite, it has no gradient to spoil the other branch of an `ifelse`."""
    plain = jax.lax.stop_gradient(function(*operands))
    finite = jnp.isfinite(plain)
    safe = (x if isinstance(x, float) else jnp.where(finite, x, 0.5) for x in operands)
    return jnp.where(finite, function(*safe), plain)


OURS: dict[type, Callable[..., Any]] = {Lookup: _look_up, Cell: _cell, Pieces: _pieces, Surface: _surface}
SPELLED: dict[Any, Callable[..., Any]] = {
    pick: pick,
    total: _total,
    np.divide: _divide,
    np.where: lambda test, yes, no: _unless_missing(jnp.where(test != 0, yes, no), test),
    np.logical_and: partial(_connective, False),
    np.logical_or: partial(_connective, True),
    np.isnan: lambda x: jnp.isnan(x).astype(float),
}


def _in_jax(function: Any) -> Callable[..., Any]:
    if type(function) in OURS:
        # Each trace has its own copy: JAX remembers an array by its identity, in the precision of its first
        # use.
        return lambda *values: OURS[type(function)](deepcopy(function), *values)
    if function in SPELLED:
        return SPELLED[function]
    name = getattr(function, "__name__", "")
    twin = getattr(jnp, name, None) or getattr(special, name.replace("psi", "digamma"), None)
    if twin is None or not isinstance(function, np.ufunc):
        refuse(
            f"The function {name}", "JAX has none like it. Compute it as a column, or use pred_type='link'"
        )
    if function(*[1.0] * function.nin).dtype == bool:
        return lambda *operands: _unless_missing(twin(*operands), *operands)
    return (
        twin if function in (np.add, np.subtract, np.multiply, np.negative) else partial(_within_domain, twin)
    )
