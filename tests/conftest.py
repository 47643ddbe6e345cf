import os

# Both must be set before their library is imported.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import settings

from recorded import table

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def data():
    return table()


@pytest.fixture
def register():
    """Registers the hooks of a class for one test."""
    from gam_core import registry

    added = []

    def add(plugin, package="test-plugin"):
        registry.register(plugin, package)
        added.append(plugin)

    yield add
    for plugin in added:
        registry.unregister(plugin)
