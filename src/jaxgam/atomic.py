"""Writing a file so that a failure, or a killed process, leaves the old one whole."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gam_core import InputError


def is_address(path: str | os.PathLike[str]) -> bool:
    return isinstance(path, str) and re.match(r"[A-Za-z][\w+.-]+://", path) is not None


def local_path(path: str | os.PathLike[str]) -> Path:
    """The file on this machine that a path or a `file://` address names. Another address is refused."""
    if not is_address(path):
        return Path(path).expanduser().resolve()
    from urllib.parse import urlsplit
    from urllib.request import url2pathname

    parts = urlsplit(str(path))
    if parts.scheme.lower() != "file" or parts.netloc not in ("", "localhost"):
        raise InputError(
            f"Cannot write to a {parts.scheme}:// address. Write a local file, and copy it there."
        )
    return Path(url2pathname(parts.path)).resolve()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path with the same suffix, which takes the place of `path` if the block succeeds."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The file to write must be a path, not {type(path).__name__}.")
    target = local_path(path)
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not an ordinary file.")
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if temporary.exists():
            temporary.unlink()
