import gc
import os

# Both must be set before their library is imported. The tests' arrays are tiny, so XLA's optimizer would take
# far longer than it saves.
os.environ["XLA_FLAGS"] = (
    "--xla_force_host_platform_device_count=2 "
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1"
)
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import settings

from recorded import table

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spares the garbage collector from walking the libraries and the collected tests again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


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
