"""Variational meta-posteriors for NumPyro models, on Ray.

`audit` finds how a model's posterior depends on its priors.
`fit` gives a model's posterior at every hyperparameter value, in this process. `run` does that on
Ray from a sweep file and stores the results, and `load` opens them again. `compare` sets runs side
by side.

`__all__` is the whole public interface in Python. Every submodule is private.
"""

from typing import TYPE_CHECKING, Any

from vmp_ray.errors import FitError, InputError, TrustWarning

if TYPE_CHECKING:
    from vmp_ray.api.comparing import Comparison
    from vmp_ray.api.functions import audit, compare, fit, load, run
    from vmp_ray.api.matrix import Matrix
    from vmp_ray.api.posterior import MetaPosterior, Selection, Study

__version__ = "0.8.0"
__all__ = [
    "Comparison",
    "FitError",
    "InputError",
    "Matrix",
    "MetaPosterior",
    "Selection",
    "Study",
    "TrustWarning",
    "audit",
    "compare",
    "fit",
    "load",
    "run",
]


def __getattr__(name: str) -> Any:
    """Import JAX on first use, so that `vmp-ray --help` is quick."""
    from vmp_ray.process.lazy_modules import finish_lazy_imports

    finish_lazy_imports()
    if name not in __all__:
        raise AttributeError(f"module 'vmp_ray' has no attribute '{name}'")
    from vmp_ray.api import functions, posterior

    return getattr(posterior, name, None) or getattr(functions, name)


def __dir__() -> list[str]:
    """So that a notebook completes the names that are imported on first use."""
    return [*__all__, "__version__"]
