"""Imports run one way, and the heavy libraries stay at the edge."""

import ast
import importlib.util
import re
import subprocess
import sys

import pytest

from survey_case import ROOT
from vmp_ray.extension import BUILT_IN

# Each part may import only those before it.
CORE = "settings verdicts numerics draws psi model start flows quadrature local refusals problem "
CORE += "approximation mcmc checks training correction analysis"
LAYERS = [
    *("errors", "limits", "compile_cache", "garbage", "heartbeat", "release"),
    *(f"inference.{name}" for name in CORE.split()),
    *("extension", "readers", "config", "store", "study", "reporting", "cluster", "models"),
    *("mending", "sampling", "saving", "runner", "posterior", "api", "cli", "job", "__main__"),
]
HOMES = {"ray": "cluster", "optuna": "cluster", "wandb": "reporting.wandb", "omegaconf": "config"}
MODULES = {
    ".".join(path.relative_to(ROOT / "vmp_ray").with_suffix("").parts): path
    for path in (ROOT / "vmp_ray").rglob("*.py")
}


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
        "from vmp_ray import cluster",
        "import os, vmp_ray.cluster",
        "from ... import errors, cluster",
        "def late():\n    from vmp_ray import cluster as other",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert "vmp_ray.cluster" in imported(source, "vmp_ray.inference.flows")


def is_within(name, part):
    return f"{name}.".startswith(f"{part}.")


def rank(name):
    return next((n for n, layer in enumerate(LAYERS) if is_within(name, layer)), None)


def test_imports_run_one_way():
    for module in MODULES.keys() - {"__init__", "inference.__init__"}:
        assert rank(module) is not None, f"{module} has no place in LAYERS"
        source = MODULES[module].read_text()
        if module == "extension":  # its annotations name the layers that it connects
            source = re.sub(r"(?s)if TYPE_CHECKING:.*?\n(?=\S)", "", source)
        for name in imported(source, f"vmp_ray.{module}".rpartition(".")[0]):
            top, _, rest = name.partition(".")
            assert top not in HOMES or is_within(module, HOMES[top]), (module, name)
            if top == "vmp_ray" and rest != "__version__":
                assert rank(rest) <= rank(module), (module, name)
                assert not is_within(rest, "models") or is_within(module, "models"), (module, name)


def test_fit_and_load_import_nothing_of_ray_or_the_built_in_models():
    script = "import sys, vmp_ray; vmp_ray.fit, vmp_ray.load(sys.argv[1]); print(*sys.modules)"
    line = [sys.executable, "-c", script, ROOT / "tests/fixtures/format-1"]
    loaded = subprocess.check_output(line, text=True).split()
    assert "vmp_ray.api.functions" in loaded
    edges = "ray", "wandb", "vmp_ray.cluster", "vmp_ray.models"
    assert not [name for name in loaded for edge in edges if is_within(name, edge)]


def test_general_code_names_no_built_in_model():
    named = re.compile(r"(?i)atlas|dialect|lalme|site_?map|\bhpv|random_effects")
    lines = [
        f"{path.name}: {line.strip()}"
        for path in sorted((ROOT / "vmp_ray").rglob("*.*"))
        if "models" not in path.relative_to(ROOT).parts and path.suffix != ".pyc"
        for line in path.read_text().splitlines()
        if named.search(line)
    ]
    assert lines == [f'extension.py: "{name}": "{place}",' for name, place in BUILT_IN.items()]
