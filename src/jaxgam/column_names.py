"""The names of the columns of tables.

A result is `estimate`, with `std_error`, `lower` and `upper`. Some tables were released with names such as
`.estimate` and `.se`, and have both.
"""

import pandas as pd

PLAIN = {".estimate": "estimate", ".se": "std_error", ".lower": "lower", ".upper": "upper"}


def with_plain_names(table: pd.DataFrame) -> pd.DataFrame:
    """The table, followed by its results under their plain names.

    If a covariate has such a name, it keeps it, and the result gets an underscore after its own.
    """
    names = {plain + "_" * (plain in table): dotted for dotted, plain in PLAIN.items() if dotted in table}
    return table.assign(**{name: table[dotted] for name, dotted in names.items()})
