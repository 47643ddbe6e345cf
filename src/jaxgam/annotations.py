"""The types of the arguments that users pass."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gam_core import Family

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    import pyarrow as pa
    import pyarrow.dataset
    from matplotlib import axes, figure

Location: TypeAlias = str | PathLike[str]
InMemory: TypeAlias = "pd.DataFrame | pl.DataFrame | pa.Table | Mapping[str, ArrayLike]"
Data: TypeAlias = "InMemory | pl.LazyFrame | pyarrow.dataset.Dataset | Location | Sequence[Location]"
NewData: TypeAlias = "Data | None"
"""None stands for the rows of the fit."""

Values: TypeAlias = "np.ndarray | pd.Series | Sequence[float]"
PerRow: TypeAlias = "str | Values | None"
"""A column's name, or a value for each row."""

Labels: TypeAlias = str | Iterable[str] | None
At: TypeAlias = Mapping[str, Any] | None
Formulas: TypeAlias = str | Sequence[str]
FamilyLike: TypeAlias = str | Family | type[Family]
Knots: TypeAlias = "Mapping[str, ArrayLike] | None"
ParaPen: TypeAlias = Mapping[str, object] | None
Contrasts: TypeAlias = "Mapping[str, str | ArrayLike] | None"
Context: TypeAlias = Mapping[str, object] | None
Control: TypeAlias = Mapping[str, float] | None

Axes: TypeAlias = "axes.Axes"
Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
Drawn: TypeAlias = "tuple[figure.Figure, np.ndarray]"
