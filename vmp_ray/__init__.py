"""Variational meta-posteriors for NumPyro models, on Ray.

`__all__` is the whole public interface in Python. Every submodule is private.
"""

from typing import TYPE_CHECKING, Any

from vmp_ray.errors import FitError, InputError, TrustWarning

if TYPE_CHECKING:
    from vmp_ray.api import MetaPosterior, Study, fit, load, run

__version__ = "0.1.0"
__all__ = ["FitError", "InputError", "MetaPosterior", "Study", "TrustWarning", "fit", "load", "run"]


def __getattr__(name: str) -> Any:
    """Import JAX on first use, so that `vmp-ray --help` is quick."""
    if name not in __all__:
        raise AttributeError(f"module 'vmp_ray' has no attribute '{name}'")
    from vmp_ray import api

    return getattr(api, name)
