"""Which of a plugin's classes a saved model may hold.

Loading builds only registered plugins and the dataclasses marked here, never a class that a file names.
"""

from typing import TypeVar

C = TypeVar("C", bound=type)

SAVEABLE: dict[str, type] = {}


def saved_name(cls: type) -> str:
    """The name in a saved model: the top package, and the class's `saved_as` or else its name."""
    return f"{cls.__module__.partition('.')[0]}.{vars(cls).get('saved_as', cls.__qualname__)}"


def saveable(cls: C) -> C:
    """Let a dataclass be saved by its fields.

    Fields may hold None, booleans, numbers, text, NumPy arrays, SciPy CSR arrays, tuples, lists, dicts,
    registered plugins and other saveable dataclasses. To rename the class and keep its files, give it the
    attribute `saved_as`; to rename a field of it or of any plugin, give `metadata={"saved_as": old_name}`.
    """
    SAVEABLE[saved_name(cls)] = cls
    return cls
