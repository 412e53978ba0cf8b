"""Checks what the model does with the codes of text, and names sites' elements by the labels."""

import re
from collections import defaultdict

import numpy as np

from vmp_ray.config.adapting import Rehearsal
from vmp_ray.config.coding import Data
from vmp_ray.config.columns import listed
from vmp_ray.errors import InputError, note
from vmp_ray.inference.model.target import Target

_LIKE_A_NUMBER = re.compile(r"\W*\d")  # as in 5%, $1,200, <0.1, 12 kg and 2024-05-01


def site_labels(
    target: Target, data: Data, rehearsal: Rehearsal
) -> dict[str, dict[int, list[str]]]:
    """By site and axis. A plate takes the labels of its name, or those that fit it alone."""
    sizes = {p.name: p.size for site in target.reported for p in target.outline[site].plates}
    named, fitting = {}, defaultdict[str, list[list[str]]](list)
    for key, labels in data.coding.labels.items():
        if key in data.coding.spelled:
            continue
        name, codes = key.removeprefix(f"{data.coding.table}/"), data.values[key]
        is_index = codes.dtype.kind == "i" and rehearsal.is_index(data, key)
        _explain(name, labels, is_index)
        fits = [plate for plate, size in sizes.items() if size == len(labels)]
        # Where nothing is indexed and each row has its own label, the elements are the rows.
        names_rows = not is_index and np.array_equal(np.sort(codes), np.arange(len(labels)))
        if names_rows:
            labels = [labels[code] for code in codes]
        if name in fits:
            named[name] = labels
        elif len(fits) == 1 and (is_index or names_rows):
            fitting[fits[0]].append(labels)
    agreed = {plate: own[0] for plate, own in fitting.items() if own.count(own[0]) == len(own)}
    by_plate = {plate: list(map(_printable, own)) for plate, own in (agreed | named).items()}
    labelled = {
        site: {
            p.axis: by_plate[p.name]
            for p in target.outline[site].plates
            if p.size == len(by_plate.get(p.name, ()))
        }
        for site in target.reported
    }
    return {site: axes for site, axes in labelled.items() if axes}


def _explain(name: str, labels: list[str], is_index: bool) -> None:
    if not is_index and (odd := next(filter(_LIKE_A_NUMBER.match, labels), None)):
        raise InputError(
            f"'{name}' holds {odd[:60]!r}, which is not a number, and the model does not use it as "
            "an index, so the codes of its labels would pass for quantities. Write it as plain "
            "numbers. If they are labels, start each with a letter"
        )
    note(
        f"Note: '{name}' is text, and the model gets the codes 0 to {len(labels) - 1} "
        f"for {listed(labels)}."
    )


def _printable(label: str) -> str:
    return label if label.isprintable() else repr(label)[1:-1]
