"""Whatever is public must be in the user's program beside this file."""

import inspect
import re
from pathlib import Path

import pytest
import yaml

import vmp_ray
from vmp_ray.cli.arguments import parsers
from vmp_ray.sweep.validation import parse_sweep

HERE = Path(__file__).parent
PROGRAM = (HERE / "test_program.py").read_text()
SWEEPS = [yaml.safe_load(path.read_text()) for path in HERE.glob("*.yaml")]


def keys_of(tree, prefix=""):
    if isinstance(tree, list):
        return {key for entry in tree for key in keys_of(entry, prefix)}
    if not isinstance(tree, dict):
        return set()
    inner = (keys_of(value, f"{prefix}{key}.") for key, value in tree.items())
    return {prefix + key for key in tree}.union(*inner)


def test_every_sweep_key_is_used():
    with_defaults = [parse_sweep(sweep).as_plain() for sweep in SWEEPS]
    assert keys_of(with_defaults) == keys_of(SWEEPS)


@pytest.mark.parametrize(("name", "parser"), parsers()[1].items())
def test_every_command_and_flag_is_used(name, parser):
    flags = set(re.findall(r"--[\w-]+", parser.format_usage()))
    assert not [word for word in (name, *flags) if f'"{word}"' not in PROGRAM]


@pytest.mark.parametrize("name", vmp_ray.__all__)
def test_every_function_member_and_argument_is_used(name):
    public = getattr(vmp_ray, name)
    assert f"vmp_ray.{name}" in PROGRAM
    members = {key: value for key, value in vars(public).items() if not key.startswith("_")}
    for member in [*members, *getattr(public, "__dataclass_fields__", ())]:
        assert f".{member}" in PROGRAM
    for function in filter(inspect.isfunction, [public, *members.values()]):
        for argument in inspect.signature(function).parameters.values():
            if argument.name != "self" and argument.kind.name[:3] != "VAR":
                assert re.search(rf'\b{argument.name}(=|":)', PROGRAM), argument.name
