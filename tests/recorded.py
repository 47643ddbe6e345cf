"""R's recorded answers. `tests/reference/<name>.R` writes `<name>.json`; `make reference` reruns them all."""

import json
from functools import cache
from pathlib import Path

import pandas as pd


@cache
def recorded(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def as_frame(columns):
    """A data frame as `save_reference` writes it, with its factors."""

    def column(values):
        if isinstance(values, dict):
            return pd.Categorical(values["values"], values["levels"], ordered=values["ordered"])
        return values

    return pd.DataFrame({name: column(values) for name, values in columns.items()})


def table(name="a"):
    """One of the simulated tables."""
    return as_frame(recorded("data")[name])
