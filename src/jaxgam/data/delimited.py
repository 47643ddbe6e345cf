"""CSV and TSV as people save them: from bytes to columns of text."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import pyarrow as pa

from gam_core import InputError, warn

DELIMITERS = "\t;,|"
SNIFFED_ROWS = 200
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Row = tuple[int, list[str]]
"""A line number, and the cells on that line."""


class Number(str):
    """A cell that its file holds as a number. `unmarked` spells it with no decimal mark to misread."""

    unmarked: str


class Cells(NamedTuple):
    """Named Arrow columns of text. `where(i)` says where row i stands, as a message gives it.

    `unmarked` has each column that holds a `Number` again, with those cells in their other spelling.
    """

    names: list[str]
    columns: list[pa.ChunkedArray]
    where: Callable[[int], str]
    delimiter: str = ","
    unmarked: Mapping[str, "pa.ChunkedArray"] = {}


def marked_encoding(head: bytes, guess: bool = True) -> str | None:
    """The encoding that a byte-order mark states; or, as a `guess`, the UTF-16 that zero bytes betray."""
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if guess and not marked and head.count(0) > len(head) / 5:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return marked


def decode(content: bytes, source: str, encoding: str | None) -> str:
    """The text, with every line end as a newline."""
    marked = marked_encoding(content[:2000], guess=not encoding)
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        # Bytes that Windows-1252 lacks, or an accented letter in UTF-8, rule that code page out.
        if marked or encoding or re.search(rb"[\x00-\x08\x81\x8d\x8f\x90\x9d]|\xc3[\xa0-\xbf]", content):
            raise InputError(
                f"{source}, line {line}: not {error.encoding} text. Correct it, or give the encoding."
            ) from None
        warn(
            f"{source}, line {line}: not UTF-8, so it was read as Windows-1252. "
            "If letters look wrong, give the encoding."
        )
        text = content.decode("cp1252")
    if "\0" in text.rstrip("\0"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{source}, line {line}: a NUL byte. It is damaged, or is not CSV, TSV, Parquet or xlsx."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def split(text: str, source: str, delimiter: str | None) -> Cells:
    """Find the delimiter and the header, and cut the text into columns."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text, delimiter = "\n" + text[declared.end() :], delimiter or declared[1]
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise InputError(f"delimiter must be one character, not {delimiter!r}.")
    delimiter = delimiter or _sniff(text[:200_000])
    return _split_clean(text, source, delimiter) or tabulate(_rows(text, delimiter, source), source)._replace(
        delimiter=delimiter
    )


def _rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    """The rows that are not blank."""
    lines = io.StringIO(re.sub(f'" +(?=[{re.escape(delimiter)}\n])', '"', text) if '" ' in text else text)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True), 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{source}, line {line}: a quotation mark is unmatched or misplaced ({error})."
        ) from None


def _sniff(head: str) -> str:
    """The delimiter that gives most rows the width of a header. A decimal comma does not split the header."""

    def agreement(delimiter: str) -> float:
        rows = [
            cells
            for cells in islice(csv.reader(io.StringIO(head), delimiter=delimiter), SNIFFED_ROWS)
            if cells
        ]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        header = next((cells for cells in rows if len(cells) > 1 and len(cells) >= width - 1), [])
        return count - 0.5 * (len(header) != width) if width > 1 and not _all_numbers(header) else 0

    try:
        best = max(DELIMITERS, key=agreement)
        if agreement(best):
            return best
    except csv.Error:
        return ","
    first = head.lstrip().partition("\n")[0]
    return next((delimiter for delimiter in DELIMITERS if delimiter in first), ";" if "," in head else ",")


def _all_numbers(cells: Sequence[str]) -> bool:
    return all(_NUMBER.fullmatch(cell.strip()) or cell.strip() in ("", "NA") for cell in cells)


def _split_clean(text: str, source: str, delimiter: str) -> Cells | None:
    """Arrow's reader, for a file that starts with a full header and has no ragged, padded or empty row."""
    import pyarrow as pa
    import pyarrow.csv

    names = next(csv.reader([text[: max(text.find("\n"), 0)][:100_000]], delimiter=delimiter), [])
    untidy = (f"{delimiter} ", f" {delimiter}", f"\n{delimiter * (len(names) - 1)}\n", '\n "', '" \n')
    if len(names) < 2 or not all(name.strip() for name in names) or _all_numbers(names):
        return None
    if any(mark in text for mark in untidy) or text.count('"') % 2 or len(set(names)) < len(names):
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            parse_options=pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values='"' in text),
            convert_options=pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.column_names != names:
        return None

    def where(row: int) -> str:
        return f"{source}, line {next(islice(_rows(text, delimiter, source), row + 1, None))[0]}"

    return Cells(_checked_names(names, source), table.columns, where, delimiter)


def tabulate(rows: Iterable[Row], source: str) -> Cells:
    """Columns from rows that are not blank, once titles above the header and empty columns are left out."""
    import pyarrow as pa

    body = list(rows)
    if not body:
        raise InputError(f"{source} is empty.")
    top = _header_position([cells for _, cells in body[:SNIFFED_ROWS]])
    (header_line, names), body = body[top], body[top + 1 :]
    if _all_numbers(names):
        raise InputError(
            f"{source}, line {header_line}: these are numbers, not column names. Add a header row."
        )
    one_longer = all(len(cells) == len(names) + 1 for _, cells in body) and any(
        cells[-1] for _, cells in body
    )
    if one_longer and len({cells[0] for _, cells in body}) == len(body):
        names = ["", *names]  # R's write.table gives its row names no heading
    while not names[-1]:
        names = names[:-1]
    for line, cells in body:
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise InputError(
                f"{source}, line {line}: {len(cells)} value(s), where the header on line {header_line} has "
                f"{len(names)}. Remove any note below the table, and quote values that contain the delimiter."
            )
    columns = [[cells[j] for _, cells in body] for j in range(len(names))]
    used = [j for j, name in enumerate(names) if name or any(columns[j])]
    named = dict(zip(_checked_names([names[j] or f"column{j + 1}" for j in used], source), used))
    unmarked = {
        name: pa.chunked_array([[getattr(cell, "unmarked", cell) for cell in columns[j]]])
        for name, j in named.items()
        if Number in map(type, columns[j])
    }
    texts = [pa.chunked_array([pa.array(columns[j], pa.string())]) for j in used]
    return Cells(list(named), texts, lambda row: f"{source}, line {body[row][0]}", unmarked=unmarked)


def _header_position(rows: list[list[str]]) -> int:
    """The first row that is as full as any, or that lacks one name and stands above a row with numbers."""
    filled = [sum(map(bool, cells)) for cells in rows]
    first = filled.index(max(filled))
    for i in range(first):
        lacks_one = filled[i] >= max(filled) - 1 and (filled[i] > 1 or not rows[i][0])
        if lacks_one and any(_NUMBER.fullmatch(cell) for cell in rows[i + 1]):
            return i
    return first


def _checked_names(names: list[str], source: str) -> list[str]:
    names = [unicodedata.normalize("NFC", name).strip().strip("\u200b\ufeff") for name in names]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"{source} has more than one column called {repeated[0]!r}. Rename one of them.")
    return names
