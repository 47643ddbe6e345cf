"""What each command does."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from gam_core import InputError
from jaxgam.atomic import local_path, replacing
from jaxgam.checks import UnknownArgument
from jaxgam.data.column_types import Reading
from jaxgam.data.read import read_leniently
from jaxgam.data.table import Table
from jaxgam.design.frame import column_words
from jaxgam.export.predictions import prediction_table
from jaxgam.export.writing import write_tables, write_text
from jaxgam.fitted.scenario import Scenario
from jaxgam.formula.parse import parse_formula
from jaxgam.inference.diagnostics.quantile_checks import warn_of_crossing
from jaxgam.installed import plugin_rows
from jaxgam.models.bam import bam
from jaxgam.models.gam import gam
from jaxgam.models.gamm import gamm
from jaxgam.models.linear import glm, lm
from jaxgam.models.load import load
from jaxgam.models.mixed import glmer, glmer_nb, lmer
from jaxgam.models.model import Model
from jaxgam.models.options import resolve_family
from jaxgam.models.quantiles import Quantiles, qgam
from jaxgam.models.scam import scam

PICTURES = (".png", ".pdf", ".svg")
FUNCTIONS: dict[str, Callable[..., Model | Quantiles]] = {
    f.__name__: f for f in (gam, bam, gamm, lm, glm, lmer, glmer, glmer_nb, scam, qgam)
}
PASSED_ON = (
    "family",
    "method",
    "weights",
    "offset",
    "ziformula",
    "dispformula",
    "random",
    "correlation",
    "discrete",
    "rho",
    "ar_start",
    "nAGQ",
    "qu",
)


def fit(options: Namespace) -> None:
    _check_targets([options.data], [options.plot, options.save])
    _check_picture(options.plot, "--plot")
    formulas = _split_formulas(options.formula)
    parts = [text for text in (options.ziformula, options.dispformula) if text is not None]
    data = _read(
        options, column_words([*formulas, *parts], None, options.weights, options.offset, options.ar_start)
    )
    name = options.model or (
        _usual_model([formulas[0], *parts], options.family) if options.qu is None else "qgam"
    )
    given = {key: value for key in PASSED_ON if (value := getattr(options, key)) is not None}
    if name in ("lm", "lmer") and resolve_family(given.get("family", "gaussian")).quadratic:
        given.pop("family", None)
    if name in ("glm", "glmer"):
        given.setdefault("family", "gaussian")
    try:
        model = FUNCTIONS[name](formulas if len(formulas) > 1 else formulas[0], data, **given)
    except UnknownArgument as error:
        flag = next(key for key in given if f"argument {key!r}" in str(error)).replace("_", "-")
        raise InputError(f"--{flag} does not go with --model {name}.") from None
    if options.save:
        model.save(options.save)
    _print_summary(model, options.json)
    if options.plot:
        _draw(model, options.plot)


def summary(options: Namespace) -> None:
    _print_summary(load(options.model), options.json)


def plot(options: Namespace) -> None:
    _check_targets([options.model], [options.output])
    _check_picture(options.output, "--output")
    _draw(load(options.model), options.output, options.term, options.scale)


def predict(options: Namespace) -> None:
    _check_targets([options.data, options.model], [options.output])
    loaded = load(options.model)
    data = _read(options, next(iter(_members(loaded).values()))._fit.variables.inputs)
    if options.rearrange and (not isinstance(loaded, Quantiles) or options.se or options.type != "response"):
        raise InputError("--rearrange is for a model of several quantiles, without --se or --type.")
    tables = [
        prediction_table(
            Scenario(model._fit, data, allow_new_levels=options.allow_new_levels), options.type, options.se
        ).add_suffix(suffix)
        for suffix, model in _members(loaded).items()
    ]
    table = pd.concat(tables, axis=1)
    if isinstance(loaded, Quantiles) and options.type == "response":
        fits = [f"fit{suffix}" for suffix in _members(loaded)]
        if options.rearrange:
            table[fits] = np.sort(table[fits].to_numpy(), axis=1)
        warn_of_crossing(table[fits].set_axis(list(loaded), axis=1), "rows", "--rearrange")
    if options.output:
        write_tables([table], options.output)
    else:
        write_text(table, sys.stdout)


def export(options: Namespace) -> None:
    _check_targets([options.model], [options.output])
    model = load(options.model)
    if isinstance(model, Quantiles):
        raise InputError("The file has several quantiles, and a query has one. Save each of them by itself.")
    chosen = {name: getattr(options, name) for name in ("exclude", "varying", "allow_new_levels", "keep")}
    query = model.to_sql(options.table, options.sql, options.type, **chosen)
    if not options.output:
        print(query)
        return
    with replacing(options.output) as temporary:
        Path(temporary).write_text(query + "\n", encoding="utf-8")


def plugins(options: Namespace) -> None:
    rows = [("kind", "name", "package"), *plugin_rows()]
    width = max(len(name) for _, name, _ in rows)
    for kind, name, package in rows:
        print(f"{kind:10} {name:{width}}  {package}")


def _usual_model(formulas: list[str], family: str | None) -> str:
    """From the main formula, and those of any extra zeros and dispersion."""
    parsed = [parse_formula(text) for text in formulas]
    if any(part.smooths for part in parsed) or not any(part.random for part in parsed):
        return "gam"
    return "lmer" if resolve_family(family or "gaussian").quadratic and len(formulas) == 1 else "glmer"


def _members(fitted: Model | Quantiles) -> dict[str, Model]:
    """By what their columns of output end in."""
    return (
        {f"_{share:g}": model for share, model in fitted.items()}
        if isinstance(fitted, Quantiles)
        else {"": fitted}
    )


def _print_summary(fitted: Model | Quantiles, as_json: bool) -> None:
    found = [model.summary() for model in _members(fitted).values()]
    if as_json:
        listed = [summary.to_dict() for summary in found]
        print(json.dumps(listed if isinstance(fitted, Quantiles) else listed[0], indent=2, allow_nan=False))
    else:
        print(*found, sep="\n\n")


def _check_picture(path: str | None, flag: str) -> None:
    if path and Path(path).suffix.lower() not in PICTURES:
        raise InputError(f"{flag} writes {', '.join(PICTURES)} files, not {path}.")


def _draw(model: Model | Quantiles, path: str, terms: list[str] | None = None, scale: str = "link") -> None:
    import matplotlib

    matplotlib.use("Agg")
    if isinstance(model, Quantiles) and terms:
        raise InputError("Several quantiles are drawn as one fan, so --term does not go with them.")
    figure = (model.plot_fan() if isinstance(model, Quantiles) else model.plot(terms, scale=scale))[0]
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110)


def _split_formulas(text: str) -> list[str]:
    """At each semicolon that is not inside quotes or backticks."""
    parts, quote = [""], ""
    for character in text:
        if character == ";" and not quote:
            parts.append("")
            continue
        if character in "`'\"" and quote in ("", character):
            quote = "" if quote else character
        parts[-1] += character
    return [part for part in parts if part.strip()] or [text]


def _read(options: Namespace, wanted: Collection[str]) -> Table:
    given = {name: getattr(options, name) for name in Reading._fields}
    given["delimiter"] = "\t" if given["delimiter"] == r"\t" else given["delimiter"]
    return read_leniently(options.data, Reading(**given), wanted)


def _check_targets(inputs: list[str], outputs: list[str | None]) -> None:
    """Refuse before any work is done, so that no input is overwritten and no long fit is lost."""
    taken = []
    for name in inputs:
        with suppress(InputError):  # an input on another machine cannot be overwritten
            taken.append(local_path(name))
    for name in filter(None, outputs):
        target = local_path(name)
        if target in taken:
            raise InputError(f"{name} is already an input or an output of this command. Choose another name.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {name}: its folder does not exist.")
        taken.append(target)
