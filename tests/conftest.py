import atexit
import os
import shutil
import tempfile
from importlib.metadata import version

# Two test processes share two cores, and no test may reach W&B's servers.
os.environ.update(
    JAX_PLATFORMS="cpu", PJRT_NPROC="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"
)
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
# The test processes, and the commands that they start, compile each program once between them.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="vmp-ray-tests-")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
    os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(10**9)  # with a limit, JAX locks it
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
    # The references and uncompiled operations then compile twice as fast. An unknown flag is fatal.
    if version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

from hypothesis import settings

from vmp_ray.process.garbage import collect_seldom

collect_seldom()  # tracing a model makes many small objects
settings.register_profile("quick", derandomize=True, max_examples=50, deadline=None, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Files that start Ray take longest, so they go first and the two processes end together."""
    with_ray = {item.path for item in items if item.get_closest_marker("ray")}
    items.sort(key=lambda item: item.path not in with_ray)
