"""Finds a sweep file, applies `key=value` overrides, and makes its paths absolute."""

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
from vmp_ray.errors import InputError, suggest
from vmp_ray.readers.text import read_text
from vmp_ray.sweep import yaml_text
from vmp_ray.sweep.claims import bare_claims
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
        if is_stored:
            check_storable(sweep.arguments)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or error
        raise InputError(f"{label}{line}: {problem}{_claim_hint(text, mark)}") from None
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


def _claim_hint(text: str | None, mark: yaml.Mark | None) -> str:
    lines = text.split("\n")[mark.line :] if text and mark else []
    if lines and re.search(r"\w\[", lines[0]) and re.search("[<>≥≤]", lines[0]):
        return f". Put each claim in quotes, in: {lines[0].strip()[:80]}"
    return ""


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


def _parse_yaml(text: str) -> DictConfig:
    if not isinstance(plain := yaml_text.read_document(text), dict):
        raise InputError("a sweep is a mapping, with keys such as model, data and hyperparameters")
    return OmegaConf.create(plain)


def _apply(tree: DictConfig, override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals or not key:
        raise InputError(f"write the override '{override}' as key=value")
    try:
        value: Any = bare_claims(text) if key.partition(".")[0] == "claims" else None
        if value is None:
            value = yaml_text.read_value(text, is_labels=key.partition(".")[0] == yaml_text.LEVELS)
        if dotted := _DOTTED_NAME.fullmatch(key) or _COLUMN_NAME.fullmatch(key):
            key, name = dotted.groups()
            section = OmegaConf.select(tree, key) or OmegaConf.create()
            section[name] = value
            if value is None and key == yaml_text.LEVELS:
                del section[name]
            value = section
        OmegaConf.update(tree, key, value, merge=False)
    except (yaml.YAMLError, OmegaConfBaseException, ValueError, TypeError, RecursionError) as error:
        reason = getattr(error, "problem", None) or error
        raise InputError(f"cannot apply the override '{override}': {reason}") from None
