"""HPV prevalence and cervical cancer."""

import json
from pathlib import Path

import numpy as np

from vmp_ray.binding.extension import Dataset, Extension
from vmp_ray.sweep.sweep_file import SweepFile


def published_counts() -> dict[str, np.ndarray]:
    counts = json.loads(Path(__file__).with_name("counts.json").read_bytes())
    return {name: np.array(values) for name, values in counts.items() if name != "source"}


class Hpv(Extension):
    @classmethod
    def read(cls, file: SweepFile) -> Dataset | None:
        note = "the counts of Maucort-Boulch, Franceschi and Plummer (2008)"
        return None if file.data_paths else Dataset(published_counts(), note)
