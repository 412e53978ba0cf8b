"""Finds a sweep file, applies `key=value` overrides, and makes its paths absolute."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from vmp_ray import limits
from vmp_ray.errors import InputError, suggest
from vmp_ray.readers.text import read_text
from vmp_ray.sweep import yaml_text
from vmp_ray.sweep.claims import bare_claims
from vmp_ray.sweep.matrix import MATRIX, Cell, Crossing, dotted, is_within, parse_crossing
from vmp_ray.sweep.schema import Sweep
from vmp_ray.sweep.validation import parse_sweep

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the bundled sweeps inside the package, and a checkout beside it.
_BUNDLED = _PACKAGE / "sweeps" if (_PACKAGE / "sweeps").is_dir() else _PACKAGE.parent / "sweeps"

# An override of a name such as slope.scale, whose dot does not begin another level.
_DOTTED_NAME = re.compile(
    r"(hyperparameters|sensitivity\.at|compare\.grid|compare\.at\.\d+|select(?:\.\d+)?\.hold)"
    r"\.(.+\.[^\W\d]\w*)"
)
_COLUMN_NAME = re.compile(rf"({yaml_text.LEVELS})\.(.+)")

SweepSource = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class SweepFile:
    name: str
    label: str  # names the file in messages
    sweep: Sweep
    folder: Path
    overridden: frozenset[str]  # the top-level keys that the command line changed

    def folder_of(self, key: str) -> Path:
        """What the paths under a top-level key are relative to."""
        return Path.cwd() if key in self.overridden else self.folder

    @property
    def data_paths(self) -> tuple[Path, ...]:
        return self._paths("data", self.sweep.data)

    @property
    def upstream_paths(self) -> tuple[Path, ...]:
        return self._paths("upstream", self.sweep.upstream)

    def _paths(self, key: str, names: Sequence[str]) -> tuple[Path, ...]:
        return tuple(self.folder_of(key) / Path(name).expanduser() for name in names)


@dataclass(frozen=True)
class SweepTree:
    """A sweep as it was written and overridden, before its keys are checked."""

    name: str
    label: str
    plain: Mapping[str, Any]  # without its matrix
    crossing: Crossing
    folder: Path
    overridden: frozenset[str]

    @property
    def first_sweep(self) -> Sweep:
        """Itself, or that of its first cell."""
        return self.file(next(self.crossing.cells()) if self.crossing else None).sweep

    def file(self, cell: Cell | None = None, *, is_stored: bool = True) -> SweepFile:
        if self.crossing and not cell:
            raise InputError(f"{self.label}: a matrix needs Ray. Use vmp-ray run, or vmp_ray.run")
        label = f"{self.label}, in the cell {cell.label}" if cell else self.label
        with _explaining(label):
            plain = dict(self.plain)
            for key, value in cell.values.items() if cell else ():
                top = key.partition(".")[0]
                section = _tree_of({top: plain[top]} if top in plain else {})
                _set(section, key, value)
                plain |= _plain_of(section)
            sweep = parse_sweep(plain)
            if is_stored:
                check_storable(sweep)
            searched = sweep.search.space.keys() if sweep.search else set()
            if both := searched & self.crossing.values.keys():
                raise InputError(f"search.space varies {min(both)}, so matrix cannot cross it")
        return SweepFile(self.name, label, sweep, self.folder, self.overridden)


def read_sweep(
    source: SweepSource, overrides: Sequence[str] = (), *, is_stored: bool = True
) -> SweepFile:
    """One that has no matrix."""
    return read_tree(source, overrides).file(is_stored=is_stored)


def read_tree(source: SweepSource, overrides: Sequence[str] = ()) -> SweepTree:
    """Read a file, a bundled sweep by name, or a mapping with the same keys."""
    if isinstance(source, Mapping):
        name, label, folder, text = "study", "the sweep", Path.cwd(), None
    else:
        path = _locate(os.fspath(source))
        name, label, folder = path.stem, os.fspath(source), path.parent
        text = read_text(path, limits.SWEEP_BYTES)
    with _explaining(label, text):
        written = dict(source) if isinstance(source, Mapping) else _parse_yaml(text or "")
        crossed = dotted(section) if (section := written.pop(MATRIX, None)) is not None else {}
        tree, had_matrix, keys = _tree_of(written), bool(crossed), list[str]()
        fixed = [x for x in overrides if not is_within(x.partition("=")[0], MATRIX)]
        for override in overrides:
            if override in fixed:
                _apply(tree, override)
            else:
                keys += _cross(crossed, override)
        crossing = parse_crossing(crossed)
        for key in (override.partition("=")[0] for override in fixed):
            keys.append(key)
            if outer := next((other for other in crossed if is_within(key, other)), None):
                raise InputError(
                    f"matrix crosses {outer}, so {key} would have no effect. Give "
                    f"matrix.{outer} another list, or remove it with matrix.{outer}=null"
                )
    if crossing and not had_matrix:  # so that its run directory is not the plain sweep's
        name = f"{name}-{MATRIX}"
    # `select.refine=true` must not change what the file's own `select.truth` is relative to.
    paths = ("model", "data", "truth", "function", "functions", "select", "sensitivity", "simulate")
    parts = [key.split(".") for key in keys if not key.startswith("simulate.truth")]
    overridden = (
        key[0] for key in parts if key[0] in ("data", "upstream", "claims") or key[-1] in paths
    )
    return SweepTree(name, label, _plain_of(tree), crossing, folder, frozenset(overridden))


def _tree_of(plain: dict[str, Any]) -> DictConfig:
    return OmegaConf.create(plain, flags={"allow_objects": True})


def _plain_of(tree: DictConfig) -> Any:
    """Interpolation stays off: `${oc.env:...}` could copy a secret into the results."""
    return OmegaConf.to_container(tree, resolve=False)


@contextmanager
def _explaining(label: str, text: str | None = None) -> Iterator[None]:
    try:
        yield
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or error
        raise InputError(f"{label}{line}: {problem}{_claim_hint(text, mark)}") from None
    except RecursionError:
        raise InputError(f"{label} is nested too deeply") from None
    except (ValueError, OmegaConfBaseException) as error:
        raise InputError(f"{label}: {str(error).splitlines()[0]}") from None


def _claim_hint(text: str | None, mark: yaml.Mark | None) -> str:
    lines = text.split("\n")[mark.line :] if text and mark else []
    if lines and re.search(r"\w\[", lines[0]) and re.search("[<>≥≤]", lines[0]):
        return f". Put each claim in quotes, in: {lines[0].strip()[:80]}"
    return ""


def check_storable(sweep: Sweep) -> None:
    constants = {f"arguments.{name}": value for name, value in sweep.arguments.items()}
    constants |= {f"scenarios.{name}": value for name, value in sweep.scenarios.items()}
    for key, value in constants.items():
        try:
            yaml.safe_dump(value)
        except yaml.YAMLError:
            raise InputError(
                f"{key}: a run can store numbers, text, booleans, and lists and "
                f"mappings of them, not {value!r:.60}. Set it in the model's file, or use fit"
            ) from None


def _locate(name: str) -> Path:
    bundled = {path.stem: path for path in sorted(_BUNDLED.glob("*.yaml"))}
    path = Path(name).expanduser()
    if path.is_file():
        return path.resolve()
    if name in bundled:
        return bundled[name]
    raise InputError(
        f"'{name}' is neither a sweep file nor a bundled sweep. {suggest(name, bundled)}"
    )


def _parse_yaml(text: str) -> dict[str, Any]:
    if not isinstance(plain := yaml_text.read_document(text), dict):
        raise InputError("a sweep is a mapping, with keys such as model, data and hyperparameters")
    return plain


def _apply(tree: DictConfig, override: str) -> None:
    with _reading(override) as (key, text):
        _set(tree, key, _value_of(key, text))


def _cross(crossed: dict[str, Any], override: str) -> list[str]:
    """Applies an override of the matrix, and gives the keys that it lists."""
    with _reading(override) as (key, text):
        key = key.removeprefix(MATRIX).removeprefix(".")
        is_nested = key == "claims" and re.match(r"\s*\[\s*\[", text)  # and so needs its quotes
        value = _value_of("" if is_nested else key, text)
    for replaced in [other for other in crossed if not key or is_within(other, key)]:
        if value is None or replaced != key:
            del crossed[replaced]
    added = {} if value is None else dotted(value, key)
    crossed |= added
    return list(added)


@contextmanager
def _reading(override: str) -> Iterator[tuple[str, str]]:
    key, equals, text = override.partition("=")
    if not equals or not key:
        raise InputError(f"write the override '{override}' as key=value")
    try:
        yield key, text
    except (yaml.YAMLError, OmegaConfBaseException, ValueError, TypeError, RecursionError) as error:
        reason = getattr(error, "problem", None) or error
        raise InputError(f"cannot apply the override '{override}': {reason}") from None


def _value_of(key: str, text: str) -> Any:
    section = key.partition(".")[0]
    if section == "claims" and (claims := bare_claims(text)) is not None:
        return claims
    return yaml_text.read_value(text, is_labels=section == yaml_text.LEVELS)


def _set(tree: DictConfig, key: str, value: Any) -> None:
    if named := _DOTTED_NAME.fullmatch(key) or _COLUMN_NAME.fullmatch(key):
        key, name = named.groups()
        section = OmegaConf.select(tree, key) or OmegaConf.create()
        section[name] = value
        if value is None and key == yaml_text.LEVELS:
            del section[name]
        value = section
    OmegaConf.update(tree, key, value, merge=False)
