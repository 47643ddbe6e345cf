"""A CSV or TSV file in pieces. The first piece settles the header, the delimiter and the decimal mark."""

import csv
import gzip
import io
import zlib
from collections.abc import Container, Iterator

from gam_core import InputError
from jaxgam.data.column_types import Reading, decimal_mark, text_columns, type_columns
from jaxgam.data.delimited import marked_encoding, split
from jaxgam.data.locations import File
from jaxgam.data.table import Table
from jaxgam.values.vectors import Text

PIECE = 1 << 23
GZIP = b"\x1f\x8b"


def text_blocks(file: File, reading: Reading, wanted: Container[str] | None) -> Iterator[Table]:
    header, lines = "", 0
    for piece in _pieces(file, reading.encoding):
        source = f"{file.name} (counting from line {lines:,})" if lines else file.name
        cells = split(header + piece, source, reading.delimiter)
        if not header:
            line = io.StringIO()
            csv.writer(line, delimiter=cells.delimiter, lineterminator="\n").writerow(cells.names)
            header, decimal = line.getvalue(), decimal_mark(text_columns(cells), cells.delimiter)
            reading = reading._replace(delimiter=cells.delimiter, decimal=reading.decimal or decimal)
        used = [j for j, name in enumerate(cells.names) if wanted is None or name in wanted] or [0]
        cells = cells._replace(names=[cells.names[j] for j in used], columns=[cells.columns[j] for j in used])
        table = type_columns(cells, reading)
        unsettled = [n for n in cells.names if n not in (*reading.text, *table.problems)]
        words = [
            n for n in unsettled if table.source[n].dtype.kind == "O" and isinstance(table.column(n), Text)
        ]
        reading, lines = reading._replace(text=(*reading.text, *words)), lines + piece.count("\n")
        yield table


def _pieces(file: File, encoding: str | None) -> Iterator[str]:
    """Whole lines, never cut inside quotation marks."""
    packed = file.head(2) == GZIP
    try:
        with file.open() as raw:
            content = io.BufferedReader(gzip.GzipFile(fileobj=raw) if packed else raw)
            encoding = marked_encoding(content.peek(2000)[:2000], not encoding) or encoding or "utf-8"
            stream = io.TextIOWrapper(content, encoding)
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
            f"{file.name} is too large to guess its code page. Save it as UTF-8 or Parquet."
        ) from None
    except (EOFError, LookupError, zlib.error) as error:
        raise InputError(f"Cannot read {file.name}: {error}.") from error
