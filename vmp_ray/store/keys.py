"""Hashes that name units of work, and that tell one problem from another."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from vmp_ray.binding.coding import Coding
from vmp_ray.inference.psi.rho import Rho, flattened
from vmp_ray.source.frozen import FROZEN
from vmp_ray.source.model_source import ModelSource
from vmp_ray.sweep.schema import Sweep

# The hashes that one file decides. None stands for what is empty, which a fingerprint omits.
Part = dict[str, str | None]


def digest(content: Any) -> str:
    """A short hash of JSON values."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def fingerprint(
    source: ModelSource,
    values: Mapping[str, Any],
    sweep: Sweep,
    coding: Coding,
    idle: Mapping[str, Sequence[int]],
) -> dict[str, str]:
    """Hashes of all that defines the posterior. One directory holds one posterior."""
    parts = of_model(source) | of_data(values) | of_sweep(sweep) | of_reading(coding, idle)
    return {name: part for name, part in parts.items() if part}


def scopes(fingerprint: Mapping[str, str], sweep: Sweep) -> dict[str, str]:
    """A hash of the problem, and one of its density, which leaves out how far each range goes."""
    declared = flattened(sweep.hyperparameters).items()
    fixed = [(name, None if isinstance(x, Rho) else x) for name, x in declared]
    return {
        "problem": digest(fingerprint),
        "density": digest({**fingerprint, "hyperparameters": fixed}),
    }


def of_model(source: ModelSource) -> Part:
    files = {n: x.partition("\n")[0] if n == FROZEN else x for n, x in source.files.items()}
    return {"model": digest([files, source.entry, source.function])}


def of_data(values: Mapping[str, Any]) -> Part:
    arrays = {name: np.asarray(value) for name, value in values.items()}
    summary = {
        name: [array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()]
        for name, array in arrays.items()
    }
    return {"data": digest(summary)}


def of_sweep(sweep: Sweep) -> Part:
    plain, arguments = sweep.as_plain(), {name: repr(x) for name, x in sweep.arguments.items()}
    return {
        "hyperparameters": digest(list(plain["hyperparameters"].items())),
        "temper": digest(plain["temper"]),
        "local": digest(plain["local"]),
        "train.x64": digest(plain["train"]["x64"]),
        "arguments": digest(arguments) if arguments else None,
    }


def of_reading(coding: Coding, idle: Mapping[str, Sequence[int]]) -> Part:
    return {
        "labels": digest(asdict(coding)) if coding != Coding() else None,
        "masks": digest(idle) if idle else None,
    }
