import atexit
import gc
import os
import shutil
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

import forking
import leftovers

TESTS = Path(__file__).parent
MARK = leftovers.new_mark()
IS_FIRST_PROCESS = "PYTEST_XDIST_WORKER" not in os.environ
# They go first, in this order, so that the two test processes end together.
LONGEST = [
    "released/test_program.py",
    "test_docs.py",
    "api/test_runner.py",
    "models/atlas/test_maps.py",
    "cluster/test_faults.py",
    "cluster/test_nodes.py",
]

# Two test processes share two cores, and no test may reach W&B's servers.
os.environ.update(
    JAX_PLATFORMS="cpu", PJRT_NPROC="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"
)
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
# The test processes, and those that they start, compile each module and program once between them.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
if IS_FIRST_PROCESS:
    os.environ.update(MARK)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="vmp-ray-tests-")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
    # The cache has no size limit, with which each write would read all its entries. So it has no
    # lock either, and a process that finds an entry half written compiles the program itself.
    os.environ["PYTHONWARNINGS"] = "ignore:Error reading persistent compilation cache"
    # The references and uncompiled operations then compile twice as fast. An unknown flag is fatal.
    if version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

settings.register_profile("quick", derandomize=True, max_examples=50, deadline=None, database=None)
settings.load_profile("quick")


def pytest_configure():
    from vmp_ray.process.garbage import collect_seldom

    collect_seldom()  # tracing a model makes many small objects


def pytest_collection_modifyitems(items):
    places = {TESTS / name: place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: places.get(item.path, len(places)))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests spend far longer compiling their programs than running them."""
    import jax

    is_optimised = item.get_closest_marker("optimised") or item.get_closest_marker("slow")
    jax.config.update("jax_disable_most_optimizations", not is_optimised)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not is_optimised)


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """Each compiled program holds memory maps, and Linux gives a process only 65,530 of them."""
    if (maps := Path("/proc/self/maps")).exists() and maps.read_bytes().count(b"\n") > 45_000:
        import jax

        jax.clear_caches()
        gc.collect()


@pytest.hookimpl(trylast=True)
def pytest_sessionfinish(session):
    forking.close()
    if IS_FIRST_PROCESS and (left := leftovers.end(MARK, seconds=10)):
        print("\nThe tests left these processes, which were killed:", *left, sep="\n  ")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
