"""`nei` for NCV, from a time, a distance or a grouping."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from gam_core import Factor, InputError
from gam_core.errors import suggest
from gam_core.machine import fits_in_memory
from jaxgam.annotations import Data
from jaxgam.data.containers import as_table
from jaxgam.values.read import read_time
from jaxgam.values.vectors import Time, as_factor, is_missing, plain


def neighbourhoods(
    data: Data, near: str | Sequence[str] = (), within: object = None, groups: str | Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """Find the rows that cross-validation should leave out together, as their errors may be correlated.

    A row with a missing value in these columns has no neighbours.

    Parameters
    ----------
    data : table or path
        The table that the model will be given, with the same rows in the same order.
    near : str or list of str, optional
        The column of a time, or the columns of a place.
    within : float or duration, optional
        Rows are neighbours if their Euclidean distance in `near` is no more than this.
    groups : str or list of str, optional
        Columns whose levels neighbours must share. Without `near`, each whole group is left out.

    Returns
    -------
    dict
        The `nei` of `gam(..., method="NCV")`.

    Raises
    ------
    InputError
        If a column is missing, or `near` is given without `within`.

    Examples
    --------
    >>> data = jaxgam.example_data()
    >>> nei = jaxgam.neighbourhoods(data, groups="subject")
    >>> jaxgam.gam("y ~ s(x)", data, method="NCV", nei=nei).converged_
    True
    """
    near, groups = ([names] if isinstance(names, str) else list(names) for names in (near, groups))
    if bool(near) != (within is not None) or not (near or groups):
        raise InputError("Give near= with within=, or groups=, or all three.")
    table = as_table(data, [*near, *groups])
    for name in [name for name in (*near, *groups) if name not in table.names]:
        raise InputError(f"The data has no column {name!r}. {suggest(name, table.names)}")
    n, columns = table.n_rows, {name: table.column(name) for name in (*near, *groups)}
    if not n:
        raise InputError("The data has no rows.")
    lone = np.any([is_missing(column) for column in columns.values()], axis=0)
    codes = np.array([np.where(lone, np.arange(n), -1), *(as_factor(columns[name]).codes for name in groups)])
    cells = np.unique(codes, axis=1, return_inverse=True)[1].ravel()
    if not near:
        rows, ends = np.argsort(cells, kind="stable") + 1, np.cumsum(np.bincount(cells))
        return {"a": rows, "ma": ends, "d": rows, "md": ends}
    points = np.column_stack([_scaled(columns[name], name, within) for name in near])
    return _within_one(np.column_stack([np.nan_to_num(points), 3.0 * cells]))


def _scaled(column: object, name: str, within: object) -> np.ndarray:
    """In units of `within`."""
    reach = read_time(within)
    if isinstance(column, Time) and reach is not None and reach.kind == "duration":
        column, within = column.in_unit(1.0), float(reach.in_unit(1.0).numbers)
    elif isinstance(column, Time | Factor) or reach is not None:
        raise InputError(
            f"{name} and within must both be numbers; or a date and a duration, such as pd.Timedelta('3D')."
        )
    if isinstance(within, bool) or not isinstance(within, Real) or not 0 < float(within) < np.inf:
        raise InputError(f"within must be positive, not {within!r}.")
    values = plain(column)
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError(f"{name} has infinite values, or none at all.")
    return (values - np.nanmin(values, axis=0)) / float(within)


def _within_one(points: np.ndarray) -> dict[str, np.ndarray]:
    from scipy.spatial import KDTree

    tree, n, reach = KDTree(points), len(points), 1 + 1e-9
    if not fits_in_memory(64.0 * (count := int(tree.count_neighbors(tree, reach)))):
        raise InputError(
            f"There would be {count:,} pairs of neighbours, which do not fit in memory. Lower within."
        )
    pairs, own = tree.query_pairs(reach, output_type="ndarray").T, np.arange(n)
    centres, rows = np.hstack([pairs, pairs[::-1], [own, own]])
    order = np.lexsort((rows, centres))
    return {"a": rows[order] + 1, "ma": np.cumsum(np.bincount(centres)), "d": own + 1, "md": own + 1}
