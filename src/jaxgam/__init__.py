"""Generalized additive and mixed models, with R's formulas and R's answers."""

import importlib
from typing import Any

from gam_core.errors import ConvergenceWarning, GAMWarning, InputError, WorkerError

__version__ = "0.1.0"

# Each name is imported on first use, so that a process pays only for the models that it fits.
_HOMES = {
    "GAM": "jaxgam.models.gam",
    "gam": "jaxgam.models.gam",
    "bam": "jaxgam.models.bam",
    "gamm": "jaxgam.models.gamm",
    "lm": "jaxgam.models.linear",
    "glm": "jaxgam.models.linear",
    "lmer": "jaxgam.models.mixed",
    "glmer": "jaxgam.models.mixed",
    "anova": "jaxgam.inference.anova",
    "load": "jaxgam.io.model_file",
    "read_table": "jaxgam.data.read",
    "plugins": "jaxgam.installed",
}
__all__ = ["ConvergenceWarning", "GAMWarning", "InputError", "WorkerError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name in ("sklearn", "correlation"):
        return importlib.import_module(f"jaxgam.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxgam' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
