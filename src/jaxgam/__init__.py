"""Generalized additive and mixed models, with R's formulas and R's answers.

`gam` fits smooth curves, and `bam` does so for large data. `lm`, `glm`, `lmer`, `glmer` and `gamm` fit linear
and mixed models, `scam` constrained shapes, and `qgam` quantiles. Each returns a `Model`. The examples in
`help` need only `import jaxgam`.
"""

import importlib
from typing import TYPE_CHECKING

from gam_core.errors import ConvergenceWarning, GAMWarning, InputError, WorkerError
from jaxgam.models.model import Model as Model  # every fit needs it, so the first is no slower than the next
from jaxgam.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxgam import correlation as correlation
    from jaxgam import linalg as linalg
    from jaxgam import sklearn as sklearn
    from jaxgam.data.read import read_table
    from jaxgam.design.neighbourhoods import neighbourhoods
    from jaxgam.example import example_data
    from jaxgam.inference.anova import anova
    from jaxgam.inference.compare import compare
    from jaxgam.inference.summaries.report import Summary
    from jaxgam.installed import plugins
    from jaxgam.models.bam import BAM, bam
    from jaxgam.models.gam import GAM, gam
    from jaxgam.models.gamm import GAMM, gamm
    from jaxgam.models.linear import LinearModel, glm, lm
    from jaxgam.models.load import load
    from jaxgam.models.many import ManyFits, fit_many
    from jaxgam.models.mixed import MixedModel, glmer, glmer_nb, lmer
    from jaxgam.models.model import Model
    from jaxgam.models.quantiles import Quantiles, qgam
    from jaxgam.models.scam import scam

__all__ = [
    "BAM", "GAM", "GAMM", "ConvergenceWarning", "GAMWarning", "InputError", "LinearModel", "MixedModel",
    "Model", "WorkerError", "anova", "bam", "gam", "gamm", "glm", "glmer", "lm", "lmer", "load", "plugins",
    "read_table", "ManyFits", "fit_many", "glmer_nb", "neighbourhoods", "compare", "scam",
    "Quantiles", "qgam", "example_data", "Summary",
]  # fmt: skip

# Each name is imported on first use, so that `import jaxgam` does not wait for pandas and SciPy.
_HOMES = {
    "models.gam": ("GAM", "gam"),
    "models.scam": ("scam",),
    "models.bam": ("BAM", "bam"),
    "models.gamm": ("GAMM", "gamm"),
    "models.linear": ("LinearModel", "lm", "glm"),
    "models.mixed": ("MixedModel", "lmer", "glmer", "glmer_nb"),
    "design.neighbourhoods": ("neighbourhoods",),
    "models.many": ("ManyFits", "fit_many"),
    "models.quantiles": ("Quantiles", "qgam"),
    "models.model": ("Model",),
    "models.load": ("load",),
    "inference.anova": ("anova",),
    "inference.compare": ("compare",),
    "data.read": ("read_table",),
    "example": ("example_data",),
    "inference.summaries.report": ("Summary",),
    "installed": ("plugins",),
}


def _first_use(name: str) -> object:
    if name in ("sklearn", "correlation", "linalg"):
        return importlib.import_module(f"jaxgam.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxgam.{module}"), name)
    raise AttributeError(f"module 'jaxgam' has no attribute {name!r}")


if not TYPE_CHECKING:  # so that a type checker reports a misspelt name
    __getattr__ = _first_use


def __dir__() -> list[str]:
    return sorted(__all__)
