"""What each command does."""

import json
import sys
from argparse import Namespace
from pathlib import Path

import pandas as pd

from gam_core import InputError
from jaxgam.atomic import replacing
from jaxgam.data.column_types import Reading
from jaxgam.data.read import read_leniently
from jaxgam.data.source import Source
from jaxgam.export.predictions import prediction_table
from jaxgam.export.writing import write_tables, write_text
from jaxgam.fitted.scenario import Scenario
from jaxgam.installed import plugin_rows
from jaxgam.models.gam import gam
from jaxgam.models.load import load

PICTURES = (".png", ".pdf", ".svg")


def fit(options: Namespace) -> None:
    _check_targets([options.data], [options.plot, options.save])
    if options.plot and Path(options.plot).suffix.lower() not in PICTURES:
        raise InputError(f"--plot writes {', '.join(PICTURES)} files, not {options.plot}.")
    model = gam(
        _split_formulas(options.formula),
        _read(options),
        options.family,
        method=options.method or "REML",
        weights=options.weights,
    )
    summary = model.summary()
    if options.save:
        model.save(options.save)
    print(json.dumps(summary.to_dict(), indent=2, allow_nan=False) if options.json else summary)
    if options.plot:
        import matplotlib

        matplotlib.use("Agg")
        figure = model.plot()[0]
        with replacing(options.plot) as temporary:
            figure.savefig(temporary, dpi=110)


def predict(options: Namespace) -> None:
    _check_targets([options.data, options.model], [options.output])
    scenario = Scenario(load(options.model)._fit, _read(options), allow_new_levels=options.allow_new_levels)
    table = prediction_table(scenario, options.type, options.se)
    if options.output:
        write_tables([table], options.output)
    else:
        write_text(table, sys.stdout)


def plugins(options: Namespace) -> None:
    rows = [("kind", "name", "package"), *plugin_rows()]
    width = max(len(name) for _, name, _ in rows)
    for kind, name, package in rows:
        print(f"{kind:8} {name:{width}}  {package}")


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


def _read(options: Namespace) -> Source | pd.DataFrame:
    given = {name: getattr(options, name) for name in Reading._fields}
    given["delimiter"] = "\t" if given["delimiter"] == r"\t" else given["delimiter"]
    return read_leniently(options.data, Reading(**given))


def _check_targets(inputs: list[str], outputs: list[str | None]) -> None:
    """Refuse before any work is done, so that no input is overwritten and no long fit is lost."""
    taken = [Path(name).expanduser().resolve() for name in inputs]
    for name in filter(None, outputs):
        target = Path(name).expanduser().resolve()
        if target in taken:
            raise InputError(f"{name} is already an input or an output of this command. Choose another name.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {name}: its folder does not exist.")
        taken.append(target)
