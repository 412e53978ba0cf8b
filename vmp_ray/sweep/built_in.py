"""The names of the built-in models. Each is imported only when a sweep asks for it."""

import pkgutil
from typing import Any

# By its name in a sweep. The class's folder has the NumPyro function `model` in NAME.py. A run's
# fingerprint holds that file's name and text, so stored runs resume only while both stay the same.
BUILT_IN = {
    "hpv": "vmp_ray.models.hpv:Hpv",
    "random_effects": "vmp_ray.models.random_effects:RandomEffects",
    "dialect": "vmp_ray.models.atlas:Atlas",
}


def built_in_class(name: str) -> Any:
    """Its subclass of `binding.extension.Extension`."""
    return pkgutil.resolve_name(BUILT_IN[name])
