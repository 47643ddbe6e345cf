"""Predictions as a table, and from file to file a block at a time."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from gam_core import InputError
from gam_core.errors import suggest
from jaxgam.io.atomic import replacing

BLOCK_ROWS = 200_000
SEPARATORS = {".csv": ",", ".tsv": "\t"}


def prediction_table(model: Any, data: Any, pred_type: str, se_fit: bool, new_levels: bool) -> pd.DataFrame:
    """The columns `fit` and `se`; numbered if there are several outputs, or named by term."""
    result = model.predict(data, pred_type, se_fit, allow_new_levels=new_levels)
    columns: dict[str, Any] = {}
    for stem, values in zip(("fit", "se"), result if se_fit else [result]):
        if isinstance(values, pd.DataFrame):
            columns |= {f"{stem}.{name}": column.to_numpy() for name, column in values.items()}
        elif values.ndim == 2:
            columns |= {f"{stem}.{j}": column for j, column in enumerate(values.T, 1)}
        else:
            columns[stem] = values
    return pd.DataFrame(columns)


def write_tables(tables: Iterable[pd.DataFrame], target: str | PathLike[str]) -> int:
    """One file from tables of the same columns. It appears only when it is complete."""
    suffix, n_rows = Path(target).suffix.lower(), 0
    if suffix not in (*SEPARATORS, ".parquet"):
        raise InputError(f"Predictions are written to .csv, .tsv or .parquet files, not {target}.")
    with replacing(target) as temporary, ExitStack() as stack:
        writer: Any = None
        for table in tables:
            if suffix in SEPARATORS:
                first = writer is None
                writer = writer or stack.enter_context(temporary.open("w", encoding="utf-8", newline=""))
                table.to_csv(writer, sep=SEPARATORS[suffix], header=first, index=False, na_rep="NA")
            else:
                import pyarrow.parquet

                part = pyarrow.Table.from_pandas(table, preserve_index=False)
                writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(temporary, part.schema))
                writer.write_table(part.cast(writer.schema))
            n_rows += len(table)
    return n_rows


def stream_predictions(
    model: Any,
    source: Any,
    target: str | PathLike[str],
    pred_type: str,
    se_fit: bool,
    keep: Sequence[str],
    allow_new_levels: bool,
) -> int:
    """See `Model.predict_file`."""
    from jaxgam.io.files import Files

    files, variables = Files.find(source), model._fit.variables
    keep = [keep] if isinstance(keep, str) else list(keep)
    if Path(target).expanduser().resolve() in [Path(part.path) for part in files.parts]:
        raise InputError(f"{target} is one of the input files. Write the predictions elsewhere.")
    for name in keep:
        if name not in files.names:
            raise InputError(f"keep names {name!r}, which is not a column. {suggest(name, files.names)}")
    wanted = [name for name in files.names if name in (*variables.columns, variables.offset, *keep)]

    def tables() -> Iterator[pd.DataFrame]:
        for _, table in files.tables(wanted or files.names[:1], BLOCK_ROWS):
            predictions = prediction_table(model, table, pred_type, se_fit, allow_new_levels)
            yield pd.concat([table.to_pandas()[keep], predictions], axis=1) if keep else predictions

    return write_tables(tables(), target)
