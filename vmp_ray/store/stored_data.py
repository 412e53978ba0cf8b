"""The arrays of data.npz: the data, and any upstream draws."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from vmp_ray.binding.coding import Data
from vmp_ray.inference.model.upstream import Place, Upstream

_PREFIX = "(upstream)/"  # of each variable
_FACTS = "(upstream)"  # as JSON


def arrays_of(data: Data) -> Mapping[str, Any]:
    if not (upstream := data.upstream):
        return data.values
    facts = {"order": list(upstream.values), "places": upstream.places, "labels": upstream.labels}
    draws = {f"{_PREFIX}{name}": values for name, values in upstream.values.items()}
    return {**data.values, **draws, _FACTS: np.array(json.dumps(facts))}


def parts_of(arrays: Mapping[str, np.ndarray]) -> tuple[dict[str, Any], Upstream | None]:
    values = {name: x.item() if x.ndim == 0 else x for name, x in arrays.items()}
    if _FACTS not in values:
        return values, None
    facts = json.loads(str(values.pop(_FACTS)))
    draws = {name: values.pop(f"{_PREFIX}{name}") for name in facts["order"]}
    places = [Place(variable, tuple(path), column) for variable, path, column in facts["places"]]
    labels = {name: {int(n): x for n, x in axes.items()} for name, axes in facts["labels"].items()}
    return values, Upstream(draws, places, labels)
