"""Imports run one way, and the heavy libraries stay at the edge."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys

import pytest

from survey_case import ROOT
from vmp_ray.frontends import numpyro, pymc
from vmp_ray.sweep.built_in import BUILT_IN

# Each part may import only those before it.
CORE = "settings conventions verdicts numerics draws psi model preconditioner flows quadrature "
CORE += "local problem approximation checks training samplers posterior analysis simulation cut"
OUTER = "frontends sweep source binding store units questions study reporting cluster models api "
OUTER += "cli job __main__"
LAYERS = [
    *("errors", "limits", "process", "readers"),
    *(f"inference.{name}" for name in CORE.split()),
    *OUTER.split(),
]
HOMES = {
    "ray": ["cluster"],
    "optuna": ["cluster"],
    "wandb": ["reporting.wandb"],
    "omegaconf": ["sweep"],
    "funsor": ["frontends.numpyro"],
    "pymc": ["frontends.pymc"],
    "pytensor": ["frontends.pymc"],
    "numpyro": ["frontends", "models", "inference.samplers"],  # the last, for its NUTS
}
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


def imports_of(module):
    return list(imported(MODULES[module].read_text(), f"vmp_ray.{module}".rpartition(".")[0]))


def test_imports_run_one_way():
    for module in MODULES.keys() - {"__init__", "inference.__init__"}:
        assert rank(module) is not None, f"{module} has no place in LAYERS"
        for name in imports_of(module):
            top, _, rest = name.partition(".")
            if top in HOMES:
                assert any(is_within(module, home) for home in HOMES[top]), (module, name)
            if top == "vmp_ray" and rest != "__version__":
                assert rank(rest) <= rank(module), (module, name)
                assert not is_within(rest, "models") or is_within(module, "models"), (module, name)


def test_no_modules_import_each_other_in_a_circle():
    def module_of(name):
        """The longest start of a name that is a module or a package."""
        while name and name not in MODULES and f"{name}.__init__" not in MODULES:
            name = name.rpartition(".")[0]
        return name if name in MODULES else f"{name}.__init__"

    ours = {
        module: {
            module_of(name.removeprefix("vmp_ray."))
            for name in imports_of(module)
            if name.startswith("vmp_ray.")
        }
        for module in MODULES
    }
    assert set(graphlib.TopologicalSorter(ours).static_order()) >= MODULES.keys()


def test_site_dicts_stay_in_the_front_end():
    """Other folders may use only the names that it lists, and none of those takes or gives one."""
    for module in MODULES:
        if not is_within(module, "frontends"):
            used = [name for name in imports_of(module) if is_within(name, "vmp_ray.frontends")]
            listed = {f"{end.__name__}.{x}" for end in (numpyro, pymc) for x in end.__all__}
            assert set(used) <= listed, module


def test_only_the_migrations_name_a_format():
    named = re.compile(r"(?i)formats?[ _]\d|format_? *[<>]=? *\d|earlier (release|format)")
    assert [m for m, path in MODULES.items() if named.search(path.read_text())] == [
        "store.migrations"
    ]


def test_fit_and_load_import_nothing_of_ray_or_the_built_in_models():
    script = "import sys, vmp_ray; vmp_ray.fit, vmp_ray.load(sys.argv[1]); print(*sys.modules)"
    line = [sys.executable, "-c", script, ROOT / "tests/fixtures/format-1"]
    loaded = subprocess.check_output(line, text=True).split()
    assert "vmp_ray.api" in loaded
    edges = "ray", "wandb", "vmp_ray.cluster", "vmp_ray.models", "pymc", "pytensor", "bambi"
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
    assert lines == [f'built_in.py: "{name}": "{place}",' for name, place in BUILT_IN.items()]
