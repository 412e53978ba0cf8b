"""Turns plain values into a sweep, or into an error that names the key."""

import dataclasses
import itertools
import math
import typing
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import (
    ValidationError,
)

from vmp_ray import limits
from vmp_ray.errors import InputError, suggest
from vmp_ray.inference.model.upstream import NO_FLOW, would_move
from vmp_ray.inference.psi.rho import Rho
from vmp_ray.inference.settings import FlowSettings, TrainSettings
from vmp_ray.sweep.built_in import BUILT_IN, built_in_class
from vmp_ray.sweep.matrix import MATRIX
from vmp_ray.sweep.schema import Compare, Search, Select, Sweep, adapter

_NOT_KEYS = {"options", "conventions"}  # of a Sweep's fields


def parse_sweep(plain: Mapping[str, Any]) -> Sweep:
    given = {key: value for key, value in plain.items() if value is not None}
    sections = {name: given.pop(name) for name in BUILT_IN if name in given and _options(name)}
    if reserved := given.keys() & _NOT_KEYS:
        name = min(reserved)
        raise InputError(f"unknown key '{name}'. {suggest(name, _keys_at([]))}")
    if given.get("upstream") and isinstance(given.get("compare"), Mapping):
        asked = {key: value for key, value in given["compare"].items() if value is not None}
        given["compare"] = {"methods": ["nuts"], **asked, "seeds": 1}
    options = {name: _validate(section, _options(name), name) for name, section in sections.items()}
    sweep: Sweep = dataclasses.replace(_validate(given), options=options)
    _check_work(sweep)
    if sweep.upstream:
        _check_upstream(sweep)
    if sweep.search:
        _check_search(sweep, sweep.search)
    variants = sweep.compare.variants if sweep.compare else {}
    for name, settings in variants.items():
        if name.lower() in ("vmp", "vp", "nuts", "folds", "refinement"):
            raise InputError(f"compare.variants: rename '{name}', which is a method's name")
        for key, value in settings.items():
            _check_setting(sweep, f"compare.variants.{name}", key, [value])
    return sweep


def parse_select(plain: Mapping[str, Any]) -> Select:
    return _validate({"model": "", "select": plain}).select[0]


def with_settings(sweep: Sweep, settings: Mapping[str, Any]) -> tuple[FlowSettings, TrainSettings]:
    """The sweep's `flow` and `train`, with dotted keys changed. Rival fits get equal steps."""
    plain = {"flow": dataclasses.asdict(sweep.flow), "train": dataclasses.asdict(sweep.train)}
    for key, value in settings.items():
        section, name = key.split(".")
        plain[section][name] = value
    changed = _validate({"model": sweep.model, **plain})
    compare, train = sweep.compare, changed.train
    has_rivals = sweep.search or (compare and ("vp" in compare.methods or compare.variants))
    return changed.flow, train.with_set_steps if has_rivals or train.shapes_its_schedule else train


def _options(model: str) -> Any:
    return built_in_class(model).options if model in BUILT_IN else None


def _validate(plain: Any, section: type = Sweep, *path: str) -> Any:
    try:
        return adapter(section).validate_python(plain)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one; the misspelling is the cause.
        first = min(error.errors(), key=lambda e: e["type"] != "unexpected_keyword_argument")
    location = [*path, *map(str, first["loc"])]
    key = ".".join(location)
    sweep = {} if path else plain
    if isinstance(sweep.get("select"), Mapping):  # not written as a list
        key = key.replace("select.0", "select")
    if first["type"] == "unexpected_keyword_argument":
        declared = sweep.get("hyperparameters")
        hint = suggest(location[-1], _keys_at(location[:-1]))
        if isinstance(declared, Mapping) and key in declared:
            hint = f"Did you mean 'hyperparameters.{key}'?"
        raise InputError(f"unknown key '{key}'. {hint}")
    if first["type"] == "missing":
        raise InputError(f"the key '{key}' is missing")
    if first["type"] == "value_error":
        raise InputError(f"{key}: {first['ctx']['error']}")
    expected = first["msg"].replace("Input should", "it should").split(" or an instance")[0]
    raise InputError(f"{key} is {first['input']!r}, but {expected[0].lower()}{expected[1:]}")


