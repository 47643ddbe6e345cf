"""What the router made of each path."""

import numpy as np
import pandas as pd

from gam_core import registry
from jaxgam.fitted.fit import Fit

COLUMNS = ["path", "chosen", "seconds", "bytes", "reason"]


def routing_table(fit: Fit) -> pd.DataFrame:
    rows = {
        name: (seconds, size, refusal or "its estimate is slower")
        for name, seconds, size, refusal in fit.verdicts
    }
    if not fit.verdicts:
        unasked = "the model was saved without the router's estimates"
    elif len(fit.verdicts) > 1:
        unasked = "it runs only when asked for"
    else:
        unasked = "not considered: " + (
            "another path was asked for" if fit.path_reason.startswith("asked") else "the model is small"
        )
    for name in (fit.path, *(entry.name for entry in registry.entries("path"))):
        rows.setdefault(name, (np.nan, np.nan, unasked))
    rows[fit.path] = *rows[fit.path][:2], fit.path_reason.split(";")[0].split(" (")[0]
    table = pd.DataFrame([(name, name == fit.path, *row) for name, row in rows.items()], columns=COLUMNS)
    return table.sort_values("chosen", ascending=False, kind="stable", ignore_index=True)
