"""A CSV or TSV file in pieces. The first piece settles the header, the delimiter and the decimal mark."""

import csv
import gzip
import io
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from gam_core import InputError
from jaxgam.io.column_types import TextColumn, decimal_mark, type_columns
from jaxgam.io.delimited import marked_encoding, split

PIECE = 1 << 23


def text_blocks(path: str, wanted: Sequence[str] | None) -> Iterator[tuple[pd.DataFrame, dict[str, str]]]:
    """Tables, each with the messages for its ambiguous columns."""
    header, delimiter, decimal, text, lines = "", None, None, set[str](), 0
    for piece in _pieces(path):
        source = f"{path} (counting from line {lines:,})" if lines else path
        cells = split(header + piece, source, delimiter)
        if not header:
            delimiter, line = cells.delimiter, io.StringIO()
            csv.writer(line, delimiter=delimiter, lineterminator="\n").writerow(cells.names)
            header = line.getvalue()
            columns = [TextColumn(*pair, source, cells.line) for pair in zip(cells.names, cells.columns)]
            decimal = decimal_mark(columns, delimiter)
        used = [j for j, name in enumerate(cells.names) if wanted is None or name in wanted]
        cells = cells._replace(names=[cells.names[j] for j in used], columns=[cells.columns[j] for j in used])
        frame, problems = type_columns(cells, source, decimal, None, text)
        text |= {name for name in frame if frame[name].dtype.kind == "O" and frame[name].notna().any()}
        lines += piece.count("\n")
        yield frame, problems


def _pieces(path: str) -> Iterator[str]:
    """Whole lines, never cut inside quotation marks."""
    try:
        with open(path, "rb") as raw:
            packed = raw.read(2) == b"\x1f\x8b"
        opener: Any = gzip.open if packed else open
        with opener(path, "rb") as raw:
            encoding = marked_encoding(raw.read(2000)) or "utf-8"
        with opener(path, "rt", encoding=encoding) as stream:
            while piece := stream.read(PIECE):
                parts = [piece + stream.readline()]
                quotes = parts[0].count('"')
                while quotes % 2 and len(parts) < 10_000 and (line := stream.readline()):
                    parts.append(line)
                    quotes += line.count('"')
                if piece.strip() or parts[1:]:
                    yield "".join(parts)
    except UnicodeDecodeError:
        raise InputError(
            f"{path} is too large to guess its code page. Save it as UTF-8 or Parquet."
        ) from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error
