"""A finished study, as reports read it."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from vmp_ray.store.files import Record


@dataclass(frozen=True)
class Outcome:
    manifest: dict[str, Any]
    sweep: dict[str, Any]
    results: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    site_map: dict[str, Any]  # empty unless the model has a site of places
    explorer: Record | None  # the VMP at the sliders' stops, if the run has it
