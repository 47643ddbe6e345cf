"""The response distributions of mgcv, lme4 and glmmTMB, as jaxgam plugins.

`plugin` maps each name that users write to its class. The folders group them by the kind of response:
`counts`, `continuous`, `categories`, `survival` and `zeros`. `several_predictors` has those with a formula
for each parameter, `wrappers` those that are made from others, and `base` what they all share.
"""

import sys
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import cast


class _ReleasedAddresses:
    """Released versions had no folders, so `gam_families.poisson` still gives
    `gam_families.counts.poisson`."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, module = name.rpartition(".")
        found = next(Path(__file__).parent.glob(f"*/{module}.py"), None) if package == __name__ else None
        if found is None:
            return None
        return ModuleSpec(name, cast(Loader, self), loader_state=f"{package}.{found.parent.name}.{module}")

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = import_module(module.__spec__.loader_state)


sys.meta_path.append(_ReleasedAddresses())
