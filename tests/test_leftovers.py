"""The suite's guard against processes that outlive it."""

import os
import subprocess

import leftovers


def test_an_orphan_is_found_and_ended():
    mark = leftovers.new_mark()
    subprocess.run("sleep 60 &", shell=True, env=os.environ | mark, start_new_session=True)
    (found,) = leftovers.end(mark, seconds=0.5)
    assert found.startswith("sleep 60, from tests/test_leftovers.py::test_an_orphan")
    assert not leftovers.end(mark, seconds=10)
