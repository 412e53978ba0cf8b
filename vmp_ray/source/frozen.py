"""A PyMC or Bambi object as text, stored beside its source.

Its file may read a table or draw random numbers, and so could not build it again elsewhere.
"""

import base64
import io
import pickle
import re
import zlib
from typing import Any

import cloudpickle

from vmp_ray.frontends.pymc import keeping_jax_settings, translated

FROZEN = "frozen_model.txt"


class _Pickler(cloudpickle.Pickler):
    """A formula keeps every variable of the code that made it, but needs only those it names."""

    def __init__(self, file: io.BytesIO, formula: str) -> None:
        super().__init__(file)
        self._words = set(re.findall(r"\w+", formula))

    def reducer_override(self, value: Any) -> Any:
        if type(value).__module__ == "formulae.environment" and hasattr(value, "_namespaces"):
            spaces = (dict(space).items() for space in value._namespaces)
            kept = [{name: x for name, x in space if name in self._words} for space in spaces]
            return type(value), (kept,)
        return super().reducer_override(value)


def frozen(model: Any) -> str:
    """Its first line is a checksum, which unlike the rest is the same each time it is built."""
    checksum = translated(model).checksum
    _Pickler(file := io.BytesIO(), repr(getattr(model, "formula", ""))).dump(model)
    return f"{checksum}\n{base64.encodebytes(zlib.compress(file.getvalue())).decode()}"


def thawed(text: str) -> Any:
    with keeping_jax_settings():
        return pickle.loads(zlib.decompress(base64.decodebytes(text.partition("\n")[2].encode())))
