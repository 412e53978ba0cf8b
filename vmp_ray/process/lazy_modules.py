"""Finishes the imports that ArviZ 1.x, and so PyMC 6, leave half done."""

import sys


def finish_lazy_imports() -> None:
    """Importing a lazy module's submodule executes it twice, and NumPyro's handlers then miss."""
    for name in ("jax", "numpyro"):
        getattr(sys.modules.get(name), "__path__", None)
