import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.fit

SCRIPT = """
from vmp_ray.process.compile_cache import use_compile_cache
use_compile_cache()
import jax
jax.monitoring.register_event_listener(lambda event, **_: event.endswith("hits") and print("hit"))
print(jax.jit(lambda x: 2 * x)(21))
"""


@pytest.fixture
def compute(tmp_path):
    def run(**settings):
        environment = {k: v for k, v in os.environ.items() if "JAX_COMPILATION" not in k}
        environment["XDG_CACHE_HOME"] = str(tmp_path)
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        line = [sys.executable, "-c", SCRIPT]
        result = subprocess.run(line, env=environment | settings, capture_output=True, text=True)
        assert result.stderr == ""
        return result.stdout.split()

    return run


def test_a_second_process_reuses_the_program_even_after_a_cut_write(compute, tmp_path):
    assert [compute(), compute()] == [["42"], ["hit", "42"]]
    (folder,) = tmp_path.glob("vmp-ray/*")
    assert folder.stat().st_mode & 0o777 == 0o700
    next(folder.glob("*-cache")).write_bytes(b"half")
    next(folder.glob("*-atime")).unlink()
    assert [compute(), compute()] == [["42"], ["hit", "42"]]


def test_the_users_settings_win_and_a_bad_folder_is_harmless(compute, tmp_path):
    assert compute(JAX_ENABLE_COMPILATION_CACHE="false") == ["42"]
    assert compute(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "theirs")) == ["42"]
    assert [path.name for path in tmp_path.iterdir()] == ["theirs"]
    (tmp_path / "vmp-ray").touch()
    assert compute() == ["42"]
