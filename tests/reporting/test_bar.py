"""The bar of a long Python call."""

import io
import sys
import time

import pytest

from vmp_ray.reporting.terminal import bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(("kind", "is_shown"), [(Terminal, 1), (Notebook, 1), (io.StringIO, 0)])
def test_it_appears_only_where_someone_watches_and_only_if_slow(kind, is_shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    with bar.working("Quick"):
        pass
    assert not stream.getvalue()
    with bar.working("Outer"), bar.working("Inner"):
        bar.show("Half done", 0.5)
        deadline = time.monotonic() + (20 if is_shown else 1.5)
        while not stream.getvalue() and time.monotonic() < deadline:
            time.sleep(0.05)
    assert ("Half done |" in stream.getvalue()) == is_shown
    assert "\n" not in stream.getvalue()
