"""Which classes a saved model may hold.

Loading builds only registered plugins and the dataclasses marked here, never a class that a file names.
"""

from typing import TypeVar

C = TypeVar("C", bound=type)

SAVEABLE: dict[str, type] = {}


def saved_name(cls: type) -> str:
    """The name in a saved model: the top package and the class, so that modules can move."""
    return f"{cls.__module__.partition('.')[0]}.{cls.__qualname__}"


def saveable(cls: C) -> C:
    """Let a dataclass be saved by its fields. The class's name and its fields' become part of the format.

    Fields may hold None, booleans, numbers, text, NumPy arrays, SciPy CSR arrays, tuples, lists, dicts,
    registered plugins and other saveable dataclasses.
    """
    SAVEABLE[saved_name(cls)] = cls
    return cls
