"""Reads the YAML of a sweep or an override, and keeps as text what YAML would cut or convert."""

import io
import re
from typing import Any

import yaml
from omegaconf import OmegaConf

from vmp_ray import limits

LEVELS = "levels"  # the section whose labels are text, whatever they look like

# YAML reads 010 as 8, and 1:30 as 90.
_MISREAD_NUMBER = re.compile(r"[+-]?(0+[1-7][0-7]+|[1-9]\d*(:[0-5]?\d)+(\.\d*)?)")
_HIDDEN_HASH = "\ufdd0"  # stands for a # that begins no comment. Unicode keeps it for such uses.
_ELEMENT = re.compile(r"(?<=\w)\[[^\[\]\n]*\]")  # as in a[plot #3]
# On the command line, a comment can follow only a value that is plainly at its end.
_COMMENTED = re.compile(
    r"""\s*([-+.\de]+|true|false|null|\[.*\]|\{.*\}|".*"|'.*'|[A-Z]\w*\([-+.\de, ]*\))\s+#\s.*"""
)


def read_document(text: str) -> Any:
    """As plain values. None if it is one number."""
    # Text that is pasted from a web page often has no-break spaces.
    text = re.sub("(?m)^[ \xa0]+|(?<=[:,])\xa0", lambda spaces: " " * len(spaces[0]), text)
    text = _ELEMENT.sub(lambda element: element[0].replace("#", _HIDDEN_HASH), text)
    _vet(text)
    try:
        plain = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except OSError:  # OmegaConf's error for a document that is one number
        return None
    if isinstance(plain, dict) and plain.get(LEVELS):
        plain[LEVELS] = _labels(yaml.load(text, yaml.BaseLoader).get(LEVELS, plain[LEVELS]))
    return _with_hashes(plain)


def read_value(text: str, *, is_labels: bool) -> Any:
    """What follows the = of an override."""
    if commented := _COMMENTED.fullmatch(text):
        text = commented[1]
    text = text.replace("#", _HIDDEN_HASH)
    _vet(text, is_labels=is_labels)
    if is_labels:
        return _with_hashes(_labels(yaml.load(text, yaml.BaseLoader)))
    parsed: Any = OmegaConf.to_container(OmegaConf.from_dotlist([f"value={text}"]))
    return _with_hashes(parsed["value"])


def _labels(written: Any) -> Any:
    """A null in place of a list still unsets it."""
    if isinstance(written, dict):
        return {column: _labels(labels) for column, labels in written.items()}
    return None if written in ("", "~", "null") else written


def _with_hashes(value: Any) -> Any:
    if isinstance(value, dict):
        return {_with_hashes(key): _with_hashes(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_hashes, value))
    return value.replace(_HIDDEN_HASH, "#") if isinstance(value, str) else value


def _vet(text: str, *, is_labels: bool = False) -> None:
    """Refuse what would overwhelm the parser, or what it would silently misread."""
    depth, section = 0, ""
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        value = getattr(event, "value", "")
        if depth == 1 and isinstance(event, yaml.ScalarEvent):
            section = value
        is_bare = isinstance(event, yaml.ScalarEvent) and not event.style
        if depth > limits.NESTING:
            problem = f"it is nested more than {limits.NESTING} deep, which is the limit"
        elif is_bare and not (is_labels or section == LEVELS) and _MISREAD_NUMBER.fullmatch(value):
            problem = (
                f"YAML reads {value} as {yaml.safe_load(value)}. Write it plainly, or quote it"
            )
        else:
            continue
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)  # type: ignore[arg-type]
