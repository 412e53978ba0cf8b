"""Finds the processes that the tests started, orphans too, by a mark in their environment."""

import os
import secrets
import time
from contextlib import suppress

import psutil

_MARK = "VMP_RAY_TESTS"


def new_mark():
    """The variables to give each process. With the second, Ray's titles leave the first intact."""
    return {_MARK: secrets.token_hex(8), "SPT_NOENV": "1"}


def _marked(mark):
    found = {}
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            environment = process.environ()  # a zombie has none
            if environment.get(_MARK) == mark[_MARK] and process.pid != os.getpid():
                test = environment.get("PYTEST_CURRENT_TEST", "no test")
                found[process] = f"{' '.join(process.cmdline())[:200]}, from {test}"
    return found


def end(mark, seconds):
    """Kill those that do not end within so many seconds, and describe them."""
    deadline = time.monotonic() + seconds
    while (found := _marked(mark)) and time.monotonic() < deadline:
        time.sleep(0.1)
    for process in found:
        with suppress(psutil.Error):
            process.kill()
    return list(found.values())
