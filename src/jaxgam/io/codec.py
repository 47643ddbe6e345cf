"""Frozen dataclasses as JSON and plain arrays, and back. docs/model-file.md describes the encoding."""

import dataclasses
import importlib
import math
import pkgutil
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from gam_core import Family, InputError, Link, Penalty, Smooth, registry
from gam_core.errors import PluginError
from gam_core.state import SAVEABLE, saved_name

PLUGIN_KINDS: dict[str, type] = {"smooth": Smooth, "family": Family, "link": Link, "penalty": Penalty}


def _saved_fields(cls: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(cls) if field.metadata.get("saved", True)]


class Encoder:
    """Turns values into JSON. `objects` and `arrays` collect what the JSON refers to, each once."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.arrays: list[np.ndarray] = []
        self._seen: dict[int, tuple[Any, dict[str, int]]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if isinstance(value, np.ndarray) or dataclasses.is_dataclass(value):
            if id(value) not in self._seen:
                self._seen[id(value)] = value, self._store(value)
            return self._seen[id(value)][1]
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if type(value) is tuple:
            return {"tuple": [self.encode(item) for item in value]}
        if isinstance(value, Mapping):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if hasattr(value, "tocsr"):
            matrix = value.tocsr()
            return {"csr": self.encode([matrix.data, matrix.indices, matrix.indptr, *matrix.shape])}
        raise InputError(
            f"A model that holds a {type(value).__name__} cannot be saved. Plugins may hold only "
            "arrays, numbers, text, tuples, lists, dicts and saveable dataclasses."
        )

    def _store(self, value: Any) -> dict[str, int]:
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                raise InputError("A model that holds an array of Python objects cannot be saved.")
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        cls = type(value)
        declared = {field.name for field in dataclasses.fields(cls)}
        for name in getattr(value, "__dict__", ()):
            if name not in declared and not isinstance(getattr(cls, name, None), cached_property):
                raise InputError(
                    f"{cls.__name__} cannot be saved: its attribute {name!r} is not a dataclass field."
                )
        record = _identify(cls)
        record["fields"] = {
            field.name: self.encode(getattr(value, field.name)) for field in _saved_fields(cls)
        }
        self.objects.append(record)
        return {"object": len(self.objects) - 1}


def _identify(cls: type) -> dict[str, Any]:
    for kind, base in PLUGIN_KINDS.items():
        if not issubclass(cls, base):
            continue
        spelled = f"{cls.__module__}:{cls.__qualname__}"
        for entry in sorted(registry.entries(kind), key=lambda entry: entry.target != spelled):
            try:
                if entry.load() is cls:
                    return {"kind": kind, "name": entry.name, "package": entry.package}
            except PluginError:
                continue
    if SAVEABLE.get(saved_name(cls)) is cls:
        return {"class": saved_name(cls)}
    raise InputError(
        f"{cls.__name__} cannot be saved, because loading could not find it again. "
        "Register it as a plugin, or mark it with @gam_core.saveable."
    )


class Decoder:
    """Rebuilds values. It runs no constructor, and builds only registered and saveable classes."""

    def __init__(self, objects: list[dict[str, Any]], read_array: Callable[[int], np.ndarray]) -> None:
        self._objects, self._array = objects, cache(read_array)
        self._object = cache(self._build)

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        match tag:
            case "float":
                return float(content)
            case "array":
                return self._array(content)
            case "object":
                return self._object(content)
            case "tuple":
                return tuple(self.decode(list(content)))
            case "dict":
                return {self.decode(key): self.decode(item) for key, item in content}
            case "csr":
                from scipy.sparse import csr_array

                data, indices, pointers, *shape = self.decode(content)
                matrix = csr_array((data, indices, pointers), tuple(shape))
                matrix.check_format(full_check=True)
                return matrix
        raise ValueError(f"unknown tag {tag!r}")

    def _build(self, index: int) -> Any:
        record = self._objects[index]
        cls = _plugin_class(record) if "kind" in record else saveable_class(record["class"])
        stored = dict(record["fields"])
        built: Any = object.__new__(cls)
        saved = {field.name for field in _saved_fields(cls)}
        for field in dataclasses.fields(cls):
            if field.name in stored and field.name in saved:
                value = self.decode(stored.pop(field.name))
            elif field.default is not dataclasses.MISSING:
                value = field.default
            elif field.default_factory is not dataclasses.MISSING:
                value = field.default_factory()
            else:
                raise ValueError(f"{cls.__name__} lacks its field {field.name!r}")
            object.__setattr__(built, field.name, value)
        if stored:
            raise ValueError(f"{cls.__name__} has no field {next(iter(stored))!r}")
        return built


def _plugin_class(record: dict[str, Any]) -> Any:
    kind, name = record["kind"], record["name"]
    if kind not in PLUGIN_KINDS:
        raise ValueError(f"unknown kind {kind!r}")
    if not registry.has(kind, name):
        raise PluginError(
            f"The model uses the {kind} {name!r}. Install its package, {record['package']}, to load it."
        )
    return registry.get(kind, name)


def saveable_class(name: str) -> Any:
    """The class that was saved under `name`.

    A plugin's classes appear when the plugin that holds them loads.
    """
    if name not in SAVEABLE:
        for module in _own_modules():
            importlib.import_module(module)
            if name in SAVEABLE:
                break
        else:
            raise PluginError(
                f"The model holds a {name}. Install the package {name.partition('.')[0]} to load it."
            )
    return SAVEABLE[name]


def _own_modules() -> list[str]:
    modules = ["gam_core.links", "jaxgam.correlation"]
    for package in ("jaxgam.models", "jaxgam.fitted", "jaxgam.design", "jaxgam.formula", "jaxgam.inference"):
        found = pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}.")
        modules.extend(module.name for module in found)
    return modules
