"""Finds what the model does with the codes of text, and names sites' elements by the labels."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from vmp_ray.binding.adapting import Rehearsal
from vmp_ray.binding.coding import Data
from vmp_ray.binding.columns import listed
from vmp_ray.binding.label_checks import check_order, check_spellings
from vmp_ray.errors import note
from vmp_ray.inference.model.target import Target


class Use(NamedTuple):
    """Of one column's codes, by the model."""

    name: str
    is_index: bool
    is_ordered: bool  # whether other codes would give another posterior
    is_recoded: bool  # whether no element follows them, as when the model makes its own


def uses_of(data: Data, rehearsal: Rehearsal) -> Iterator[Use]:
    symmetry = rehearsal.symmetry(data)
    for names in data.sharing_labels():
        together = symmetry.axes_following(names)
        for name in names:
            axes = together
            if together is None and len(names) > 1:  # two columns of no and yes, say
                axes = symmetry.axes_following([name])
            yield Use(name, rehearsal.is_index(data, name), axes is None, axes == set())


def check_labels(
    data: Data, uses: list[Use], declared: Collection[str], unread: Collection[str]
) -> None:
    """`declared` has all the labels under `levels`."""
    for use in uses:
        if use.is_ordered and use.name not in data.settled:
            labels = data.coding.labels[use.name]
            check_order(data.column_name(use.name), labels, is_index=use.is_index)
    for name, labels in data.binary.items():
        if name not in data.settled:
            check_order(name, labels, is_index=False)
    for name, labels in {**data.coding.labels, **data.binary}.items():
        if data.column_name(name) not in unread:
            check_spellings(data.column_name(name), labels, declared)


def note_codes(data: Data) -> None:
    for name in data.coded:
        labels = data.coding.labels[name]
        note(
            f"Note: '{data.column_name(name)}' is text, and the model gets the codes 0 to "
            f"{len(labels) - 1} for {listed(labels)}."
        )


def site_labels(target: Target, data: Data, uses: list[Use]) -> dict[str, dict[int, list[str]]]:
    """By site and axis. A plate takes the labels of its name, or those that fit it alone."""
    sizes = {
        p.name: p.size for site in target.outline.reported for p in target.outline[site].plates
    }
    named, fitting = {}, defaultdict[str, list[list[str]]](list)
    for use in uses:
        name, codes = data.column_name(use.name), data.values[use.name]
        labels = data.coding.labels[use.name]
        fits = [plate for plate, size in sizes.items() if size == len(labels)]
        # Where nothing is indexed and each row has its own label, the elements are the rows.
        is_distinct = np.array_equal(np.sort(codes), np.arange(len(labels)))
        names_rows = is_distinct and not use.is_index and (use.is_recoded or use.is_ordered)
        if names_rows:
            labels = [labels[code] for code in codes]
        elif use.is_recoded and len(labels) > 1:
            continue
        if name in fits:
            named[name] = labels
        elif len(fits) == 1 and (use.is_index or is_distinct):
            fitting[fits[0]].append(labels)
    agreed = {
        plate: first for plate, (first, *rest) in fitting.items() if all(x == first for x in rest)
    }
    by_plate = {plate: list(map(_printable, words)) for plate, words in (agreed | named).items()}
    labelled = {
        site: {
            p.axis: by_plate[p.name]
            for p in target.outline[site].plates
            if p.size == len(by_plate.get(p.name, ()))
        }
        for site in target.outline.reported
    }
    return {site: axes for site, axes in labelled.items() if axes}


def _printable(label: str) -> str:
    return label if label.isprintable() else repr(label)[1:-1]
