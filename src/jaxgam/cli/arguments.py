"""The command line's arguments and help."""

import argparse

from jaxgam.version import __version__

MODELS = ("gam", "bam", "gamm", "lm", "glm", "lmer", "glmer", "glmer_nb", "scam", "qgam")
TYPES = ("response", "link", "terms", "conditional", "zprob", "disp", "zlink", "displink")
SAVED = "a file written by `jaxgam fit --save`"
EXAMPLES = """examples:
  jaxgam fit "Ozone ~ s(Wind) + s(Temp)" air.csv --family "Gamma(link=log)" --plot air.png --save air.gam
  jaxgam fit "accel ~ s(times); ~ s(times)" crash.csv --family gaulss
  jaxgam fit "Reaction ~ Days + (Days | Subject)" sleep.csv --save sleep.gam
  jaxgam plot sleep.gam --output sleep.pdf
  jaxgam predict air.gam tomorrow.csv --se --output forecast.csv
  jaxgam export air.gam --sql duckdb --table tomorrow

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
    fit.add_argument("--family", metavar="F", help="a name or R's call (default: gaussian)")
    fit.add_argument(
        "--model", choices=MODELS, help="default: gam; qgam with --qu; lmer or glmer if the formula has a bar"
    )
    fit.add_argument("--method", metavar="M", help="such as REML (the default), ML, GCV.Cp or NCV")
    fit.add_argument("--ziformula", metavar="TEXT", help="for extra zeros, such as '~ 1' or '~ x'")
    fit.add_argument("--dispformula", metavar="TEXT", help="for the dispersion, such as '~ x'")
    fit.add_argument("--random", metavar="TEXT", help="for gamm, such as 'list(g=~1)'")
    fit.add_argument("--correlation", metavar="TEXT", help="for gamm, such as 'corAR1(form=~1|g)'")
    fit.add_argument(
        "--discrete", action="store_true", default=None, help="for bam: round the covariates, for speed"
    )
    fit.add_argument("--rho", type=float, help="for bam: the correlation of neighbouring rows")
    fit.add_argument("--ar-start", metavar="COLUMN", help="for bam: true at the first row of each series")
    fit.add_argument("--nAGQ", type=int, metavar="N", help="for glmer: the points of the quadrature")
    fit.add_argument(
        "--qu", type=_quantiles, metavar="Q", help="for qgam: a quantile, or several as 0.1,0.5,0.9"
    )
    fit.add_argument("--offset", metavar="COLUMN", help="the column to add to the linear predictor")
    fit.add_argument("--weights", metavar="COLUMN", help="the column of prior weights")
    fit.add_argument("--plot", metavar="FILE", help="draw the smooths to a .png, .pdf or .svg file")
    fit.add_argument("--save", metavar="FILE", help="save the model, for `jaxgam predict` or jaxgam.load")
    fit.add_argument("--json", action="store_true", help="print the summary as JSON")

    summary = command("summary", "print the summary of a saved model")
    summary.add_argument("model", metavar="MODEL", help=SAVED)
    summary.add_argument("--json", action="store_true", help="print it as JSON")

    plot = command("plot", "draw the terms of a saved model")
    plot.add_argument("model", metavar="MODEL", help=SAVED)
    plot.add_argument("--output", metavar="FILE", required=True, help="a .png, .pdf or .svg file")
    plot.add_argument(
        "--term", action="append", metavar="LABEL", help="draw only this term; it may be repeated"
    )
    plot.add_argument("--scale", default="link", choices=("link", "response"), help="default: link")

    predict = command("predict", "predict each row of a file from a saved model, as CSV")
    predict.add_argument("model", metavar="MODEL", help=SAVED)
    _add_data(predict)
    predict.add_argument("--se", action="store_true", help="add standard errors")
    predict.add_argument("--rearrange", action="store_true", help="sort quantiles that cross")
    _add_type(predict)
    predict.add_argument(
        "--output", metavar="FILE", help="write to a CSV, TSV or Parquet file, not standard output"
    )

    export = command("export", "print a query that scores a table in a database")
    export.add_argument("model", metavar="MODEL", help=SAVED)
    export.add_argument("--sql", metavar="DIALECT", required=True, help="such as duckdb, sqlite or postgres")
    export.add_argument("--table", metavar="NAME", default="data", help="the table to score; default: data")
    _add_type(export)
    export.add_argument(
        "--exclude", action="append", metavar="LABEL", help="leave out a term; it may be repeated"
    )
    export.add_argument(
        "--varying", default="include", choices=("include", "exclude", "integrate"), help="for random effects"
    )
    export.add_argument(
        "--keep", action="append", metavar="COLUMN", help="keep only this column; it may be repeated"
    )
    export.add_argument("--output", metavar="FILE", help="write to a file, not standard output")

    command("plugins", "list the installed smooths, families, links, penalties, covariances and paths")
    return parser


def _quantiles(text: str) -> float | list[float]:
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number such as 0.9, or several with commas"
        ) from None


def _add_type(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--type",
        default="response",
        choices=TYPES,
        metavar="TYPE",
        help=f"one of {', '.join(TYPES)}; default: response",
    )
    parser.add_argument(
        "--allow-new-levels", action="store_true", help="unseen random-effect levels count as zero"
    )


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
