"""The prediction along one or two columns, with the others held at typical values or averaged over."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gam_core import InputError
from jaxgam.checks import count
from jaxgam.effects.means import Means
from jaxgam.inference.intervals.quantities import tabulate
from jaxgam.inference.intervals.standard_errors import Uncertainty
from jaxgam.inference.prediction import typical


def predictions(means: Means, n: int, uncertainty: Uncertainty, level: float) -> pd.DataFrame:
    fit, known, at = means.fit, typical.columns(means.fit), dict(means.at)
    if len(means.of) not in (1, 2):
        raise InputError("x must name one or two columns.")
    size = max(count("n", n, 2) // len(means.of), 2)
    for name in (name for name in means.layout.reads if name in known and name not in at):
        span = known[name].span or ()
        if name not in (*means.of, *means.by):
            at |= {name: typical.restored(fit, name, [known[name].typical])} if means.layout.balanced else {}
        elif known[name].levels is None and len(means.layout.values(name)) != 2:
            values = (
                typical.spread_over(span, size) if name in means.of else typical.spread_over(span, 7)[1::2]
            )
            digits = 1 - int(np.floor(np.log10(np.ptp(values) or 1.0)))
            at[name] = typical.restored(fit, name, values if name in means.of else values.round(digits))
    by = [
        *means.by,
        *(name for name in means.at if name not in (*means.of, *means.by) and np.size(at[name]) > 1),
    ]
    held = frozenset(at) - {*means.of, *means.by, *means.at}
    found = replace(means, by=by, at=at, held=held).quantities(link_first=True)
    return tabulate(found, uncertainty, level).drop(columns=["statistic", "p_value"])
