"""Says in a few words where among the values of psi a fit is doubtful."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from vmp_ray.inference.psi.domain import describe
from vmp_ray.inference.verdicts import MOSTLY

_LISTED = 3  # doubtful values of psi that are named one by one


def _extremes(psi: pd.DataFrame, doubtful: "pd.Series[bool]") -> Iterator[tuple[str, Any]]:
    """For each hyperparameter and side, the longest run from that end that is mostly doubtful."""
    for name in psi:
        for sign, word in ((1, "at most"), (-1, "at least")):
            for limit in sorted(set(sign * psi[name][doubtful]), reverse=True):
                inside = sign * psi[name] <= limit
                if inside.sum() > 2 and doubtful[inside].mean() >= MOSTLY:
                    yield f"where {name} is {word} {sign * limit:.3g}", inside
                    break


def describe_region(psi: pd.DataFrame, doubtful: "pd.Series[bool]") -> str:
    """Where the doubtful points are: by thresholds where they fit, and one by one otherwise."""
    places, left = [], doubtful
    for words, inside in sorted(_extremes(psi, doubtful), key=lambda pair: -pair[1].sum()):
        if (inside & left).sum() > 1:
            places.append(f"mostly {words}" if (inside & ~doubtful).any() else words)
            left = left & ~inside
    places += [f"at {describe(dict(psi.loc[i]), 3)}" for i in psi.index[left][:_LISTED]]
    more = left.sum() - _LISTED
    return "; ".join(places) + (f"; and at {more} more" if more > 0 else "")
