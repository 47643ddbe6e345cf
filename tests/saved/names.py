"""Every name that a saved file can hold."""

from gam_core import registry
from gam_core.state import SAVEABLE
from jaxgam.storage.codec import PLUGIN_KINDS, saved_attributes
from jaxgam.storage.records import RECORDS


def saved_names():
    classes = {name: record.cls for name, record in RECORDS.items()}
    own = [
        entry for kind in PLUGIN_KINDS for entry in registry.entries(kind) if entry.package.startswith("gam-")
    ]
    classes |= {f"{entry.kind} {entry.name}": entry.load() for entry in own if isinstance(entry.load(), type)}
    classes |= {name: cls for name, cls in SAVEABLE.items() if name.startswith("gam_")}
    return {name: list(saved_attributes(cls)) for name, cls in classes.items()}
