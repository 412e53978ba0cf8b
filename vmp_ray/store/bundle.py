"""The inputs of a matrix, as `submit` sends them. Each model and its data travel once."""

import json
from pathlib import Path

from vmp_ray.binding.inputs import FITTING, Inputs
from vmp_ray.store import files
from vmp_ray.store.run_directory import RunDirectory
from vmp_ray.sweep.matrix import Crossing
from vmp_ray.sweep.validation import parse_sweep

_LIST = "cells.json"


def is_bundle(folder: Path) -> bool:
    return (folder / _LIST).exists()


def first_run(folder: Path) -> RunDirectory:
    return RunDirectory(folder / "0")


def write_bundle(folder: Path, crossing: Crossing, cells: list[Inputs]) -> None:
    """Cells that were read alike hold the very same data."""
    numbers: dict[int, int] = {}
    listed = []
    for inputs in cells:
        if id(inputs.data) not in numbers:
            numbers[id(inputs.data)] = len(numbers)
            RunDirectory(folder / str(numbers[id(inputs.data)])).prepare(inputs)
        plain = inputs.sweep.as_plain()
        listed.append([numbers[id(inputs.data)], {name: plain[name] for name in FITTING}])
    files.write_json(folder / _LIST, {"crossed": crossing.values, "cells": listed})


def read_bundle(folder: Path) -> tuple[Crossing, list[Inputs]]:
    content, cells = json.loads((folder / _LIST).read_bytes()), []
    read: dict[int, Inputs] = {}
    for number, sections in content["cells"]:
        if number not in read:
            read[number] = RunDirectory(folder / str(number)).inputs()
        cells.append(read[number].fitted_as(parse_sweep({"model": "", **sections})))
    return Crossing(content["crossed"]), cells
