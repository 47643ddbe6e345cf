"""What each command does."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from gam_core import InputError

PICTURES = (".png", ".pdf", ".svg")


def fit(options: Namespace) -> None:
    from jaxgam.models.gam import gam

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

        from jaxgam.io.atomic import replacing

        matplotlib.use("Agg")
        figure = model.plot()[0]
        with replacing(options.plot) as temporary:
            figure.savefig(temporary, dpi=110)


def predict(options: Namespace) -> None:
    from jaxgam.io.model_file import load
    from jaxgam.io.predictions import prediction_table
    from jaxgam.io.writing import write_tables, write_text

    _check_targets([options.data, options.model], [options.output])
    model = load(options.model)
    table = prediction_table(
        model, _read(options), options.type, options.se, allow_new_levels=options.allow_new_levels
    )
    if options.output:
        write_tables([table], options.output)
    else:
        write_text(table, sys.stdout)


def plugins(options: Namespace) -> None:
    from jaxgam.installed import plugin_rows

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


def _read(options: Namespace) -> Any:
    from jaxgam.data.column_types import Reading
    from jaxgam.data.read import read_leniently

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
