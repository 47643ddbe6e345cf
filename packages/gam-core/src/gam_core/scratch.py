"""Results that several stages of one fit need. They are dropped when it ends, so no model keeps them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_owners: ContextVar[list[object] | None] = ContextVar("owners", default=None)
_kept: dict[int, object] = {}  # by identity, and for all threads: a pool's do not share the context


@contextmanager
def scratch_space() -> Iterator[None]:
    owners: list[object] = []
    token = _owners.set(owners)
    try:
        yield
    finally:
        _owners.reset(token)
        for owner in owners:
            _kept.pop(id(owner), None)


def is_open() -> bool:
    """Whether `keep` would keep anything."""
    return _owners.get() is not None


def keep(owner: object, result: object) -> None:
    if (owners := _owners.get()) is not None:
        owners.append(owner)
        _kept[id(owner)] = result


def kept(owner: object) -> object:
    """What was kept for this very object, or None."""
    return _kept.get(id(owner))