def _keys_at(location: list[str]) -> list[str]:
    if not location:
        keys = [entry.name for entry in dataclasses.fields(Sweep) if entry.name not in _NOT_KEYS]
        return [*keys, MATRIX, *filter(_options, BUILT_IN)]
    section: Any = Sweep
    for key in itertools.filterfalse(str.isdigit, location):
        kind = typing.get_type_hints(section).get(key) or _options(key)
        section = next(filter(dataclasses.is_dataclass, (kind, *typing.get_args(kind))))
    return [entry.name for entry in dataclasses.fields(section)]


def is_whole(key: str) -> bool:
    """Whether a dotted `train` or `flow` setting takes whole numbers."""
    section, name = key.split(".")
    kind = typing.get_type_hints(typing.get_type_hints(Sweep)[section])[name]
    return int in (kind, *typing.get_args(kind))


def _check_setting(sweep: Sweep, where: str, key: str, values: Iterable[Any]) -> None:
    keys = [f"{section}.{name}" for section in ("train", "flow") for name in _keys_at([section])]
    keys = [key for key in keys if key not in ("train.x64", "train.seed")]
    if key not in keys:
        verb = "searched" if where.startswith("search") else "varied"
        raise InputError(f"{where}: '{key}' cannot be {verb}. {suggest(key, keys)}")
    for value in values:
        try:
            with_settings(sweep, {key: value})
        except InputError as error:
            raise InputError(f"{where}: {error}") from None


def _check_work(sweep: Sweep) -> None:
    """By arithmetic, since listing too much work would itself take too long."""
    compare = sweep.compare or Compare()
    values = len(compare.at) + (math.prod(map(len, compare.grid.values())) if compare.grid else 0)
    if values > limits.COMPARED_VALUES:
        raise InputError(
            f"compare asks for {values:,} values, and the limit is {limits.COMPARED_VALUES:,}"
        )
    each = 0
    if "vp" in compare.methods:
        each += compare.seeds
    if "nuts" in compare.methods:
        each += compare.nuts.chains
    units = values * each + compare.seeds * (1 + len(compare.variants))
    if units > limits.UNITS:
        raise InputError(
            f"compare asks for {units:,} fits and chains, and the limit is {limits.UNITS:,}"
        )


def _check_upstream(sweep: Sweep) -> None:
    if sweep.local:
        raise InputError(
            "local does not go with upstream, whose draws no learning rate can move. For a second "
            "cut, fit the middle module alone, and give its export to the last as upstream"
        )
    if sweep.simulate:
        raise would_move("simulate makes new data, and so")
    compare = sweep.compare or Compare(methods=())
    of_flows: dict[str, object] = {
        "search": sweep.search,
        "select": sweep.select,
        "compare.bare": compare.bare,
    }
    of_flows |= {"compare.variants": compare.variants, "the method vp": "vp" in compare.methods}
    for key, is_asked in of_flows.items():
        if is_asked:
            raise InputError(f"{key} needs a flow, and {NO_FLOW}")


def _check_search(sweep: Sweep, search: Search) -> None:
    for key, values in search.space.items():
        tried = values.support if isinstance(values, Rho) else values
        _check_setting(sweep, "search.space", key, tried)
    if search.steps and "train.steps" in search.space:
        raise InputError("search.steps fixes what search.space varies as train.steps. Remove one")
    compared = sweep.compare.methods if sweep.compare else ()
    if search.objective == "wasserstein" and "nuts" not in compared:
        raise InputError("search.objective wasserstein needs a compare section with method nuts")
    if "vp" in search.methods and "vp" not in compared:
        raise InputError("search.methods lists vp, which needs a compare section with method vp")
