"""The frozen terms as workers receive them, with proof that they are whole and will mean the same there."""

import hashlib
import platform
from importlib import metadata
from typing import Any, NamedTuple

from gam_core import InputError, registry

LIBRARIES = ("jaxgam", "numpy", "scipy", "pandas", "pyarrow", "jax", "jaxlib")


def installed_versions() -> dict[str, str]:
    """Of Python, of what does the arithmetic, and of every plugin."""
    versions = {"python": ".".join(platform.python_version_tuple()[:2])}
    for name in sorted({*LIBRARIES, *(entry.package for entry in registry.entries())}):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue  # registered without a package, so it travels inside the manifest
    return versions


def check_versions(expected: dict[str, str]) -> None:
    here = installed_versions()
    differing = [
        f"{name} {here.get(name, 'is missing')}, not {v}"
        for name, v in expected.items()
        if here.get(name) != v
    ]
    if differing:
        raise InputError(
            f"Its versions differ from the driver's: {'; '.join(differing)}. Install the same on all nodes."
        )


class Manifest(NamedTuple):
    """It travels only between the processes of one Ray job, which already run each other's code."""

    content: bytes
    checksum: str
    versions: dict[str, str]

    @classmethod
    def of(cls, value: object) -> "Manifest":
        from ray import cloudpickle

        content = cloudpickle.dumps(value)
        return cls(content, hashlib.sha256(content).hexdigest(), installed_versions())

    def open(self) -> Any:
        from ray import cloudpickle

        check_versions(self.versions)
        if hashlib.sha256(self.content).hexdigest() != self.checksum:
            raise InputError(
                "The manifest of the model's terms arrived damaged: its checksum does not match."
            )
        return cloudpickle.loads(self.content)
