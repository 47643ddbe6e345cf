"""Runs an exported model, in JAX or in a database, and compares it with `predict`."""

import sqlite3

import duckdb
import jax
import numpy as np
import pandas as pd

PLACES = ("jax", "sqlite", "duckdb")


def run_query(query, rows, dialect, table="rows"):
    if dialect == "sqlite":
        database = sqlite3.connect(":memory:")
        rows.to_sql(table, database, index=False)
        return pd.read_sql(query, database)
    database = duckdb.connect()
    database.register(table, rows)
    return database.sql(query).df()


def scored(model, rows, place, pred_type="response", **options):
    """With a column for each prediction."""
    if place == "jax":
        function, encode = model.to_jax(pred_type, **options)
        with jax.enable_x64(), jax.disable_jit():
            found = function(encode(rows))
        return np.column_stack([*found.values()] if isinstance(found, dict) else [found])
    found = run_query(model.to_sql("rows", place, pred_type, **options), rows, place)
    assert list(found)[: rows.shape[1]] == list(rows)
    return found.iloc[:, rows.shape[1] :].to_numpy(float)


def assert_scores_as_it_predicts(model, rows, places=PLACES, **options):
    """To a millionth of the range, and missing in the same rows."""
    wanted = np.asarray(model.predict(rows, **options), float).reshape(len(rows), -1)
    for place in places:
        limit = 1e-6 * (np.nanmax(wanted) - np.nanmin(wanted)) + 1e-12
        np.testing.assert_allclose(scored(model, rows, place, **options), wanted, 0, limit, err_msg=place)
