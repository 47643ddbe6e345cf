"""R's `update`: the same call again, with some changes."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gam_core import InputError
from jaxgam.annotations import Data, Formulas, PerRow
from jaxgam.checks import refuse_unknown
from jaxgam.data.containers import open_data
from jaxgam.data.table import Table
from jaxgam.design.frame import column_words
from jaxgam.design.variables import beside, read_argument
from jaxgam.fitted.inputs import origin_of
from jaxgam.formula.evaluate import Evaluator
from jaxgam.formula.objects import as_text
from jaxgam.formula.parse import update_formula
from jaxgam.values.vectors import as_number

BY_ROW = ("weights", "offset", "ar_start")


def refit(
    model: Any, formula: Formulas | None, data: "Data | None", subset: PerRow, changes: Mapping[str, Any]
) -> Any:
    fit, options, formula = model._fit, _options(model), as_text(formula)
    if data is None:
        data, options["weights"], options["offset"] = origin_of(fit)
    else:
        options |= {name: getattr(fit.variables, name) for name in ("weights", "offset")}
        for name in BY_ROW:
            given = options.get(name)
            if name not in changes and given is not None and not (isinstance(given, str) and given):
                raise InputError(f"The fit was given {name} as an array. Give {name}= for the new data too.")
    if fit.variances is not None:
        options["weights"] = fit.variances.text
    refuse_unknown({name: 0 for name in changes if name not in options}, model.refit)
    options |= changes
    words = column_words(formula or (), options["context"], *map(options.get, BY_ROW))
    words += column_words(subset, options["context"]) if isinstance(subset, str) else []
    source = open_data(data).spelt_as([*fit.variables.inputs, *words])
    arguments = [given for name in BY_ROW if isinstance(given := options.get(name), str)]
    options["formula"] = _updated(model.formula, formula, [n for n in source.names if n not in arguments])
    if subset is not None:
        if options.get("nei") is not None:
            raise InputError(
                "nei names the rows of the first fit. Give the smaller table as data=, with its own nei."
            )
        table = source.read(source.names)
        rows = _chosen(table, subset, beside(table, options["context"] or {}))
        for name in BY_ROW:
            if not isinstance(given := options.get(name), str | None):
                options[name] = read_argument(table, given, name)[rows]
        by_row = {
            name: given.iloc[rows] if isinstance(given, pd.Series | pd.DataFrame) else np.asarray(given)[rows]
            for name, given in beside(table, options["context"] or {}).items()
            if isinstance(given, np.ndarray | pd.Series | pd.DataFrame)
            and np.ndim(given) > 0
            and len(given) == table.n_rows
        }
        source, options["context"] = table.take(rows), options["context"] and {**options["context"], **by_row}
    weights, offset = options.pop("weights"), options.pop("offset")
    return type(model)(**options).fit(source, weights, offset)


def _options(model: Any) -> dict[str, Any]:
    """What its constructor takes, as it was given."""
    names: list[str] = []
    for cls in (cls for cls in type(model).__mro__ if "__init__" in vars(cls)):
        parameters = list(inspect.signature(vars(cls)["__init__"]).parameters.values())[1:]
        names += [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        if not any(p.kind == p.VAR_KEYWORD for p in parameters):
            break
    names = [name for name in names if name not in model._fixed_options]
    return {name: getattr(model, "given_contrasts" if name == "contrasts" else name) for name in names}


def _updated(old: Formulas, new: Formulas | None, columns: list[str]) -> Formulas:
    if new is None:
        return old
    before, after = ([part] if isinstance(part, str) else list(part) for part in (old, new))
    if not all(isinstance(text, str) for text in after):
        raise InputError(f"formula must be text such as '. ~ . + x', or a list of those; not {new!r}.")
    texts = [update_formula(a, b, columns) for a, b in zip(before, after)]
    texts += before[1:] if isinstance(new, str) else after[len(before) :]
    return texts if len(texts) > 1 else texts[0]


def _chosen(table: Table, subset: Any, context: Mapping[str, object]) -> np.ndarray:
    """As in R, a row for which it is missing is left out."""
    if isinstance(subset, str):
        flags = as_number(Evaluator(table.names, table.column, table.n_rows, context, {}).variable(subset))
    else:
        flags = read_argument(table, subset, "subset")
    if flags.ndim != 1 or not np.isin(flags[~np.isnan(flags)], (0, 1)).all() or not (flags == 1).any():
        raise InputError("subset must be true or false for each row, and true for some, such as 'age > 8'.")
    return np.flatnonzero(flags == 1)
