import gc
import os
from pathlib import Path

# The suite runs on the CPU, unless JAX_PLATFORMS=cuda,cpu puts an accelerator first.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share a GPU
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import jax
import pytest
from jax.interpreters import ad

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)  # for the tests of meshes and sharding

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


gc.set_threshold(50_000)
# XLA crashes at Linux's limit of 65,530 memory maps, and the tests of one file add up to 20,000.
MAPS, MOST_MAPS = Path("/proc/self/maps"), 42_000


@pytest.fixture(autouse=True, scope="session")
def compilation_cache(tmp_path_factory):
    """The workers of one run share what they compile."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root
    jax.config.update("jax_compilation_cache_dir", str(root / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True, scope="module")
def small_heap():
    """Tracing makes many objects, and each pass of the collector would visit all that were kept."""
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.unfreeze()
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def unpatched_jax():
    """Lineax, which Optimistix imports, patches JAX so as to hide a fault that we must handle."""
    rule = ad.primitive_transposes.get(jax.lax.stop_gradient_p)
    if rule is not None and rule.__module__.startswith("lineax"):
        del ad.primitive_transposes[jax.lax.stop_gradient_p]
