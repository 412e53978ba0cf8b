"""PyMC and Bambi models. Each is translated into NumPyro statements, and so gets every feature.

Nothing here imports PyMC until a model of it is met.
"""

from vmp_ray.frontends.pymc.function import Translated, agreement, translated
from vmp_ray.frontends.pymc.importing import EXTRA, is_missing, is_model, keeping_jax_settings

__all__ = [
    "EXTRA",
    "Translated",
    "agreement",
    "is_missing",
    "is_model",
    "keeping_jax_settings",
    "translated",
]
