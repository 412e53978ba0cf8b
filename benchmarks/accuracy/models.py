"""The name under which the tests import this."""

from benchmarks.cases.target_models import two_modes

__all__ = ["two_modes"]
