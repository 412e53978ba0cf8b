"""Hashes that name units of work, and that tell one problem from another."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

import numpy as np

from vmp_ray.config.coding import Coding
from vmp_ray.config.inputs import Inputs


def digest(content: Any) -> str:
    """A short hash of JSON values."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def fingerprint_of(inputs: Inputs) -> dict[str, str]:
    """Hashes of all that defines the posterior. One directory holds one posterior."""
    plain = inputs.sweep.as_plain()
    arrays = {name: np.asarray(value) for name, value in inputs.data.values.items()}
    parts = {
        "model": [dict(inputs.source.files), inputs.source.entry, inputs.source.function],
        "data": {
            name: [array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()]
            for name, array in arrays.items()
        },
        "hyperparameters": list(plain["hyperparameters"].items()),
        "temper": plain["temper"],
        "local": plain["local"],
        "train.x64": plain["train"]["x64"],
    }
    # These are left out where they are empty, so that earlier formats' fingerprints hold.
    if inputs.sweep.arguments:
        parts["arguments"] = {name: repr(value) for name, value in inputs.sweep.arguments.items()}
    if inputs.data.coding != Coding():
        parts["labels"] = asdict(inputs.data.coding)
    if inputs.idle:
        parts["masks"] = inputs.idle
    return {name: digest(part) for name, part in parts.items()}
