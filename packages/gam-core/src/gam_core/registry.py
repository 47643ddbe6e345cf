"""Plugin discovery: one pluggy project, with a hook for each protocol.

A hook returns `{name: implementation}`. The implementation is a class, or the text
`"module:attribute"`, which is imported only when the name is used.
"""

import importlib
import threading
import warnings
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any, NamedTuple

import pluggy

from gam_core.errors import GAMWarning, InputError, PluginError, suggest
from gam_core.extras import install_hint as install_hint

PROJECT = "jaxgam"
KINDS = {
    "smooth": "jaxgam_smooths",
    "family": "jaxgam_families",
    "link": "jaxgam_links",
    "penalty": "jaxgam_penalties",
    "covariance": "jaxgam_covariances",
    "path": "jaxgam_paths",
}
OTHER_NAMES = {
    ("path", "dense_gpu"): "jax",
    ("path", "sparse_cpu"): "sparse",
    ("covariance", "pdident"): "homdiag",
    ("covariance", "pddiag"): "diag",
    ("covariance", "pdcompsymm"): "homcs",
}
EXTRAS = {
    ("path", "sparse"): "sparse",
    ("path", "sharded"): "distributed",
    ("path", "ray"): "distributed",
}

Offered = Mapping[str, type | str]

hookimpl = pluggy.HookimplMarker(PROJECT)
_hookspec = pluggy.HookspecMarker(PROJECT)


class Hooks:
    """The hooks that a plugin module may implement."""

    @_hookspec
    def jaxgam_smooths(self) -> Offered | None:
        """`Smooth` classes, by the name that `bs=` takes."""

    @_hookspec
    def jaxgam_families(self) -> Offered | None:
        """`Family` classes, by name. Each is called with the arguments of the family's R call."""

    @_hookspec
    def jaxgam_links(self) -> Offered | None:
        """`Link` classes, by the name that `link=` takes."""

    @_hookspec
    def jaxgam_penalties(self) -> Offered | None:
        """`Penalty` classes, by a name under which they are saved."""

    @_hookspec
    def jaxgam_covariances(self) -> Offered | None:
        """`Covariance` classes, by the name of the function around a bar, as in `ar1(0 + time | g)`."""

    @_hookspec
    def jaxgam_paths(self) -> Offered | None:
        """`ExecutionPath` classes, by the name that `execution_path=` takes."""


class Entry(NamedTuple):
    """One registered name."""

    kind: str
    name: str
    package: str
    target: type | str

    def load(self) -> Any:
        """The implementation, imported if need be."""
        if not isinstance(self.target, str):
            return self.target
        module, _, attribute = self.target.partition(":")
        try:
            return getattr(importlib.import_module(module), attribute)
        except Exception as error:
            raise PluginError(
                f"The {self.kind} {self.name!r} of the package {self.package} cannot be loaded "
                f"({type(error).__name__}: {error}). Reinstall or remove that package."
            ) from error


class Registry:
    """The installed plugins. They are found on first use; names match in any letter case."""

    def __init__(self) -> None:
        self._manager = pluggy.PluginManager(PROJECT)
        self._manager.add_hookspecs(Hooks)
        self._entries: dict[object, list[Entry]] = {}
        self._by_kind: dict[str | None, list[Entry]] = {}
        self._discovered = False
        self._lock = threading.RLock()

    def register(self, plugin: object, package: str) -> None:
        """Add a module or an object that has `hookimpl` functions, without an entry point.

        A name that the same `package` registered earlier is replaced, so a notebook's cell can be run again.
        """
        with self._lock:
            self._by_kind.clear()
            earlier = self._manager.get_plugin(self._manager.get_canonical_name(plugin))
            if earlier is not None and all(entry.package == package for entry in self._entries[earlier]):
                self.unregister(earlier)
            try:
                self._manager.register(plugin)
                self._manager.check_pending()
                self._entries[plugin] = [
                    Entry(kind, name, package, target)
                    for kind in KINDS
                    for name, target in self._offered(plugin, kind).items()
                ]
            except Exception:
                if plugin not in self._entries and self._manager.is_registered(plugin):
                    self._manager.unregister(plugin)
                raise
            claimed = {entry[:3] for entry in self._entries[plugin]}
            for other in self._entries.keys() - {plugin}:
                self._entries[other] = [entry for entry in self._entries[other] if entry[:3] not in claimed]

    def unregister(self, plugin: object) -> None:
        """Undo `register`."""
        with self._lock:
            self._manager.unregister(plugin)
            del self._entries[plugin]
            self._by_kind.clear()

    def entries(self, kind: str | None = None) -> list[Entry]:
        """Every registered name, or those of one kind. No implementation is imported."""
        with self._lock:
            self._discover()
            if kind not in self._by_kind:
                found = [e for entries in self._entries.values() for e in entries if kind in (None, e.kind)]
                self._by_kind[kind] = found
            return list(self._by_kind[kind])

    def has(self, kind: str, name: str) -> bool:
        """Whether anything of that name is registered."""
        return any(entry.name == name for entry in self.entries(kind))

    def find(self, kind: str, name: str) -> Entry:
        """The one entry of that name, or an `InputError` that says what to do."""
        entries, spelled = self.entries(kind), str(name).lower()
        found = [entry for entry in entries if entry.name.lower() == spelled]
        if not found and (kind, spelled) in OTHER_NAMES:
            return self.find(kind, OTHER_NAMES[kind, spelled])
        if len({entry.package for entry in found}) == 1:  # R has both Tweedie and tweedie
            found = [entry for entry in found if entry.name == name] or found[:1]
        if len(found) > 1:
            packages = " and ".join(entry.package for entry in found)
            raise PluginError(f"The {kind} {name!r} is claimed by both {packages}. Uninstall one of them.")
        if found:
            return found[0]
        if (kind, name) in EXTRAS:
            raise PluginError(f"The {kind} {name!r} is not installed. {install_hint(EXTRAS[kind, name])}")
        raise InputError(f"There is no {kind} called {name!r}. {suggest(name, (e.name for e in entries))}")

    def get(self, kind: str, name: str) -> Any:
        """The implementation of that name."""
        return self.find(kind, name).load()

    def _offered(self, plugin: object, kind: str) -> Offered:
        implementations = getattr(self._manager.hook, KINDS[kind]).get_hookimpls()
        offered: object = next((hook.function() for hook in implementations if hook.plugin is plugin), {})
        if not isinstance(offered, Mapping) or not all(isinstance(name, str) for name in offered):
            raise TypeError(f"{KINDS[kind]} must return a dict of implementations by name")
        return offered

    def _discover(self) -> None:
        if self._discovered:
            return
        self._discovered = True
        for point in sorted(entry_points(group=PROJECT), key=lambda point: point.name):
            package = point.dist.name if point.dist else point.name
            try:
                self.register(point.load(), package)
            except Exception as error:
                message = f"The plugin {package} is broken and was skipped ({type(error).__name__}: {error})."
                warnings.warn(message, GAMWarning, stacklevel=2)


registry = Registry()
