"""The built-in models. Each is a file with a plain NumPyro function named `model`."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from vmp_ray.models.random_effects import groups as random_effects_data

FOLDER = Path(__file__).parent
NAMES = ("hpv", "random_effects", "dialect")


class BuiltIn(NamedTuple):
    """A model whose data are one file. The dialect model has a folder and options instead."""

    default_data: Callable[[], Mapping[str, Any]]  # for a sweep that gives none
    default_note: str
    # Turns a file's entries into the model's arguments, where the two differ.
    from_table: Callable[[Mapping[str, Any]], Mapping[str, Any]] | None = None


BUILT_IN = {
    "hpv": BuiltIn(
        lambda: json.loads((FOLDER / "hpv/counts.json").read_bytes()),
        "the counts of Maucort-Boulch, Franceschi and Plummer (2008)",
    ),
    "random_effects": BuiltIn(
        random_effects_data.simulate,
        "simulated; pass data=FILE for your own",
        random_effects_data.from_table,
    ),
}
