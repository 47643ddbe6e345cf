"""The `jaxgam` command. Results go to standard output; warnings, progress and errors to standard error."""

import os
import sys
import warnings
from collections.abc import Sequence

from gam_core import InputError
from jaxgam.cli.arguments import build_parser

BAD_INPUT = 2
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    options = build_parser().parse_args(arguments)
    from jaxgam.cli import commands  # --help need not wait for pandas and SciPy

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"jaxgam: warning: {message}", file=sys.stderr
            )
            getattr(commands, options.command)(options)
            sys.stdout.flush()
    except InputError as error:
        print(f"jaxgam: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print("jaxgam: error: out of memory. Use fewer rows or smaller terms.", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has what it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
