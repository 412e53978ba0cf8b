"""Whatever is public must be used by the program beside this file.

The program is read as a syntax tree, and an argument or a flag counts only in a call of the
function or command that has it.
"""

import ast
import inspect
import re
from collections import defaultdict
from pathlib import Path

import pytest
import yaml

import vmp_ray
from vmp_ray.cli.arguments import parsers
from vmp_ray.sweep.validation import parse_sweep

HERE = Path(__file__).parent
PROGRAM = ast.parse((HERE / "test_program.py").read_text())
SWEEPS = [yaml.safe_load(path.read_text()) for path in HERE.glob("*.yaml")]


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def calls(tree, *names):
    return [call for call in nodes(tree, ast.Call) if ast.unparse(call.func) in names]


def unpacked(name, scope):
    """What `*name` or `**name` stands for, in one of the program's functions."""
    found = []
    for assignment in nodes(scope, ast.Assign):
        if ast.unparse(assignment.targets[0]) == name:
            value = assignment.value
            found += value.keys if isinstance(value, ast.Dict) else getattr(value, "elts", [])
    for function in nodes(scope, ast.FunctionDef):
        if function.args.vararg and function.args.vararg.arg == name:
            found += [argument for call in calls(scope, function.name) for argument in call.args]
    return found


def constants(arguments, scope):
    found = []
    for argument in arguments:
        if isinstance(argument, ast.Starred):
            found += constants(unpacked(ast.unparse(argument.value), scope), scope)
        elif isinstance(argument, ast.Constant):
            found.append(argument.value)
    return found


def words_by_command(program):
    found = defaultdict(set)
    for scope in program.body:
        for call in calls(scope, "command", "output"):
            if words := constants(call.args, scope):
                found[words[0]].update(words)
    return found


def keywords_by_function(program):
    found = defaultdict(set)
    for scope in program.body:
        for call in nodes(scope, ast.Call):
            names = found[getattr(call.func, "attr", None)]
            for keyword in call.keywords:
                if keyword.arg:
                    names.add(keyword.arg)
                else:
                    names.update(constants(unpacked(ast.unparse(keyword.value), scope), scope))
    return found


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
    flags = re.findall(r"--[\w-]+", parser.format_usage())
    assert {name, *flags} - words_by_command(PROGRAM)[name] == set()


@pytest.mark.parametrize("name", vmp_ray.__all__)
def test_every_function_member_and_argument_is_used(name):
    public, attributes = getattr(vmp_ray, name), nodes(PROGRAM, ast.Attribute)
    assert f"vmp_ray.{name}" in map(ast.unparse, attributes)
    members = {key: value for key, value in vars(public).items() if not key.startswith("_")}
    fields = getattr(public, "__dataclass_fields__", ())
    assert {*members, *fields} - {node.attr for node in attributes} == set()
    keywords, unused = keywords_by_function(PROGRAM), []
    for function in filter(inspect.isfunction, [public, *members.values()]):
        for argument in inspect.signature(function).parameters.values():
            is_named = argument.name != "self" and not argument.kind.name.startswith("VAR")
            if is_named and argument.name not in keywords[function.__name__]:
                unused.append(f"{function.__name__}({argument.name}=)")
    assert unused == []


def test_comments_strings_and_other_calls_do_not_count():
    program = ast.parse(
        "def test():\n"
        "    # output('run', '--out'), study.sample(seed=1)\n"
        "    text, unused = 'study.sample(seed=1)', {'seed': 1}\n"
        "    options = {'n': 5}\n"
        "    output('run'), output('fetch', '--out')\n"
        "    study.sample(**options), study.infer(seed=1)\n"
    )
    assert words_by_command(program)["run"] == {"run"}
    assert keywords_by_function(program)["sample"] == {"n"}
