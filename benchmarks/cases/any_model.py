"""The names under which the tests import these."""

from benchmarks.fits import fit, worst_error

__all__ = ["fit", "worst_error"]
