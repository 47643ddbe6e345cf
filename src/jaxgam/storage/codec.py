"""Frozen dataclasses as JSON and plain arrays, and back. docs/model-file.md describes the encoding."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from gam_core import Family, InputError, Link, Penalty, Smooth, registry
from gam_core.errors import PluginError
from gam_core.state import SAVEABLE, saved_name
from jaxgam.storage.migration import Json
from jaxgam.storage.records import NAMES, RECORDS

PLUGIN_KINDS: dict[str, type] = {"smooth": Smooth, "family": Family, "link": Link, "penalty": Penalty}


class Encoder:
    """Turns values into JSON. `objects` and `arrays` collect what the JSON refers to, each once."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Json]] = []
        self.arrays: list[np.ndarray] = []
        self._seen: dict[int, tuple[object, dict[str, int]]] = {}

    def encode(self, value: object) -> Json:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if isinstance(value, np.ndarray) or (dataclasses.is_dataclass(value) and not hasattr(value, "tocsr")):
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

    def _store(self, value: object) -> dict[str, int]:
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                raise InputError("A model that holds an array of Python objects cannot be saved.")
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        cls: type = type(value)
        declared = {field.name for field in dataclasses.fields(cls)}
        for name in getattr(value, "__dict__", ()):
            if name not in declared and not isinstance(getattr(cls, name, None), cached_property):
                raise InputError(
                    f"{cls.__name__} cannot be saved: its attribute {name!r} is not a dataclass field."
                )
        record = _identify(cls)
        record["fields"] = {
            name: self.encode(getattr(value, own)) for name, own in saved_attributes(cls).items()
        }
        self.objects.append(record)
        return {"object": len(self.objects) - 1}


def _identify(cls: type) -> dict[str, Json]:
    if cls in NAMES:
        return {"record": NAMES[cls]}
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

    def __init__(self, objects: list[dict[str, Json]], read_array: Callable[[int], np.ndarray]) -> None:
        self._objects, self._array = objects, cache(read_array)
        self._object = cache(self._build)

    def decode(self, value: Json) -> Any:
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

    def _build(self, index: int) -> object:
        record = self._objects[index]
        cls, stored = _class_of(record), record["fields"]
        attributes = saved_attributes(cls)
        for name in stored.keys() - attributes.keys():
            raise ValueError(f"{cls.__name__} has no field {name!r}")
        values = {attributes[name]: self.decode(value) for name, value in stored.items()}
        built: object = object.__new__(cls)
        for field in dataclasses.fields(cls):
            if field.name in values:
                value = values[field.name]
            elif field.default is not dataclasses.MISSING:
                value = field.default
            elif field.default_factory is not dataclasses.MISSING:
                value = field.default_factory()
            else:
                raise ValueError(f"{cls.__name__} lacks its field {field.name!r}")
            object.__setattr__(built, field.name, value)
        return built


def require_plugin(kind: str, name: str, package: str) -> None:
    if not registry.has(kind, name):
        raise PluginError(f"The model uses the {kind} {name!r}. Install its package, {package}, to load it.")


def _class_of(record: dict[str, Json]) -> type:
    if "record" in record:
        return RECORDS[record["record"]].cls
    if "class" in record:
        return saveable_class(record["class"])
    kind, name = record["kind"], record["name"]
    if kind not in PLUGIN_KINDS:
        raise ValueError(f"unknown kind {kind!r}")
    require_plugin(kind, name, record["package"])
    return registry.get(kind, name)


def saveable_class(name: str) -> type:
    """A plugin's own class. It appears when the plugin that holds it loads."""
    if name not in SAVEABLE:
        raise PluginError(
            f"The model holds a {name}. Install the package {name.partition('.')[0]} to load it."
        )
    return SAVEABLE[name]


def saved_attributes(cls: type) -> dict[str, str]:
    """The attributes that are saved, by their names in the file."""
    if cls in NAMES:
        return RECORDS[NAMES[cls]].attributes
    fields = [field for field in dataclasses.fields(cls) if field.metadata.get("saved", True)]
    return {field.metadata.get("saved_as", field.name): field.name for field in fields}
