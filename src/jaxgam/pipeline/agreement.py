"""Checks that the processes of one fit were given the same model, and different rows."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Number

import numpy as np
import pandas as pd

from gam_core import InputError, warn
from gam_core.protocols.cluster import Peers
from jaxgam.data.source import Source

FIRST_ROWS = 1000


def _parts(value: object) -> Iterator[bytes]:
    """Of anything but data, such as a function, only the type is compared."""
    if isinstance(value, str | Number | np.generic | None):
        yield repr(value).encode()
    elif isinstance(value, pd.DataFrame):
        yield from _parts(dict(value.items()))
    elif isinstance(value, np.ndarray | pd.Series):
        yield pd.util.hash_array(np.ravel(value)).tobytes()
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, partial):
        yield from _parts([value.args, value.keywords])
    elif isinstance(value, list | tuple | range):
        yield from (part for item in value for part in _parts(item))
    else:
        yield type(value).__qualname__.encode()
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            yield from _parts([getattr(value, field.name) for field in dataclasses.fields(value)])


def _digest(value: object) -> str:
    return hashlib.sha256(b"\0".join(_parts(value))).hexdigest()


def require_same(peers: Peers, given: Mapping[str, object]) -> None:
    """`given` names each thing as the error should."""
    own = {name: _digest(value) for name, value in given.items()}
    theirs = peers.call(lambda _: own)
    if differing := [name for name in own if any(other.get(name) != own[name] for other in theirs)]:
        raise InputError(f"The processes were given different {differing[0]}. Make the same call in each.")


def warn_of_repeats(peers: Peers, source: Source, columns: list[str], counts: Sequence[int]) -> None:
    first = next(source.tables(columns, FIRST_ROWS))[1]
    own = _digest([first.column(name) for name in columns])
    shares = [share for share in zip(counts, peers.call(lambda _: own)) if share[0]]
    if len(set(shares)) < len(shares):
        warn("Two processes seem to have the same rows, which then count twice. Give each only its own.")
