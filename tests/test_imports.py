"""Imports run one way, and the heavy libraries stay at the edge."""

import ast
import importlib.util

import pytest

from survey_case import ROOT

# Each part may import only those before it.
LAYERS = ["inference", "models", "config", "store", "reporting", "service", "api", "cli"]


def imported(source, package):
    """The full name of everything that a module imports, anywhere in it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "source",
    [
        "from vmp_ray import service",
        "import os, vmp_ray.service",
        "from ... import errors, service",
        "def late():\n    from vmp_ray import service as other",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert "vmp_ray.service" in imported(source, "vmp_ray.inference.flows.coupling")


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        forbidden = {f"vmp_ray.{name}" for name in LAYERS[rank + 1 :]}
        forbidden |= {"ray"} if layer != "service" else set()
        forbidden |= {"wandb", "omegaconf"} if layer == "inference" else set()
        for path in (ROOT / "vmp_ray" / layer).rglob("*.py"):
            package = ".".join(path.parent.relative_to(ROOT).parts)
            for name in imported(path.read_text(), package):
                assert not {name.split(".")[0], ".".join(name.split(".")[:2])} & forbidden, path
