"""The command line's arguments and help."""

import argparse

from jaxgam.version import __version__

EXAMPLES = """examples:
  jaxgam fit "Ozone ~ s(Wind) + s(Temp)" air.csv --family "Gamma(link=log)" --plot air.png --save air.gam
  jaxgam fit "accel ~ s(times); ~ s(times)" crash.csv --family gaulss
  jaxgam predict air.gam tomorrow.csv --se --output forecast.csv

Bad input gives one message on standard error, and exit status 2."""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "jaxgam",
        description="Fit generalized additive models from R's formulas, and predict from them.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxgam {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose.capitalize() + ".", allow_abbrev=False
        )

    fit = command("fit", "fit a model and print its summary")
    fit.add_argument("formula", metavar="FORMULA", help="R's formula; separate several predictors with ';'")
    _add_data(fit)
    fit.add_argument(
        "--family", default="gaussian", metavar="F", help="a name or R's call (default: gaussian)"
    )
    fit.add_argument("--method", metavar="M", help="REML (the default), ML, fREML, GCV.Cp, GCV or UBRE")
    fit.add_argument("--weights", metavar="COLUMN", help="the column of prior weights")
    fit.add_argument("--plot", metavar="FILE", help="draw the smooths to a .png, .pdf or .svg file")
    fit.add_argument("--save", metavar="FILE", help="save the model, for `jaxgam predict` or jaxgam.load")
    fit.add_argument("--json", action="store_true", help="print the summary as JSON")

    predict = command("predict", "predict each row of a file from a saved model, as CSV")
    predict.add_argument("model", metavar="MODEL", help="a file written by `jaxgam fit --save`")
    _add_data(predict)
    predict.add_argument("--se", action="store_true", help="add standard errors")
    predict.add_argument(
        "--type", default="response", choices=("response", "link", "terms"), help="default: response"
    )
    predict.add_argument(
        "--allow-new-levels", action="store_true", help="unseen random-effect levels count as zero"
    )
    predict.add_argument(
        "--output", metavar="FILE", help="write to a CSV, TSV or Parquet file, not standard output"
    )

    command("plugins", "list the installed smooths, families, links, penalties and paths")
    return parser


def _add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a CSV, TSV, Parquet or xlsx file")
    group = parser.add_argument_group("if DATA is ambiguous")
    group.add_argument("--encoding", help="its code page, such as cp1251")
    group.add_argument("--delimiter", metavar="CHARACTER", help="what separates values")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument(
        "--dayfirst", action=argparse.BooleanOptionalAction, help="whether 03/04/2020 is in April"
    )
    group.add_argument(
        "--text", action="append", default=[], metavar="COLUMN", help="keep this column as text"
    )
    group.add_argument("--sheet", help="the sheet of a workbook")
