"""One awkward table, and every way to hand it over. A new container or layout is one more line."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

TEXT = ["town", "sold", "code"]


def awkward(n=240):
    """No text column first shows its levels in their sorted order, and floats would merge the identifiers."""
    rng, rows = np.random.default_rng(7), np.arange(n)
    x, group = rng.random(n).round(6), rows % 12
    table = pd.DataFrame(
        {
            "x": x,
            "town": np.array(["oslo", "Zug", "Bergen", "Århus"])[rng.permutation(n) % 4],
            "id": 2**53 + 11 - group,
            "code": np.array(["010", "0010", "002"])[rng.integers(0, 3, n)],
            "year": np.array([2023, 2019, 2020])[rng.integers(0, 3, n)],
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 400, n), "D"),
            "flag": rng.random(n) < 0.4,
            "w": rng.integers(1, 4, n),
        }
    )
    eta = np.sin(5 * x) + (table["town"] == "Zug") + rng.normal(size=12)[group]
    table["y"] = (eta + rng.normal(0, 0.4, n)).round(6)
    table["sold"] = np.where(rng.logistic(eta) > 0.3, "yes", "no")
    table.loc[0, ["sold", "town"]] = "yes", "oslo"
    table.loc[[3, 100], "x"], table.loc[50, "town"] = np.nan, None
    return table


def arrow(table):
    return pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()


def encoded(table):
    plain = arrow(table)
    return pa.table(
        {n: c.dictionary_encode() if n in TEXT else c for n, c in zip(plain.schema.names, plain.columns)}
    )


def categorical(table):
    return pl.from_arrow(arrow(table)).with_columns(pl.col(TEXT).cast(pl.Categorical))


def write(path, save):
    path.parent.mkdir(parents=True, exist_ok=True)
    save(path)
    return path


def split(table, folder, names, save=lambda part, path: part.to_parquet(path)):
    """Sorted, so that each file lacks some levels."""
    ordered = table.sort_values(["sold", "town"], ascending=False)
    for name, rows in zip(names, np.array_split(np.arange(len(table)), len(names))):
        write(folder / name, lambda path, rows=rows: save(ordered.iloc[rows], path))
    return folder


def csv(table, path, **options):
    table.to_csv(path, index=False, **options)


def linked(table, folder):
    split(table, folder, ["here/a.parquet", "elsewhere/b.parquet"])
    (folder / "here" / "link").symlink_to(folder / "elsewhere", target_is_directory=True)
    return folder / "here"


def partitioned(table, folder):
    table.to_parquet(folder, partition_cols=["year", "sold", "code"])
    return folder


def workbook(table, path):
    """Its numbers are floats, so long identifiers are text."""
    table.astype({"id": str}).to_excel(path, index=False)


THREE = ["a.parquet", "b.parquet", "c.parquet"]
IN_MEMORY = {
    "shuffled": lambda t, _: t.sample(frac=1, random_state=1),
    "objects": lambda t, _: t.astype(object),
    "nullable": lambda t, _: t.convert_dtypes(),
    "arrow-backed": lambda t, _: t.convert_dtypes(dtype_backend="pyarrow"),
    "dict of arrays": lambda t, _: {name: column.to_numpy() for name, column in t.items()},
    "dict of lists": lambda t, _: t.to_dict("list"),
    "arrow": lambda t, _: pa.Table.from_pandas(t),
    "arrow dictionaries": lambda t, _: encoded(t),
    "arrow batch": lambda t, _: arrow(t).combine_chunks().to_batches()[0],
    "polars": lambda t, _: pl.from_arrow(arrow(t)),
    "polars categorical": lambda t, _: categorical(t),
    "lazy frame": lambda t, _: categorical(t).lazy().with_columns(never=pl.col("town").cast(pl.Int8)),
    "dataset in memory": lambda t, _: ds.dataset(encoded(t)),
}
ON_DISK = {
    "csv": lambda t, d: write(d / "t.csv", lambda p: csv(t, p)),
    "semicolons": lambda t, d: write(d / "t.csv", lambda p: csv(t, p, sep=";", decimal=",")),
    "gzip": lambda t, d: write(d / "t.tsv.gz", lambda p: csv(t, p, sep="\t")),
    "xlsx": lambda t, d: write(d / "t.xlsx", lambda p: workbook(t, p)),
    "parquet": lambda t, d: write(d / "t.parquet", lambda p: t.to_parquet(p, row_group_size=70)),
    "parquet dictionaries": lambda t, d: write(d / "t.parquet", lambda p: pq.write_table(encoded(t), p)),
    "parquet by polars": lambda t, d: write(d / "t.parquet", categorical(t).write_parquet),
    "folder": lambda t, d: split(t, d, THREE),
    "folder of csv": lambda t, d: split(t, d, ["a.csv", "b.csv", "c.csv"], csv),
    "no suffixes": lambda t, d: split(t, d, ["000000_0", "000001_0", "c.parquet"]),
    "linked folder": linked,
    "deep pattern": lambda t, d: f"{split(t, d, ['a.parquet', 'u/b.parquet', 'u/v/c.parquet'])}/**/*.parquet",
    "partitions": partitioned,
    "partitions by pattern": lambda t, d: f"{partitioned(t, d)}/year=*",
    "address": lambda t, d: split(t, d / "a b", THREE).as_uri(),
}
OTHERS = {
    "list of files": lambda t, d: sorted(split(t, d, THREE).iterdir(), reverse=True),
    "dataset": lambda t, d: ds.dataset(split(t, d, THREE)),
    "filtered dataset": lambda t, d: ds.dataset(split(pd.concat([t, t.assign(w=9)]), d, THREE)).filter(
        ds.field("w") < 9
    ),
    "scan": lambda t, d: pl.scan_parquet(
        split(t.reset_index(drop=True), d, THREE, lambda p, f: p.to_parquet(f, index=False))
    ),
}
CONTAINERS = IN_MEMORY | ON_DISK | OTHERS

# Those that can carry an order that the user has stated.
STATING = {
    "arrow": lambda t, _: pa.Table.from_pandas(t),
    "parquet": ON_DISK["parquet"],
    "folder": ON_DISK["folder"],
    "dataset": OTHERS["dataset"],
    "trimmed files": lambda t, d: split(
        t, d, THREE, lambda p, f: p.assign(town=p["town"].cat.remove_unused_categories()).to_parquet(f)
    ),
}
