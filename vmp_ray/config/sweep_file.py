"""Finds a sweep file, applies `key=value` overrides, and makes its paths absolute."""

import io
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from vmp_ray import limits
from vmp_ray.config.claims import split_claims
from vmp_ray.config.schema import Sweep
from vmp_ray.config.validation import parse_sweep
from vmp_ray.errors import InputError, suggest
from vmp_ray.readers.text import read_text

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the bundled sweeps inside the package, and a checkout beside it.
_BUNDLED = _PACKAGE / "sweeps" if (_PACKAGE / "sweeps").is_dir() else _PACKAGE.parent / "sweeps"

# YAML reads 010 as 8, and 1:30 as 90.
_MISREAD_NUMBER = re.compile(r"[+-]?(0+[1-7][0-7]+|[1-9]\d*(:[0-5]?\d)+(\.\d*)?)")
# An override of a name such as slope.scale, whose dot does not begin another level.
_DOTTED_NAME = re.compile(
    r"(hyperparameters|sensitivity\.at|compare\.grid|compare\.at\.\d+|select(?:\.\d+)?\.hold)"
    r"\.(.+\.[^\W\d]\w*)"
)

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
        return tuple(self.folder_of("data") / Path(name).expanduser() for name in self.sweep.data)


def read_sweep(
    source: SweepSource, overrides: Sequence[str] = (), *, is_stored: bool = True
) -> SweepFile:
    """Read a file, a bundled sweep by name, or a mapping with the same keys."""
    if isinstance(source, Mapping):
        name, label, folder, text = "study", "the sweep", Path.cwd(), None
    else:
        path = _locate(os.fspath(source))
        name, label, folder = path.stem, os.fspath(source), path.parent
        text = read_text(path, limits.SWEEP_BYTES)
    try:
        if text is None:
            tree = OmegaConf.create(dict(source), flags={"allow_objects": True})  # type: ignore[arg-type]
        else:
            tree = _parse_yaml(text)
        for override in overrides:
            _apply(tree, override)
        # Interpolation stays off: `${oc.env:...}` could copy a secret into the results.
        plain: Any = OmegaConf.to_container(tree, resolve=False)
        sweep = parse_sweep(plain)
        check_storable(sweep.arguments if is_stored else {})
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{label}{line}: {getattr(error, 'problem', None) or error}") from None
    except RecursionError:
        raise InputError(f"{label} is nested too deeply") from None
    except (ValueError, OmegaConfBaseException) as error:
        raise InputError(f"{label}: {str(error).splitlines()[0]}") from None

    # `select.refine=true` must not change what the file's own `select.truth` is relative to.
    paths = ("model", "data", "truth", "function", "functions", "select", "sensitivity")
    keys = [override.split("=")[0].split(".") for override in overrides]
    overridden = frozenset(
        key[0] for key in keys if key[0] in ("data", "claims") or key[-1] in paths
    )
    return SweepFile(name, label, sweep, folder, overridden)


def check_storable(arguments: Mapping[str, Any]) -> None:
    for name, value in arguments.items():
        try:
            yaml.safe_dump(value)
        except yaml.YAMLError:
            raise InputError(
                f"arguments.{name}: a run can store numbers, text, booleans, and lists and "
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


def _vet(text: str) -> None:
    """Refuse what would overwhelm the parser, or what it would silently misread."""
    depth = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        is_bare = isinstance(event, yaml.ScalarEvent) and not event.style
        if depth > limits.NESTING:
            problem = f"it is nested more than {limits.NESTING} deep, which is the limit"
        elif is_bare and _MISREAD_NUMBER.fullmatch(value := getattr(event, "value", "")):
            problem = (
                f"YAML reads {value} as {yaml.safe_load(value)}. Write it plainly, or quote it"
            )
        else:
            continue
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)  # type: ignore[arg-type]


def _parse_yaml(text: str) -> DictConfig:
    # Text that is pasted from a web page often has no-break spaces.
    text = re.sub("(?m)^[ \xa0]+|(?<=[:,])\xa0", lambda spaces: " " * len(spaces[0]), text)
    _vet(text)
    try:
        tree = OmegaConf.load(io.StringIO(text))
    except OSError:  # OmegaConf's error for a document that is one number
        tree = None
    if not isinstance(tree, DictConfig):
        raise InputError("a sweep is a mapping, with keys such as model, data and hyperparameters")
    return tree


def _apply(tree: DictConfig, override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals or not key:
        raise InputError(f"write the override '{override}' as key=value")
    try:
        if key == "claims" and re.fullmatch(r"\[\s*[^'\"\s\]].*\]", text.strip()):
            text = json.dumps(split_claims(text))
        _vet(text)
        parsed: Any = OmegaConf.to_container(OmegaConf.from_dotlist([f"value={text}"]))
        value = parsed["value"]
        if dotted := _DOTTED_NAME.fullmatch(key):
            key, name = dotted.groups()
            section = OmegaConf.select(tree, key) or OmegaConf.create()
            section[name] = value
            value = section
        OmegaConf.update(tree, key, value, merge=False)
    except (yaml.YAMLError, OmegaConfBaseException, ValueError, TypeError, RecursionError) as error:
        reason = getattr(error, "problem", None) or error
        raise InputError(f"cannot apply the override '{override}': {reason}") from None
